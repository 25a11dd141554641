"""Tell the user what error to expect in the real gaps, from how well hidden readings came back.

A few hidden gaps may happen to be calm or wild. So two fillers with nothing to fit, a straight line and the
hour's mean, are scored both on them and on many more copies, and the model's error is scaled by how much
harder those were. Survey statistics calls this a regression estimator.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from npil_jax.imputer.backend import solve_nonnegative
from npil_jax.meters.cadence import describe_step
from npil_jax.meters.runs import Positions, RowMask, RowValues, Runs, rows_of, runs
from npil_jax.recovery.filling.task import Numbers, interpolate
from npil_jax.recovery.record import SeriesBands
from npil_jax.recovery.self_test.holdout import CLASS_LIMITS, CLASSES, Clock, copy_gaps, gaps_by_class

# The further copies of a class hold as many readings as the channel does, up to this limit.
SURVEY_READINGS = 50_000
MIN_SURVEY_GAPS, MAX_SURVEY_GAPS = 60, 20_000
# The relative variance, from one gap to the next, that is assumed before any gap has shown it.
PRIOR_VARIANCE, PRIOR_GAPS = 1.0, 3
# And this share of the scatter that the simple fillers show is assumed to escape them.
PRIOR_SHARE = 0.5
# The range is meant to hold the real error nine times in ten.
RANGE_DEVIATIONS = 1.645
# A range from a sixth of the RMSE to six times it already says that the error is unknown.
MOST_VARIANCE = 5
# An error that rests on fewer hidden readings than this is reported as unknown.
FEWEST_SCORED = 5
# A figure below this share of those beside it is only the trace of floating-point arithmetic.
FLOAT_NOISE = 1e-8

# Squared errors of the straight line and of the hour's mean, and a row of ones.
Proxies = Float[np.ndarray, "3 cell"]


class _Scores(NamedTuple):
    """How the simple fillers did on some readings, and the copy of a gap that each lies in."""

    proxies: Proxies
    gap: Int[np.ndarray, " cell"]

    @property
    def gaps(self) -> int:
        return int(self.gap[-1]) + 1

    def scatter(self, deviations: Numbers) -> float:
        """Return the mean square of the gaps' deviations, in which each gap counts by its length."""
        return float(np.mean((np.bincount(self.gap, deviations) * self.gaps / len(deviations)) ** 2))


class Tally(NamedTuple):
    """Sums over the hidden readings of one channel, for each class of gap length. Windows add up.

    `squares` and `linear_squares` are as expected in the real gaps, and `variance` is that of `squares`,
    relative to its square, times the square of `readings`.
    """

    gaps: Float[np.ndarray, " length"]
    readings: Float[np.ndarray, " length"]
    squares: Float[np.ndarray, " length"]
    variance: Float[np.ndarray, " length"]
    linear_squares: Float[np.ndarray, " length"]
    covered: Float[np.ndarray, " length"]


class Test(NamedTuple):
    """One channel's readings, those that the method saw, the rows to score, and the method's bands."""

    truth: RowValues
    seen: RowValues
    scored: RowMask
    bands: SeriesBands


def tally(rng: np.random.Generator, test: Test, clock: Clock, partner: Test | None) -> Tally:
    """Score one channel's hidden readings. Its `partner` is the other channel of its tie, if it has one."""
    truth, seen, scored, bands = test
    found = np.zeros((len(Tally._fields), CLASSES))
    missing = np.isnan(truth)
    times = np.flatnonzero(scored & ~np.isnan(bands[0]))
    if not len(times):
        return Tally(*found)
    starts, stops = runs(np.isnan(seen))
    gap = np.searchsorted(starts, times, "right") - 1
    classes, real = clock.classify((stops - starts)[gap]), gaps_by_class(missing, clock)
    (estimate, lower, upper), actual = bands[:, times], truth[times]
    squares, covered = (estimate - actual) ** 2, (lower <= actual) & (actual <= upper)

    known = np.flatnonzero(~missing)
    hours = clock.hour[known]
    hourly = np.bincount(hours, truth[known], 24) / np.maximum(np.bincount(hours, minlength=24), 1)
    proxies = _proxies(actual, interpolate(seen, times), hourly[clock.hour[times]])
    # Copies that came out shorter than any real gap would promise too much.
    for length_class in np.unique(classes[classes >= min(real, default=0)]):
        own = classes == length_class
        hidden = _Scores(proxies[:, own], np.unique(gap[own], return_inverse=True)[1])
        survey, real_gaps, gaps = hidden, 1, real.get(length_class)
        if gaps is not None:
            survey, real_gaps = _survey(rng, truth, known, hourly, gaps, clock) or hidden, len(gaps.starts)
        own_squares, rarity = squares[own], 0.0
        if partner and gaps is not None:
            both_lost, real_share = (
                np.isnan(partner.seen[times[own]]),
                np.isnan(partner.truth[rows_of(*gaps)]).mean(),
            )
            own_squares, rarity = _post_stratify(own_squares, hidden, both_lost, real_share)
        mean_square, variance = _expected_square(own_squares, hidden, survey, real_gaps)
        count = own.sum()
        found[:, length_class] = Tally(
            gaps=np.array(hidden.gaps),
            readings=count,
            squares=count * mean_square,
            variance=count**2 * (variance + rarity),
            linear_squares=count * survey.proxies[0].mean(),
            covered=covered[own].sum(),
        )
    return Tally(*found)


