"""Each stage against a slow, plain version of itself."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from npil_jax.imputer import Calendar, autoregression, calibration, coupling, regression, usual_day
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
        texture = make_texture(own, *np.ones((3, 200), np.float32))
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


def simulate(rows, seed=0):
    """Return three channels from a known autoregression, its weights, and its shocks' covariance."""
    rng, weights = np.random.default_rng(seed), np.array([[0.8, 0, 0], [0.5, 0.3, 0], [0, -0.4, 0.6]])
    mixing = np.array([[0.5, 0, 0], [0.4, 0.2, 0], [0, 0.1, 0.3]])
    values = mixing @ rng.normal(size=(3, rows))
    for time in range(1, rows):
        values[:, time] += weights @ values[:, time - 1]
    return values.astype(np.float32), weights, mixing @ mixing.T


def as_table(values, mask):
    return autoregression.Table(values * mask, mask, 0 * values, np.arange(values.shape[1]) % 24)


@pytest.mark.parametrize("lost", [0, 0.2, 0.7, 1])
def test_the_joint_estimate_is_the_gaussian_conditional_mean(lost):
    rng, rows, lags = np.random.default_rng(1), 60, autoregression.choose_lags(3, 24)
    values, _, covariance = simulate(rows)
    weights, mask = rng.normal(0, 0.1, (len(lags), 3, 3)), rng.random(values.shape) >= lost
    parts = np.zeros((3, 24)), np.hstack(list(weights)), np.linalg.inv(covariance)
    dynamics = autoregression.Dynamics(*(part.astype(np.float32) for part in parts))
    found = autoregression.estimate(dynamics, as_table(values, mask), 24).values

    delays = sum(np.kron(each, np.eye(rows, k=-lag)) for each, lag in zip(weights, lags, strict=True))
    from_shocks, known = np.linalg.inv(np.eye(3 * rows) - delays), mask.ravel()
    joint = from_shocks @ np.kron(covariance, np.eye(rows)) @ from_shocks.T
    expected = joint[:, known] @ np.linalg.solve(joint[known][:, known], values[mask])
    np.testing.assert_allclose(found.ravel(), expected, atol=0.02)


def test_the_autoregression_is_found_from_a_table_with_gaps():
    values, weights, covariance = simulate(6000)
    mask = np.random.default_rng(1).random(values.shape) > 0.3
    dynamics, _ = autoregression.fit(np.array(0), as_table(values, mask), 24, steps=100)
    np.testing.assert_allclose(dynamics.weights, np.pad(weights, ((0, 0), (0, 15))), atol=0.12)
    np.testing.assert_allclose(np.linalg.inv(dynamics.precision), covariance, atol=0.015)


@pytest.mark.parametrize("rows", [2000, coupling.MAX_ROWS + 5000])
def test_an_example_judges_the_autoregression_only_if_it_was_blind_to_the_reading(rows):
    rng = np.random.default_rng(0)
    values, mask = rng.normal(size=(2, rows)).astype(np.float32), rng.random((2, rows)) > 0.1
    table = as_table(values, mask)
    tracks = [make_track(*each) for each in zip(table.values, mask, table.usual, strict=True)]
    _, copies = coupling.fit_copies(np.array(0), table, 24)
    drawn = draw_examples(np.array(5), tracks, 400 * STRETCHES, 24)
    examples, trial = coupling.try_examples(copies, drawn, np.arange(2))
    tried = trial.weights > 0
    assert 0.07 < tried.mean() < 0.17
    assert (examples.margins[0] >= 1).all()
    # Nothing foretells white noise, so any smaller error would be a leak.
    assert np.mean(trial.error[tried] ** 2) > 0.98 * np.mean(examples.truth[tried] ** 2)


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
