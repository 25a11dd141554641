"""What `recover` returns."""

import warnings
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from numbers import Integral
from typing import NamedTuple

import pandas as pd

from npil_jax.errors import InputError
from npil_jax.io.options import listing
from npil_jax.meters.kinds import Kind
from npil_jax.meters.periods import Period, divide, parse_period
from npil_jax.meters.suspect import describe_suspects, suspect_table
from npil_jax.recovery.drawing.draws import DrawMaker, Draws
from npil_jax.recovery.labels import Table
from npil_jax.recovery.preparing.checks import check_seed
from npil_jax.recovery.summary import as_share, describe_amounts
from npil_jax.recovery.totalling.added import Amounts, find_amounts
from npil_jax.recovery.totalling.by_period import Totals, total
from npil_jax.recovery.trust import describe_trust
from npil_jax.wording import flag


class Origin(NamedTuple):
    """What `recover` leaves behind for draws and totals. The `unstated` channels may be of another kind."""

    maker: DrawMaker
    kinds: Sequence[Kind]
    unstated: Sequence[Hashable]
    cadence: pd.Timedelta
    seed: int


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
    _origin: Origin | None = None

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
        if not isinstance(count, Integral) or count < 0:
            raise InputError(f"The count of draws is a whole number from 0 up, not {count!r}.")
        check_seed(seed)
        return Draws(self._source.maker, int(seed), range(count))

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
        origin = self._source
        periods = divide(origin.maker.labels.covered, origin.cadence, parse_period(period))
        if origin.unstated:
            warnings.warn(
                f"No kind was given for {listing(origin.unstated)}, so a total is the rise of what keeps "
                f"rising, and otherwise a mean. For sums, recover with {flag('kinds', 'energy')}.",
                stacklevel=2,
            )
        return total(origin.maker, origin.kinds, periods, self.coverage, origin.seed)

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
    def _source(self) -> Origin:
        if self._origin is None:
            raise InputError(
                "This result was not made by recover, so it has no draws or totals: call recover."
            )
        return self._origin

    @cached_property
    def _amounts(self) -> Amounts:
        origin = self._source
        return find_amounts(origin.maker, origin.kinds, origin.cadence, self.coverage, origin.seed)

    def _describe_trust(self) -> list[str]:
        return describe_trust(self._source.maker, self._amounts.channels, self.errors, self.coverage)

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
