"""What was understood of a file, in words."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from npil_jax.io.readings import by_channel
from npil_jax.meters.cadence import describe_step
from npil_jax.meters.grid import GridFacts


@dataclass(frozen=True, repr=False, eq=False)
class Inspection:
    """A file's table and how it was read. `str()` gives the full account."""

    frame: pd.DataFrame
    path: str
    format: str
    facts: GridFacts
    warnings: list[str]  # What was guessed, changed or left out.
    notes: list[str]  # The warnings, and the other things that a user should hear of.

    def __str__(self) -> str:
        index, facts = self.frame.index, self.facts
        fields = {
            "File": self.path,
            "Format": self.format,
            "Time zone": index.tz or "none given (the times are taken as they stand)",
            "Period": f"{index[0]} to {index[-1]}",
            "Cadence": f"{describe_step(facts.cadence.value)} ({len(index):,} steps)",
            "Rows": f"{facts.rows:,}" + (", not in time order" if facts.unsorted else ""),
            "Duplicates": f"{facts.duplicates:,}"
            + (f" ({facts.conflicts:,} disagree)" if facts.duplicates else ""),
        }
        lines = [f"{name + ':':<12}{value}" for name, value in fields.items()]
        table: list[tuple[str, ...]] = [
            ("Channel", "Kind", "Readings", "Missing", "Gaps", "Longest gap", "Min", "Max")
        ]
        table += [self._describe(name, values) for name, values in by_channel(self.frame).items()]
        widths = [max(map(len, column)) for column in zip(*table, strict=True)]
        lines.append("")
        for row in table:
            cells = (
                f"{cell:{side}{width}}" for cell, side, width in zip(row, "<<>>>>>>", widths, strict=True)
            )
            lines.append("  ".join(cells))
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
            f"{values.count():,}",
            f"{absent.mean():.1%}" if absent.mean() >= 0.001 or not len(gaps) else "<0.1%",
            f"{len(gaps):,}",
            _duration(gaps.max() * self.facts.cadence.total_seconds()) if len(gaps) else "-",
            *(("-", "-") if absent.all() else (f"{values.min():.7g}", f"{values.max():.7g}")),
        )


def _duration(seconds: float) -> str:
    for size, unit in ((86_400, "d"), (3600, "h"), (60, "min")):
        if seconds >= 2 * size or seconds == size:
            return f"{round(seconds / size, 1):g} {unit}"
    return f"{round(seconds, 1):g} s"
