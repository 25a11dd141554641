"""Give figures such as totals a range, by taking them of many draws."""

from collections.abc import Iterable, Sequence
from functools import cache
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from npil_jax.meters.runs import RowValues
from npil_jax.recovery.drawing.draws import DrawMaker
from npil_jax.recovery.filling.registers import blind_steps
from npil_jax.recovery.totalling.figures import Measure, Reach

Values = Float[np.ndarray, "channel figure"]
# A draw of one channel costs about as much as this many further rows.
CHANNEL_CELLS = 20_000
# However coarse the cadence, fewer readings than this do not show how a load varies.
FEWEST_READINGS = 12
# With this many days of readings, draws have seen enough to fill a gap of any length.
ENOUGH_DAYS = 7
# A range also holds the middle of the draws as they fell: this share of its coverage. All of it would widen
# every range by the sampler's slight bias.
MIDDLE_SHARE = 0.5
# Summing over this many gives a quantile of Student's t to five digits.
ANGLES = 4096


class Effort(NamedTuple):
    """How many draws a range rests on: what `cells` cells in all allow, from `fewest` to `most`.

    Each gap counts as `gap_cells` more. Many gaps make a draw slow, but their sum nearly normal, so that few
    draws can size its range.
    """

    cells: float
    fewest: int
    most: int = 100
    gap_cells: int = 0

    def draws(self, rows: int, channels: int, gaps: int) -> int:
        cost = (rows + CHANNEL_CELLS) * channels + self.gap_cells * gaps
        return int(np.clip(self.cells / cost, self.fewest, self.most))


# About ten seconds for totals that were asked for, and one for a summary.
THOROUGH, QUICK = Effort(1e8, 20), Effort(1e7, 5, gap_cells=50)


class Outcomes(NamedTuple):
    """Some figures of the estimate, and what is known of their errors.

    Attributes:
        deviations: how each draw's figures differ from the estimate's, once `bias` is taken off.
        least: the least that the figures can be.
        bias: the draws' mean deviation, where the estimate is trusted more than they are.
        doubt: deviations down and up that a range reaches whatever the draws say. NaN if there is no telling.
    """

    estimate: Values
    deviations: Float[np.ndarray, "draw channel figure"]
    least: Values
    bias: Values
    doubt: Float[np.ndarray, "2 channel figure"]

    def summed(self, channels: list[int]) -> "Outcomes":
        return Outcomes(*(each[..., channels, :].sum(axis=-2, keepdims=True) for each in self))

    def range(self, coverage: float) -> tuple[Values, Values]:
        """Return the range that one more draw falls in with the chance `coverage`. It holds the estimate."""
        count, tail = len(self.deviations), (1 - coverage) / 2
        down, up = np.quantile(self.deviations, [tail, 1 - tail], axis=0, method="weibull")
        if tail * (count + 1) < 1:
            # Too few draws to reach so far into the tails, so Student's prediction interval extends them.
            centre, spread = self.deviations.mean(axis=0), self.deviations.std(axis=0, ddof=1)
            reach = student_reach(count - 1, coverage) * spread * np.sqrt(1 + 1 / count)
            down, up = np.minimum(down, centre - reach), np.maximum(up, centre + reach)
        # Where the draws and the estimate disagree, either may be right.
        half = MIDDLE_SHARE * coverage / 2
        middle_down, middle_up = np.quantile(self.deviations, [0.5 - half, 0.5 + half], axis=0) + self.bias
        down = np.minimum.reduce([down, middle_down, self.doubt[0]])
        up = np.maximum.reduce([up, middle_up, self.doubt[1]])
        lower = np.minimum(np.maximum(self.estimate + down, self.least), self.estimate)
        return lower, self.estimate + np.maximum(up, 0)


@cache
def student_reach(freedom: int, coverage: float) -> float:
    """Return the bound within which Student's t stays with the chance `coverage`. SciPy is slow to import."""
    # For t = sqrt(freedom) * tan(angle), the angle's density is a power of its cosine.
    edges = np.linspace(0, np.pi / 2, ANGLES + 1)
    mass = np.append(0, np.cumsum(np.cos((edges[1:] + edges[:-1]) / 2) ** (freedom - 1)))
    return float(freedom**0.5 * np.tan(np.interp(coverage * mass[-1], mass, edges)))


def draw_outcomes(maker: DrawMaker, measures: Sequence[Measure], effort: Effort) -> Outcomes:
    """Take each channel's measure of the estimate, and of several draws."""
    record, channels = maker.record, maker.record.channels

    def measure_all(columns: Iterable[RowValues]) -> Values:
        return np.array([measure.of(values) for measure, values in zip(measures, columns, strict=True)])

    estimate = measure_all(channel.band[0] for channel in channels)
    if not any(each.gaps.filled.any() or len(each.flagged) for each in channels):
        zeros = np.zeros((2, *estimate.shape))
        return Outcomes(estimate, deviations=zeros, least=estimate, bias=zeros[0], doubt=zeros)
    gaps = sum(int(each.gaps.filled.sum()) for each in channels)
    numbers = range(effort.draws(len(record.index), len(channels), gaps))
    deviations = np.array(list(map(measure_all, maker.columns(record.seed, numbers, redraw=True)))) - estimate
    # Over many gaps chance averages out but the sampler's slight bias does not, and the model's is smaller.
    centred = [record.trusts_estimate and not len(each.flagged) for each in channels]
    bias = np.where(np.array(centred)[:, None], deviations.mean(axis=0), 0)
    least = np.array([measure.least() for measure in measures])
    doubts = [_doubt(*pair, record.slots) for pair in zip(measures, estimate, strict=True)]
    return Outcomes(estimate, deviations - bias, least, bias, np.stack(doubts, axis=1))


def _doubt(measure: Measure, estimate: Float[np.ndarray, " figure"], slots: int) -> Reach:
    """Return how far down and up a channel's figures may be off, if its draws have too little to go on.

    Draws only repeat what was seen. That is too little across a gap longer than all the readings together,
    and between the readings of a register that is seldom read. The bounds then stand in for the draws,
    unless the readings speak for less than a day, when not even the bounds say anything.
    """
    channel = measure.channel
    starts, stops, filled = channel.gaps
    readings, longest_gap = channel.count_readings(), (stops - starts)[filled].max(initial=0)
    unread = blind_steps(channel.trusted) if channel.history else 0
    is_scarce = readings < min(longest_gap, ENOUGH_DAYS * max(slots, FEWEST_READINGS))
    if is_scarce and (readings * (1 + unread) < slots or readings < FEWEST_READINGS):
        from_readings = measure.of(np.where(channel.estimated_rows(), np.nan, channel.band[0]))
        return np.tile(np.where(np.isclose(from_readings, estimate), 0, np.nan), (2, 1))
    return measure.reach_of_bounds() if is_scarce or unread else np.zeros((2, len(estimate)))
