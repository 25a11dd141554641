"""Each stage against a slow, plain version of itself."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from npil_jax.imputer import Calendar, calibration, low_rank, regression, usual_day
from npil_jax.imputer.examples import FOLDS, STRETCHES, draw_examples
from npil_jax.imputer.features import Covariate, describe
from npil_jax.imputer.tracks import locate, make_texture, make_track, mean_of


def random_track(seed, rows=200, density=0.6, hide=slice(0)):
    rng = np.random.default_rng(seed)
    values, usual = rng.normal(size=(2, rows)).astype(np.float32)
    mask = rng.random(rows) < density
    mask[[0, -1]], mask[hide] = True, False
    return make_track(values * mask, mask, usual), values, mask


@given(st.integers(0, 1000), st.floats(0.05, 0.95), st.integers(1, 60))
def test_lines_and_window_means(seed, density, width):
    track, values, mask = random_track(seed, density=density)
    times, known = np.arange(len(mask)), np.flatnonzero(mask)
    gap = locate(track, times)
    np.testing.assert_allclose(
        gap.line(track.values[gap.edges]), np.interp(times, known, values[known]), atol=5e-3
    )
    means = mean_of(track.residual_sums, *track.window(gap.edges, np.full((1, 1), width)))
    for side, way in enumerate((-1, 1)):
        for time in times[::17]:
            away = way * (known - gap.times[side, time])
            assert means[side, time] == pytest.approx(
                (values - track.usual)[known[(away >= 0) & (away < width)]].mean(), abs=1e-5
            )


@given(st.integers(0, 1000), st.integers(1, 30), st.integers(1, 30))
def test_a_pretended_gap_gives_the_regression_what_a_real_one_would(seed, before, after):
    def regressors(hide, margins):
        own, other = (random_track(seed + offset, hide=hide)[0] for offset in (0, 1))
        texture = make_texture(own, *np.ones((2, 200), np.float32))
        features = describe(own, texture, [Covariate(other, np.float32(0.7))], np.array([100]), margins, 24)
        # Surprises and restlessness are relative to the whole channel, which the gap changes a little.
        return np.delete(features.regressors, [8, 9, 10, 11, 20], axis=0)

    real = regressors(slice(101 - before, 100 + after), np.zeros((2, 1, 1), int))
    np.testing.assert_allclose(regressors(slice(0), np.tile([[before], [after]], (2, 1, 1))), real, atol=1e-4)


def test_examples_hide_their_reading_and_weigh_all_readings_alike():
    track, values, mask = random_track(0, rows=900, density=0.8)
    examples = draw_examples(np.array(5), [track], 1000 * STRETCHES, 24)
    assert mask[examples.times].all()
    assert (examples.margins >= 1).all()
    np.testing.assert_array_equal(examples.truth, values[examples.times])
    weights = np.bincount(examples.times, examples.weights)[mask]
    np.testing.assert_allclose(weights, len(examples.times) / mask.sum(), rtol=0.2)
    first, *others = map(set, examples.times.reshape(FOLDS, -1))
    assert not first & set().union(*others)


def test_a_day_does_not_inform_its_own_usual_value(table):
    grid, mask = usual_day.make_grid(table.calendar), table.mask[:, 0]
    values = mask * (table.values[:, 0] - 800) / 400
    habit, (before, _) = usual_day.fit_habit(usual_day.to_bins(values, mask, grid), grid)
    day = table.calendar.day == 9
    after, _ = usual_day.usual_values(habit, usual_day.to_bins(values + 3 * day * mask, mask, grid), grid)
    far_from_midnight = day & (abs(table.calendar.slot - 12) < 6)
    np.testing.assert_allclose(after[far_from_midnight], before[far_from_midnight], atol=1e-3)
    assert (after - before)[table.calendar.day == 10].mean() > 0.05


def test_a_cadence_that_does_not_divide_into_bins():
    calendar = Calendar.regular(5 * 1000, 1000, start=777)
    values = np.sin(2 * np.pi * calendar.slot / 1000).astype(np.float32)
    grid = usual_day.make_grid(calendar)
    _, (usual, _) = usual_day.fit_habit(usual_day.to_bins(values, np.ones(5000, bool), grid), grid)
    np.testing.assert_allclose(usual, values, atol=0.06)


def test_the_pooled_estimate_is_a_regression_on_the_other_channels():
    rng = np.random.default_rng(0)
    table = (rng.normal(size=(5, 5)) @ rng.normal(size=(5, 400))).astype(np.float32)
    mask = rng.random(table.shape) < 0.8
    weights = low_rank._regress(table, mask, np.eye(5, dtype=np.float32), 0, 24)
    for channel, rows in enumerate(mask):
        others = np.arange(5) != channel
        expected = np.linalg.lstsq(table[others][:, rows].T, table[channel, rows])[0]
        np.testing.assert_allclose(weights[channel], np.insert(expected, channel, 0), atol=0.03, rtol=0.01)


def test_the_ridge_is_the_gaussian_posterior_mean():
    rng = np.random.default_rng(0)
    rows, prior, freedom = rng.normal(size=(30, 5)), rng.normal(size=4), rng.uniform(0.1, 1, 4)
    design, target = rows[:, :-1], rows[:, -1]
    noise = np.mean((target - design @ prior) ** 2) ** 0.5
    stacked = np.vstack([design / noise, np.diag(1 / freedom)]), np.append(target / noise, prior / freedom)
    found = regression._ridge(rows.T @ rows / 30, np.array(30.0), prior, freedom)
    np.testing.assert_allclose(found, np.linalg.lstsq(*stacked)[0], atol=1e-3)


@pytest.mark.parametrize("share", [0.5, 0.9])
def test_conformal_quantiles_by_depth(share):
    rng = np.random.default_rng(0)
    deep = np.arange(20_000) % 2 == 1
    scores = rng.exponential(1 + 4 * deep)
    found = calibration.conformal_quantile(scores, np.array([~deep, deep, deep & False], float), share)
    np.testing.assert_allclose(
        found, [np.quantile(part, share) for part in (scores[~deep], scores[deep], scores)], rtol=0.01
    )


def test_a_correction_that_is_noise_gets_little_trust():
    error, noise = np.random.default_rng(0).normal(size=(2, 1, 100 * STRETCHES))
    weights = np.ones((1, 1, error.size))
    assert calibration.fit_trust(noise, error, weights) < 0.05
    assert calibration.fit_trust(0.5 * error, error, weights) == 1
