"""What was understood of a file, in words."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from npil_jax.io.apply.account import Balance
from npil_jax.io.layout.draft import Draft
from npil_jax.io.layout.value import Layout
from npil_jax.io.options import listing
from npil_jax.io.readings import by_channel
from npil_jax.meters.cadence import describe_step
from npil_jax.meters.grid import GridFacts
from npil_jax.meters.kinds import is_level_by_default

_HEADING = ("Channel", "Kind", "Unit", "Readings", "Missing", "Gaps", "Longest gap", "Min", "Max")
_STAMPS = {"start": "start their intervals", "end": "end their intervals"}


@dataclass(frozen=True, repr=False, eq=False)
class Inspection:
    """A file's table and how it was read. `str()` gives the full account."""

    frame: pd.DataFrame
    path: str
    format: str
    facts: GridFacts
    balances: Mapping[str, Balance]  # Of each channel of energy.
    draft: Draft

    @property
    def layout(self) -> Layout:
        """All that was stated and guessed."""
        return self.draft.layout()

    @property
    def warnings(self) -> list[str]:
        """The guesses that are in doubt, and the file's faults."""
        return self.draft.warnings + self.facts.warnings

    @property
    def notes(self) -> list[str]:
        """The warnings, and the other things that a user should hear of."""
        return self.draft.warnings + self.facts.notes + self.draft.notes

    def doubt_totals(self) -> None:
        """Warn of the channels that totals would average, though nothing says that they are levels."""
        kinds, units = self.frame.attrs["kinds"], self.frame.attrs["units"]
        names = [name for name in kinds if is_level_by_default(kinds[name], name, has_unit=name in units)]
        if names and not (self.draft.options.kinds or self.draft.given.channels):
            doubt = f"The file gives no unit for {listing(names)}, whose totals are means, as of a level"
            self.draft.ask(f"{doubt}, but may be meant as sums.", "its unit or kind", "kinds")

    def __str__(self) -> str:
        index, facts = self.frame.index, self.facts
        fields = {
            "File": self.path,
            "Format": self.format,
            "Time zone": index.tz or "none given (the times are taken as they stand)",
            "Period": f"{index[0]} to {index[-1]}",
            "Cadence": f"{describe_step(facts.cadence.value)} ({len(index):,} steps)",
            "Stamps": _STAMPS[self.frame.attrs.get("stamps", "start")],
            "Rows": f"{facts.rows:,}" + (", not in time order" if facts.unsorted else ""),
            "Duplicates": f"{facts.duplicates:,}"
            + (f" ({facts.conflicts:,} disagree)" if facts.duplicates else ""),
        }
        lines = [f"{name + ':':<12}{value}" for name, value in fields.items()]
        channels = (self._describe(*each) for each in by_channel(self.frame).items())
        lines += _columns([_HEADING, *channels], "<<<>>>>>>")
        if self.balances:
            heading = ("Amounts", "In the file", "Measured", "Estimated", "Left out")
            lines += _columns([heading, *(_balance(*each) for each in self.balances.items())], "<>>><")
        if self.notes:
            lines += ["", *(f"- {note}" for note in self.notes)]
        return "\n".join(lines)

    __repr__ = __str__

    def _describe(self, name: str, values: pd.Series) -> tuple[str, ...]:
        absent = values.isna().to_numpy()
        edges = np.flatnonzero(np.diff(absent, prepend=False, append=False))
        gaps = edges[1::2] - edges[::2]
        return (
            name,
            self.frame.attrs["kinds"][name],
            self.frame.attrs["units"].get(name, "-"),
            f"{values.count():,}",
            f"{absent.mean():.1%}" if absent.mean() >= 0.001 or not len(gaps) else "<0.1%",
            f"{len(gaps):,}",
            _duration(gaps.max() * self.facts.cadence.total_seconds()) if len(gaps) else "-",
            *(("-", "-") if absent.all() else (f"{values.min():.7g}", f"{values.max():.7g}")),
        )


def _balance(name: str, balance: Balance) -> tuple[str, ...]:
    left_out = ", ".join(f"{amount:,.9g} ({reason})" for reason, amount in balance.left_out.items())
    return name, *(f"{round(amount, 9):,.9g}" for amount in balance[:3]), left_out or "0"  # type: ignore[arg-type]


def _columns(table: Sequence[Sequence[str]], sides: str) -> list[str]:
    widths = [max(map(len, column)) for column in zip(*table, strict=True)]
    cells = (
        (f"{cell:{side}{width}}" for cell, side, width in zip(row, sides, widths, strict=True))
        for row in table
    )
    return ["", *("  ".join(row).rstrip() for row in cells)]


def _duration(seconds: float) -> str:
    for size, unit in ((86_400, "d"), (3600, "h"), (60, "min")):
        if seconds >= 2 * size or seconds == size:
            return f"{round(seconds / size, 1):g} {unit}"
    return f"{round(seconds, 1):g} s"
