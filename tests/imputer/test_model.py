import jax
import numpy as np
import pytest
from scipy.signal import lfilter

from npil_jax import InputError, imputer

KEY = jax.random.key(0)


def rmse(prediction, table):
    return np.sqrt(
        np.mean(((prediction.estimate - table.values) / table.values.std(axis=0))[~table.mask] ** 2)
    )


def test_readings_stay_and_gaps_get_honest_intervals(table, model):
    estimate, lower, upper = prediction = imputer.predict(model, *table)
    for band in prediction:
        assert band.dtype == np.float32
        np.testing.assert_array_equal(band[table.mask], table.values[table.mask])
    assert ((lower >= 0) & (lower <= estimate) & (estimate <= upper)).all()
    assert rmse(prediction, table) < 0.15
    assert 0.83 < ((lower <= table.values) & (table.values <= upper))[~table.mask].mean() < 0.97


@pytest.mark.parametrize("junk", [np.nan, np.inf, 1e30])
def test_values_outside_the_mask_are_never_read(table, model, junk):
    spoiled = table._replace(values=np.where(table.mask, table.values, np.float32(junk)))
    np.testing.assert_array_equal(
        imputer.predict(imputer.fit(KEY, *spoiled), *spoiled), imputer.predict(model, *table)
    )


def test_units_do_not_matter(table, model):
    scaled = table._replace(values=table.values / 1024)
    prediction = imputer.predict(imputer.fit(KEY, *scaled), *scaled)
    np.testing.assert_allclose(np.multiply(prediction, 1024), imputer.predict(model, *table), rtol=1e-3)


@pytest.mark.parametrize(("weekday", "morning"), [(2, 600), (5, 1600)])
def test_a_later_day_without_readings_gets_the_remembered_habit(make_table, model, weekday, morning):
    later = make_table(days=1, start=24 * (70 + weekday), seed=1)
    estimate = imputer.predict(model, later.values, later.mask & False, later.calendar).estimate[:, 0]
    assert estimate[19] == pytest.approx(1600, abs=200)
    assert estimate[9] == pytest.approx(morning, abs=200)


def test_later_days_need_no_new_fit(make_table, table, model):
    later = make_table(days=7, start=24 * 21, seed=1)
    assert rmse(imputer.predict(model, *later), later) < 1.4 * rmse(imputer.predict(model, *table), table)


def test_the_autoregression_pools_a_fleet_of_noisy_meters(make_table):
    fleet = make_table(channels=24)
    noise = np.random.default_rng(1).normal(0, 100, fleet.values.shape).astype(np.float32)
    fleet = fleet._replace(values=fleet.values / np.arange(1, 25, dtype=np.float32) + noise)
    pooled, paired, alone = (
        rmse(
            imputer.predict(imputer.fit(KEY, *fleet, stages=imputer.Stages(network=False, **off)), *fleet),
            fleet,
        )
        for off in ({}, {"low_rank": False}, {"low_rank": False, "partners": False})
    )
    assert pooled < 0.97 * paired < 0.97 * alone


def coupled_table(lose):
    """Return five feeders that share a little, their total, and a meter that has nothing to do with them."""
    rng, rows = np.random.default_rng(0), 24 * 42
    wander = lfilter([1], [1, -0.9], rng.normal(size=(rows, 7)), axis=0)
    feeders = 20 + wander[:, :5] + 0.5 * wander[:, 5:6]
    values = np.column_stack([feeders, feeders.sum(axis=1), 20 + wander[:, 6]]).astype(np.float32)
    return values, ~lose(rng, rows), imputer.Calendar.regular(rows, 24)


def errors_with_and_without_the_autoregression(values, mask, calendar):
    for stages in (imputer.Stages(), imputer.Stages(low_rank=False)):
        model = imputer.fit(KEY, values, mask, calendar, stages=stages)
        estimate, lower, upper = imputer.predict(model, values, mask, calendar)
        assert 0.82 < ((lower <= values) & (values <= upper))[~mask].mean() < 0.98
        yield np.sqrt(((estimate - values) ** 2).sum(axis=0) / (~mask).sum(axis=0))


