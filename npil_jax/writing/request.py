"""What is to be written, and what every writer is given and returns."""

from collections.abc import Callable, Hashable, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple, TypeAlias

from npil_jax.errors import InputError
from npil_jax.joining.listed import list_path
from npil_jax.meters.periods import Period, parse_period
from npil_jax.wording import flag
from npil_jax.writing.formats import TABLE_FORMATS, Format

if TYPE_CHECKING:
    from npil_jax.io.layout.value import Layout
    from npil_jax.recovery.result import Recovery

# One text for every channel, or a text for each by its name.
ByChannel: TypeAlias = str | Mapping[Hashable, str] | None


class Request(NamedTuple):
    """The arguments of `write`, with the format settled."""

    path: Path
    format: Format
    sources: tuple[Path, ...] = ()
    intervals: bool = False
    draw: bool = False
    totals: Period = None
    statistic_id: ByChannel = None
    statistic_unit: ByChannel = None
    layout: "Layout | None" = None

    @property
    def outputs(self) -> list[Path]:
        """The file, and any that may be written beside it."""
        return [self.path, list_path(self.path)] if self.format == "same" else [self.path]


class Writer(NamedTuple):
    """A format's promise that it can write a table, given before the table's gaps are filled.

    Attributes:
        write: Writes the table's recovery at the request's path, through `atomic_file`.
        advice: What the command tells its user about the file afterwards.
        rehearse: Makes the checks that are only worth their time before a fit.
    """

    write: Callable[["Recovery"], None]
    advice: str = ""
    rehearse: Callable[[], None] = lambda: None


def check_request(request: Request) -> None:
    """Refuse options that do not go together, whatever the table."""
    for name in ("intervals", "draw"):
        if getattr(request, name) not in (True, False) or type(getattr(request, name)) is int:
            raise InputError(f"{flag(name)} must be True or False, not {getattr(request, name)!r}.")
    try:
        parse_period(request.totals)
    except InputError as error:
        raise InputError(f"{flag('totals')}: {error}") from None
    if request.draw and request.totals is not None:
        raise InputError(f"Totals are those of the estimate, so {flag('draw')} cannot go with them.")
    for name in ("intervals", "totals"):
        if getattr(request, name) not in (None, False) and request.format not in TABLE_FORMATS:
            raise InputError(
                f"The format {request.format!r} has no place for {flag(name)}: write those to a CSV file."
            )
    for name in ("statistic_id", "statistic_unit"):
        if getattr(request, name) is not None and request.format != "home-assistant":
            raise InputError(f"{flag(name)} is only for {flag('format', 'home-assistant')}.")
