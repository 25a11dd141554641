"""Join or tell apart the channels that have one name in several of a file's tables."""

from npil_jax.io.readings import Readings, concatenate, median_step, nanoseconds
from npil_jax.io.sniff.intervals import LONG
from npil_jax.meters.lexicon import name_both_directions

Titled = tuple[str, Readings]  # With what sets their table apart from the others.
# Downloads of one meter overlap a little at most: together they last this many times their span.
_OVERLAPPING = 1.1


def with_unique_names(found: list[Titled]) -> list[Readings]:
    """Join the channels of one name that continue each other, and tell the others apart by their titles."""
    holders: dict[str, list[Titled]] = {}
    for title, readings in found:
        for name in readings.values:
            holders.setdefault(name, []).append((title, readings))
    if all(len(parts) == 1 for parts in holders.values()):
        return [readings for _, readings in found]
    result = []
    for name, parts in holders.items():
        own = [readings.only([name]) for _, readings in parts]
        if _continue_each_other(own, name) and not name_both_directions(title for title, _ in parts):
            result.append(concatenate(own))
            continue
        names = [f"{title} {name}".strip() if name not in title else title for title, _ in parts]
        if len(set(names)) < len(names):
            names = [name, *(f"{name}_{number}" for number in range(2, len(parts) + 1))]
        result += [readings.renamed({name: new}) for readings, new in zip(own, names, strict=True)]
    return result


def _continue_each_other(parts: list[Readings], name: str) -> bool:
    if len({(part.about[name].unit, part.start.tz is None) for part in parts}) > 1:
        return False
    placed = [part for part in parts if part.start.notna().any()]
    steps = [median_step(part.start.dropna()) for part in placed]
    paces = [step for step in steps if step] or [1]
    # Tables at different paces may not overlap at all: a day's total would count as one more reading.
    is_mixed = max(paces) >= LONG * min(paces)
    spans = sorted(_span(part, step * is_mixed) for part, step in zip(placed, steps, strict=True)) or [(0, 0)]
    covered, whole = sum(last - first for first, last in spans), max(last for _, last in spans) - spans[0][0]
    return covered <= (whole + min(paces) if is_mixed else _OVERLAPPING * whole)


def _span(part: Readings, step: int) -> tuple[int, int]:
    """Return the start and the end of all readings, in nanoseconds, if each lasts for `step`."""
    times = nanoseconds(part.start.dropna()) - (step if part.closing else 0)
    return int(times.min()), int(times.max()) + step
