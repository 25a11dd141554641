import jax
import numpy as np
import pytest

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


def test_the_low_rank_stage_pools_a_fleet_of_noisy_meters(make_table):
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