def test_a_channel_that_is_down_follows_all_its_relatives_and_no_strangers():
    def in_turn(rng, rows):
        return np.repeat(rng.permutation(rows // 12)[:, None] % 14 == np.arange(7), 12, axis=0)

    joint, apart = errors_with_and_without_the_autoregression(*coupled_table(in_turn))
    assert (joint[:6] < 0.25 * apart[:6]).all()
    assert joint[6] < 1.05 * apart[6]


def test_relatives_that_are_down_too_do_no_harm():
    def together(rng, rows):
        return np.repeat(np.tile(rng.random((rows // 6, 1)) < 0.15, 7), 6, axis=0)

    joint, apart = errors_with_and_without_the_autoregression(*coupled_table(together))
    assert np.mean(joint / apart) < 1.03


def line_error(values, mask, scored):
    times = np.arange(len(values))
    line = np.column_stack([np.interp(times, times[m], v[m]) for v, m in zip(values.T, mask.T, strict=True)])
    return np.sqrt(np.mean((line - values)[scored] ** 2))


@pytest.mark.parametrize("days", [2, 7])
@pytest.mark.parametrize("share", [0.6, 0.3, 0.05, 0.001])
def test_later_days_at_a_share_of_the_load_still_beat_a_straight_line(make_table, model, share, days):
    values, mask, calendar = make_table(days=days, start=24 * 21, seed=1)
    values = values * np.float32(share)
    estimate, lower, upper = imputer.predict(model, values, mask, calendar)
    assert np.sqrt(np.mean((estimate - values)[~mask] ** 2)) < 0.8 * line_error(values, mask, ~mask)
    assert ((lower <= values) & (values <= upper))[~mask].mean() > 0.8


def test_a_load_that_falls_within_a_table_does_no_worse_than_a_straight_line(make_table, model):
    values, mask, calendar = make_table(days=28, seed=1)
    values[24 * 21 :] /= 20
    mask[-24:] = mask[24 * 24 : 24 * 25] = False
    scored = ~mask & (calendar.day > 21)[:, None]
    errors = (imputer.predict(model, values, mask, calendar).estimate - values)[scored]
    assert np.sqrt(np.mean(errors**2)) < 1.01 * line_error(values, mask, scored)


def test_the_readings_of_one_night_are_not_taken_for_a_fall(make_table, model):
    values, _, calendar = make_table(days=1, start=24 * 21, seed=1)
    night = np.tile(calendar.slot[:, None] < 6, 4)
    assert imputer.predict(model, values, night, calendar).estimate[19, 0] == pytest.approx(1600, abs=250)


def test_empty_and_constant_channels(table):
    values, mask = table.values.copy(), table.mask.copy()
    values[:, 1], mask[:, 2] = 230, False
    prediction = np.array(
        imputer.predict(imputer.fit(KEY, values, mask, table.calendar), values, mask, table.calendar)
    )
    np.testing.assert_allclose(prediction[..., 1], 230, rtol=1e-5)
    assert np.isnan(prediction[..., 2]).all()
    assert np.isfinite(prediction[..., [0, 3]]).all()


def test_only_the_cells_asked_for_are_estimated(table, model):
    where = np.broadcast_to(np.arange(len(table.values))[:, None] < 100, table.values.shape)
    some, everything = (
        imputer.predict(model, *table, where=where).estimate,
        imputer.predict(model, *table).estimate,
    )
    np.testing.assert_allclose(some, np.where(where | table.mask, everything, np.nan), rtol=1e-5)


@pytest.mark.parametrize(
    ("spoil", "cause"),
    [
        (lambda v, m, c: (v[:, 0], m[:, 0], c), r"\(time, channel\)"),
        (lambda v, m, c: (v, m[:, :1], c), "mask must be"),
        (lambda v, m, c: (v, m.astype(float), c), "boolean"),
        (lambda v, m, c: (v[1:], m[1:], c), "calendar has 504 rows"),
        (lambda v, m, c: (v[:, :3], m[:, :3], c), "fitted to 4 channel"),
        (lambda v, m, c: (v, m, imputer.Calendar.regular(len(v), 48)), "24 rows a day"),
        (lambda v, m, c: (v, m, imputer.Calendar.regular(len(v), 24.0)), "whole number of rows"),
        (lambda v, m, c: (v, m, imputer.Calendar.regular(len(v), 24, start=0.5)), "arrays of integers"),
        (lambda v, m, c: (v, m, imputer.Calendar(slot=c.slot - 1, day=c.day, slots=24)), "from 0 to 23"),
        (lambda v, m, c: (v, m, imputer.Calendar(slot=c.slot, day=2 * c.day, slots=24)), "skips days"),
        (lambda v, m, c: (v.tolist(), m, c), "NumPy or JAX arrays"),
    ],
)
def test_a_table_that_does_not_fit_is_refused(table, model, spoil, cause):
    with pytest.raises(InputError, match=cause):
        imputer.predict(model, *spoil(*table))


def test_the_coverage_is_a_share(table):
    with pytest.raises(InputError, match="between 0 and 1"):
        imputer.fit(KEY, *table, coverage=90)


@pytest.mark.parametrize("standby", [0, 0.01])
def test_a_channel_that_was_off_in_the_fit_stays_sane_once_used(make_table, table, standby):
    model = imputer.fit(KEY, table.values * np.float32([standby, 1, 1, 1]), *table[1:])
    later = make_table(days=7, start=24 * 21, seed=1)
    estimate, lower, upper = np.array(imputer.predict(model, *later))[:, ~later.mask[:, 0], 0]
    truth = later.values[~later.mask[:, 0], 0]
    assert np.sqrt(np.mean((estimate - truth) ** 2)) < 1.1 * later.values[:, 0].std()
    assert ((lower <= truth) & (truth <= upper)).mean() > 0.85
