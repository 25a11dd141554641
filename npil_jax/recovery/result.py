"""What `recover` returns."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd

from npil_jax.errors import InputError
from npil_jax.io.options import listing
from npil_jax.meters.kinds import Kind
from npil_jax.meters.periods import Period, divide, parse_period
from npil_jax.meters.suspect import describe_suspects, suspect_table
from npil_jax.recovery.cautions import channel_warnings
from npil_jax.recovery.drawing.draws import DrawMaker, Draws
from npil_jax.recovery.preparing.options import check_options
from npil_jax.recovery.record import Record, Table
from npil_jax.recovery.summary import as_share, describe_amounts, describe_trust
from npil_jax.recovery.totalling.added import Amount, Amounts, find_amounts
from npil_jax.recovery.totalling.by_period import Totals, total
from npil_jax.wording import flag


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
            and the share that the intervals `covered`. The error in the real gaps lies between `rmse_low`
            and `rmse_high` about nine times in ten. All three are NaN if under five readings were hidden.
        gaps: each gap's `channel`, its first and last missing time (`start`, `end`), its `length`, and
            whether it was `filled`.
        coverage: the share of true values that the intervals aim to hold.
        method: the method that was asked for, or the name of its function.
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
    _origin: Record | None = None

    def sample(self, count: int, seed: int = 0) -> Sequence[Table]:
        """Draw plausible versions of what happened, with the switching events and peaks that `frame` lacks.

        Args:
            count: how many draws to give.
            seed: the same seed gives the same draws, whatever the count.

        Returns:
            A sequence of tables shaped like `frame`. Each is made when it is asked for, and is not kept.

        Raises:
            InputError: if the count or the seed is not a whole number from 0 up.
        """
        check_options(count=count, seed=seed)
        return Draws(self._maker, int(seed), range(count))

    def totals(self, period: Period = None) -> Totals:
        """Total each channel: the sum of energy, the rise of a register, or the mean of a level.

        Args:
            period: a length of time such as "1h" or "1D", or "1W", "1M", "1Q" or "1Y" for calendar weeks,
                months, quarters or years. Periods follow the local clock. By default, the whole record.

        Returns:
            The totals as `frame`, their range as `lower` and `upper`, the share of rows that were
            `estimated`, and the share of each period that the record `spanned`.

        Raises:
            InputError: if the period is not one of these, or is no multiple of the cadence.
        """
        record = self._source
        periods = divide(record.covered, record.cadence, parse_period(period))
        if record.unstated:
            warnings.warn(
                f"No kind was given for {listing(record.unstated)}, so a total is the rise of what keeps "
                f"rising, and otherwise a mean. For sums, recover with {flag('kinds', 'energy')}.",
                stacklevel=2,
            )
        if record.defaulted:
            warnings.warn(
                f"Nothing says what {listing(record.defaulted)} measure(s), so totals are means, as of a "
                f"level. For sums, recover with {flag('kinds', 'energy')}, or with 'level' for the means.",
                stacklevel=2,
            )
        return total(self._maker, periods)

    def summary(self) -> str:
        """Say how much was measured and added, and how far to trust each channel.

        Returns:
            The text that printing the result shows.
        """
        count, gaps = int(self.estimated.to_numpy().sum()), self.gaps[self.gaps["filled"]]
        index = self.frame.index
        ours = round(gaps["length"].div(index[1] - index[0]).sum()) if len(gaps) else 0
        parts = [describe_amounts(self._amounts, self.coverage)] if count and self._origin else []
        parts.append(self._describe_fill(ours))
        if count > ours:
            parts.append(f"Kept {count - ours:,} reading(s) that were estimates already, and flagged them.")
        if count and self._origin:
            parts.append("\n  ".join(self._describe_trust()))
        if not self.suspect.empty:
            parts.append(f"Suspect readings:\n{describe_suspects(self.suspect)}")
        return "\n\n".join(parts)

    def __repr__(self) -> str:
        return self.summary()

    @property
    def _source(self) -> Record:
        if self._origin is None:
            raise InputError(
                "This result was not made by recover, so it has no draws or totals: call recover."
            )
        return self._origin

    @cached_property
    def _maker(self) -> DrawMaker:
        return DrawMaker(self._source)

    @cached_property
    def _amounts(self) -> Amounts:
        return find_amounts(self._maker)

    def _describe_trust(self) -> list[str]:
        return describe_trust(self._source, self._amounts, self.errors)

    def _describe_fill(self, count: int) -> str:
        if self.gaps.empty:
            return f"None of the {self.frame.size:,} readings is missing."
        left, share = int((~self.gaps["filled"]).sum()), as_share(count / self.frame.size)
        lines = [
            f"Estimated {count:,} of {self.frame.size:,} readings ({share}) in "
            f"{len(self.gaps) - left:,} gap(s), by method {self.method!r}, "
            f"with {100 * self.coverage:g}% intervals."
        ]
        if left:
            lines.append(
                f"Left {left:,} gap(s) empty: too long for {flag('max_gap')}, at an end that was "
                "to be left, or in a channel with no readings."
            )
        return "\n".join(lines)


class MeterReport(NamedTuple):
    """Each channel's kind and amounts, the rows in which any is empty or suspect, and the warnings."""

    kinds: list[Kind]
    amounts: list[Amount]
    empty_rows: int
    suspect_rows: int
    warnings: list[str]


def report_on(result: Recovery, meter: pd.DataFrame, first: int) -> MeterReport:
    """Report on a meter that was recovered beside others, from the column `first` on, as if it was alone."""
    record, names = result._source, dict(enumerate(meter.columns, first))
    rows = record.index.slice_indexer(meter.index[0], meter.index[-1])
    channels = {at: record.channels[at] for at in names}
    shares = {at: float(channel.estimated_rows()[rows].mean()) for at, channel in channels.items()}
    is_empty = np.isnan([channel.band[0, rows] for channel in channels.values()]).any(axis=0)
    suspect = [each for channel in channels.values() for each in (channel.suspect, channel.discarded[0])]
    return MeterReport(
        [record.kinds[at] for at in names],
        [result._amounts.channels[at]._replace(share=share) for at, share in shares.items()],
        int(is_empty.sum()),
        len(np.unique(np.concatenate(suspect))),
        list(channel_warnings(record, names, is_padded=meter.attrs.get("padded", False))),
    )