def _post_stratify(
    squares: Numbers, hidden: _Scores, both_lost: RowMask, real_share: float
) -> tuple[Numbers, float]:
    """Weigh a tied channel's squared errors as if both channels lacked the `real_share` of the rows.

    All but rounding errors arise in such rows, which a few copies may hold too often or not at all.
    If they show no error there, the straight line's stands in.

    Returns:
        The weighted squares, and the relative variance that is added by resting on so few gaps.
    """
    line, share = hidden.proxies[0], both_lost.mean()
    squares = np.where(squares > FLOAT_NOISE**2 * line.mean(), squares, 0)
    together = squares * both_lost / share if squares[both_lost].any() else line
    alone = squares * ~both_lost / (1 - share) if share < 1 else 0
    telling_gaps = len(np.unique(hidden.gap[both_lost & (squares > 0)]))
    rarity = (1 - real_share) * PRIOR_GAPS * PRIOR_VARIANCE / max(telling_gaps, 1) if real_share else 0.0
    return real_share * together + (1 - real_share) * alone, rarity


def _proxies(actual: Numbers, line: Numbers, hourly: Numbers) -> Proxies:
    return np.stack([(line - actual) ** 2, (hourly - actual) ** 2, np.ones(len(actual))])


def _survey(
    rng: np.random.Generator, truth: RowValues, known: Positions, hourly: Numbers, gaps: Runs, clock: Clock
) -> _Scores | None:
    """Score the simple fillers on many copies of the gaps."""
    count = min(len(known), SURVEY_READINGS) / gaps.lengths.mean() * len(truth) / len(known)
    chosen = rng.integers(len(gaps.starts), size=int(np.clip(count, MIN_SURVEY_GAPS, MAX_SURVEY_GAPS)))
    copies = copy_gaps(rng, gaps.pick(chosen), known, clock)
    copies = copies.pick(copies.readings > 0)
    if not len(copies.left):
        return None
    # Long gaps are thinned, since neighbouring readings tell the same.
    stride = 1 + copies.readings.sum() // (2 * SURVEY_READINGS)
    counts = -(-copies.readings // stride)
    owner, steps = np.repeat(np.arange(len(counts)), counts), rows_of(0 * counts, counts)
    times = known[copies.left[owner] + 1 + stride * steps]
    left, right = known[copies.left][owner], known[copies.right][owner]
    line = truth[left] + (truth[right] - truth[left]) * ((times - left) / (right - left))
    return _Scores(_proxies(truth[times], line, hourly[clock.hour[times]]), owner)


def _expected_square(
    squares: Numbers, hidden: _Scores, survey: _Scores, real_gaps: int
) -> tuple[float, float]:
    """Return the mean square error to expect in the real gaps, and its relative variance."""
    if not squares.any():
        return 0.0, 0.0
    units = np.where(hidden.proxies.any(axis=1), hidden.proxies.mean(axis=1), np.inf)[:, None]
    relative = squares / squares.mean()
    design = hidden.proxies / units
    weights = solve_nonnegative(design @ design.T + 1e-6 * len(squares) * np.eye(3), design @ relative)
    foretold, surveyed = (weights @ (each.proxies / units) for each in (hidden, survey))
    if not surveyed.any():
        return squares.mean(), PRIOR_VARIANCE
    explained = survey.scatter(surveyed / surveyed.mean() - 1)
    # Errors are heavy-tailed, so a few gaps mostly understate their scatter. The survey's steadies it.
    unexplained = hidden.scatter(relative - foretold / foretold.mean())
    unexplained += PRIOR_GAPS * PRIOR_VARIANCE / hidden.gaps + PRIOR_SHARE * explained
    variance = unexplained / hidden.gaps + (unexplained + explained) / real_gaps
    # Gaps that happened to be easy for a simple filler would scale the error up without limit.
    most = squares.mean() + survey.proxies[:2].mean(axis=1).max()
    return min(squares.mean() * surveyed.mean() / foretold.mean(), most), variance


def error_table(
    tallies: Float[np.ndarray, "channel field length"], names: pd.Index, cadence: pd.Timedelta
) -> pd.DataFrame:
    """Lay out `Recovery.errors`."""
    channel, length_class = np.nonzero(tallies[:, Tally._fields.index("readings")])
    sums, labels = Tally(*tallies[channel, :, length_class].T), class_labels(cadence)
    rmse = np.where(sums.readings >= FEWEST_SCORED, np.sqrt(sums.squares / sums.readings), np.nan)
    # The mean square is taken to be log-normal.
    log_deviation = np.sqrt(np.minimum(sums.variance / sums.readings**2, MOST_VARIANCE))
    reach = np.exp(RANGE_DEVIATIONS * log_deviation / 2)
    return pd.DataFrame(
        {
            "channel": names.to_flat_index()[channel],
            "gap_length": pd.Series([labels[each] for each in length_class], dtype=str),
            "gaps": sums.gaps.astype(int),
            "readings": sums.readings.astype(int),
            "rmse": rmse,
            "linear_rmse": np.sqrt(sums.linear_squares / sums.readings),
            "covered": sums.covered / sums.readings,
            "rmse_low": rmse / reach,
            "rmse_high": rmse * reach,
        }
    )


def class_labels(cadence: pd.Timedelta) -> list[str]:
    """Name the classes of gap length. One whose lower limit is below the cadence reads "up to"."""
    limits = [describe_step(limit.value) for limit in CLASS_LIMITS]
    starts = ["up" if limit < cadence else text for limit, text in zip(CLASS_LIMITS, limits, strict=True)]
    return [*map("{} to {}".format, ["up", *starts], limits), f"over {limits[-1]}"]
