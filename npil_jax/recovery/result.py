"""What `recover` returns."""

from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from npil_jax.meters.suspect import describe_suspects, suspect_table

# An error measured on fewer hidden gaps than this is only a rough guide.
FEW_GAPS = 5


def _no_suspects() -> pd.DataFrame:
    return suspect_table([], pd.Index([]), pd.DatetimeIndex([]))


@dataclass(frozen=True, repr=False, eq=False)
class Recovery:
    """A recovered table, which of its values are estimates, and how good they are.

    The first four attributes are Series if a Series was recovered.

    Attributes:
        frame: the readings on a regular grid, with the gaps filled.
        estimated: True where `frame` holds an estimate, whether ours or the source's.
        lower, upper: the interval around each estimate. At a measured reading, both equal it.
        errors: for each `channel` and class of `gap_length`, how many `gaps` and `readings` were hidden
            as a test, the `rmse` on them in the channel's units, linear interpolation's (`linear_rmse`),
            and the share that the intervals `covered`.
        gaps: each gap's `channel`, its first and last missing time (`start`, `end`), its `length`, and
            whether it was `filled`.
        coverage: the share of true values that the intervals aim to hold.
        method: the method that was asked for.
        suspect: each run of readings that were probably not measured: its `channel`, its first and last time
            (`start`, `end`), its number of `rows` and the `reason`. They are listed whether repaired or not.
    """

    frame: pd.DataFrame | pd.Series
    estimated: pd.DataFrame | pd.Series
    lower: pd.DataFrame | pd.Series
    upper: pd.DataFrame | pd.Series
    errors: pd.DataFrame
    gaps: pd.DataFrame
    coverage: float
    method: str
    suspect: pd.DataFrame = field(default_factory=_no_suspects)

    def summary(self) -> str:
        """Say what was filled, and how well the same method restored readings that were hidden from it."""
        count, gaps = int(self.estimated.to_numpy().sum()), self.gaps[self.gaps["filled"]]
        index = self.frame.index
        ours = round(gaps["length"].div(index[1] - index[0]).sum()) if len(gaps) else 0
        parts = [self._describe_fill(ours)]
        if count > ours:
            parts.append(f"Kept {count - ours:,} reading(s) that the source estimated, flagged as estimates.")
        if not self.suspect.empty:
            parts.append(f"Suspect readings:\n{describe_suspects(self.suspect)}")
        return "\n\n".join(parts)

    def _describe_fill(self, count: int) -> str:
        if self.gaps.empty:
            return f"None of the {self.frame.size:,} readings is missing."
        left = int((~self.gaps["filled"]).sum())
        lines = [
            f"Estimated {count:,} of {self.frame.size:,} readings ({count / self.frame.size:.1%}) in "
            f"{len(self.gaps) - left:,} gap(s), by method {self.method!r}, "
            f"with {100 * self.coverage:g}% intervals."
        ]
        if left:
            lines.append(
                f"Left {left:,} gap(s) empty: longer than max_gap, at an end that was to be left, "
                "or in a channel with no readings."
            )
        if self.errors.empty:
            return "\n".join(
                [*lines, "No readings could be spared to measure the error."] if count else lines
            )
        headings = {
            "gap_length": "gap length",
            "rmse": "RMSE",
            "linear_rmse": "linear RMSE",
            "covered": "in interval",
        }
        table = self.errors.rename(columns=headings).to_string(
            index=False, formatters={"RMSE": _figure, "linear RMSE": _figure, "in interval": "{:.0%}".format}
        )
        lines += ["", "Error on readings hidden as a test, in each channel's units:", table]
        if (self.errors["gaps"] < FEW_GAPS).any():
            lines.append("A row that rests on few gaps is only a rough guide.")
        return "\n".join(lines)

    def __repr__(self) -> str:
        return self.summary()


def _figure(value: float) -> str:
    return np.format_float_positional(value, precision=3, fractional=False, trim="-")
