"""Find out which of a Green Button feed's resources belong together."""

from bisect import bisect
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import count, pairwise
from xml.etree.ElementTree import Element

from npil_jax.errors import InputError

_OWNERS = ("UsagePoint", "MeterReading")  # These count even when empty, since their links say enough.
_KINDS = (*_OWNERS, "ReadingType", "IntervalBlock", "LocalTimeParameters")
# Far more than any feed has. They keep the work in step with the file's size.
_MAX_LINKS, _MAX_ADDRESS, _MAX_FIELDS = 100, 500, 40


@dataclass(frozen=True, eq=False)
class Resource:
    """An element of the feed, with its place in the file and its entry's title and links."""

    element: Element
    place: int
    title: str
    address: str
    parents: tuple[str, ...]  # The addresses above its own, nearest first.
    related: tuple[str, ...]


@dataclass(frozen=True)
class IntervalBlock:
    """A block of readings, and what it belongs to as far as the feed has it."""

    element: Element
    point: Resource | None
    meter_reading: Resource | None
    reading_type: Resource | None
    time_parameters: Element | None


def linked_blocks(feed: Element) -> list[IntervalBlock]:
    """Return the feed's blocks. Links decide what each belongs to, and failing them the file's order."""
    resources = list(_resources(feed))
    points, readings, types, blocks, clocks = (
        [resource for resource in resources if resource.element.tag == kind] for kind in _KINDS
    )
    find_point, find_reading, find_type = (_Finder(group, blocks) for group in (points, readings, types))
    result, by_address = [], {clock.address: clock.element for clock in clocks}
    for block in blocks:
        reading = find_reading.owner(block.parents, block)
        above = (reading.address, *reading.related, *block.related) if reading else block.related
        reading_type = find_type.owner(above, block)
        if types and not reading_type:
            raise InputError(
                "The Green Button file has several reading types, and does not link its readings to them: "
                "download one kind of reading at a time."
            )
        point = find_point.owner((*(reading.parents if reading else ()), *block.parents), block)
        if points and not point:
            raise InputError(
                "The Green Button file has several usage points, and does not link its readings to them: "
                "download one meter at a time."
            )
        linked = (
            by_address[address] for address in (point.related if point else ()) if address in by_address
        )
        clock = next(linked, clocks[0].element if clocks else None)
        result.append(IntervalBlock(block.element, point, reading, reading_type, clock))
    return result


def _resources(feed: Element) -> Iterator[Resource]:
    places = count(1)
    for entry in feed.findall(".//entry") or [feed]:
        links: dict[str, list[str]] = {"self": [""], "up": [], "related": []}
        for link in entry.findall("link")[:_MAX_LINKS]:
            links.get(link.get("rel", ""), []).append(_address(link.get("href", "")))
        address, title = links["self"][-1], " ".join(entry.findtext("title", "").split())
        parents = tuple(above for link in (*links["up"][:1], address) for above in _and_above(link))
        for element in entry.iter():
            if element.tag in _KINDS and (len(element) or element.tag in _OWNERS):
                yield Resource(element, next(places), title, address, parents, tuple(links["related"]))


def _address(href: str) -> str:
    """Return a link without the server's part, which feeds write in some links and not in others."""
    return href[:_MAX_ADDRESS].strip().rpartition("/resource/")[2].strip("/").lower()


def _and_above(address: str) -> list[str]:
    parts = address.split("/")
    return ["/".join(parts[:length]) for length in range(len(parts), 0, -1)] if address else []


class _Finder:
    """Finds a block's owner among the resources of one kind."""

    def __init__(self, resources: list[Resource], blocks: list[Resource]) -> None:
        self._blocks = [block.place for block in blocks]
        linked: dict[str, list[Resource]] = {}
        for resource in resources:
            # A reading type has no links of its own, but may lie below its meter reading.
            below = resource.parents if resource.element.tag == "ReadingType" else ()
            for address in {resource.address, *resource.related, *below} - {""}:
                linked.setdefault(address, []).append(resource)
        self._linked = {address: self._distinct(group) for address, group in linked.items()}
        self._all = self._distinct(resources)

    def owner(self, addresses: tuple[str, ...], block: Resource) -> Resource | None:
        """Return the resource that one of `addresses` names, or else the one that `block` stands with."""
        groups = [self._linked[address] for address in addresses if self._linked.get(address)]
        if not (group := min(groups, key=len, default=self._all)):
            return None
        at = bisect(group, block.place, key=lambda resource: resource.place)
        # A feed puts each owner either before its blocks or after them.
        comes_first = group[0].place < self._blocks[0] or group[-1].place < self._blocks[-1]
        return group[max(at - 1, 0) if comes_first else min(at, len(group) - 1)]

    def _distinct(self, group: list[Resource]) -> list[Resource]:
        """Return one resource if all say the same, all if blocks stand between them, and else none."""
        if len({_content(resource) for resource in group}) == 1:
            return group[:1]
        runs = [bisect(self._blocks, resource.place) for resource in group]
        return group if all(before < after for before, after in pairwise(runs)) else []


def _content(resource: Resource) -> object:
    if resource.element.tag == "ReadingType":
        return tuple((child.tag, (child.text or "").strip()) for child in resource.element[:_MAX_FIELDS])
    return (resource.address, resource.title, resource.related) if resource.address else resource.place
