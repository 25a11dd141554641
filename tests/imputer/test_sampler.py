"""The sampler on synthetic channels. Most tests run it on NumPy arrays, which needs no compiling."""

import os
import subprocess
import sys

import jax
import numpy as np
import pytest
import scipy.signal
from hypothesis import given, settings
from hypothesis import strategies as st

from npil_jax import InputError
from npil_jax.core.compiling import jit_in_haste
from npil_jax.imputer import Calendar, Prediction, draws

SLOTS, DAYS = 96, 28
ROWS = SLOTS * DAYS
HOUR = np.arange(ROWS) % SLOTS / 4


def arguments(truth, hidden, slots=SLOTS, estimate=None):
    """The estimate is the mean day, unless one is given."""
    values = np.where(hidden, np.nan, truth).reshape(len(truth), -1)
    day, slot = np.divmod(np.arange(len(values)), slots)
    if estimate is None:
        same = slot == np.arange(slots)[:, None]
        estimate = (same @ np.nan_to_num(values) / np.maximum(same @ (1.0 * ~np.isnan(values)), 1))[slot]
    estimate = estimate.reshape(values.shape)
    return values, ~np.isnan(values), Calendar(slot=slot, day=day, slots=slots), Prediction(*[estimate] * 3)


def sample(truth, hidden, count=10, **more):
    with np.errstate(all="ignore"):
        sampler, rng = draws.prepare(*arguments(truth, hidden, **more)), np.random.default_rng(0)
        return np.array([draws.draw(rng, sampler) for _ in range(count)]).reshape(count, *truth.shape)


def outages(seed=0, length=16, every=110):
    return (np.arange(ROWS) + 40 * seed) % every >= every - length


def switching(rng, rate):
    return np.cumsum(rng.random(ROWS) < rate) % 2


def home(rng):
    return 100 + rng.gamma(2, 30, ROWS) + rng.gamma(3, 200, ROWS) * switching(rng, 0.15) * (HOUR > 6)


def solar(rng):
    return np.maximum(np.sin((HOUR - 6) * np.pi / 12), 0).round(6) * np.repeat(
        rng.uniform(300, 3000, DAYS), SLOTS
    )


def test_draws_switch_as_often_as_the_load_and_their_totals_are_calibrated():
    inside, events = [], np.zeros(2)
    for seed in range(8):
        truth, hidden = home(np.random.default_rng(seed)), outages(seed)
        drawn = sample(truth, hidden, 39)
        gaps = [
            rows for rows in np.split(np.arange(ROWS), np.flatnonzero(np.diff(hidden)) + 1) if hidden[rows[0]]
        ]
        for rows in gaps:
            totals = np.sort(drawn[:, rows].sum(axis=1))
            inside.append(totals[1] <= truth[rows].sum() <= totals[-2])
            events += [(abs(np.diff(each[..., rows])) > 200).sum(axis=-1).mean() for each in (drawn, truth)]
    assert 0.84 < np.mean(inside) < 0.97
    assert 0.85 < events[0] / events[1] < 1.15


def test_draws_average_to_the_estimate():
    truth, hidden = home(np.random.default_rng(0)), outages(length=SLOTS, every=7 * SLOTS + 5)
    usual = arguments(truth, hidden)[3].estimate
    for factor in (0.7, 1.4):
        drawn = sample(truth, hidden, 30, estimate=factor * usual)
        assert drawn[:, hidden].mean() == pytest.approx(factor * usual[hidden].mean(), rel=0.1)


def test_a_smooth_channel_has_no_jump_at_an_edge_or_between_days():
    rng = np.random.default_rng(0)
    truth = 230 + np.convolve(rng.normal(size=ROWS + 59), np.hanning(60), "valid")
    hidden = outages(length=30) | (abs(np.arange(ROWS) - 1500) < 2 * SLOTS)
    line = np.interp(np.arange(ROWS), np.flatnonzero(~hidden), truth[~hidden])
    steps = abs(np.diff(sample(truth, hidden, estimate=line)))
    assert steps[:, np.diff(hidden)].max() < 1.5 * abs(np.diff(truth)).max()
    # Two unrelated stretches would differ by up to four standard deviations.
    assert steps.max() < truth.std()


@pytest.mark.parametrize("together", [True, False])
def test_an_appliance_keeps_its_levels_and_stays_below_the_mains(together):
    rng = np.random.default_rng(0)
    heater = switching(rng, 0.05) * rng.normal(2000, 10, ROWS)
    truth = np.column_stack([heater, heater + home(rng)])
    drawn = sample(truth, np.column_stack([outages(), outages() & together]))
    assert ((drawn[..., 0] == 0) | (abs(drawn[..., 0] - 2000) < 50)).all()
    assert (drawn[..., 0] <= drawn[..., 1]).all()
    assert (drawn[:, outages(), 0] > 0).mean() == pytest.approx(0.5, abs=0.15)


@pytest.mark.parametrize("seeds", [(0, 0, 0), (0, 1, 2), (0, 0.1, 0.2)])
def test_a_total_stays_the_sum_of_its_parts(seeds):
    rng = np.random.default_rng(0)
    parts = np.column_stack([home(rng), home(rng)]) + 500 * rng.random((ROWS, 2))
    truth, hidden = (
        np.column_stack([parts, parts.sum(axis=1)]),
        np.column_stack([outages(seed) for seed in seeds]),
    )
    drawn = sample(truth, hidden)[:, hidden.any(axis=1)]
    assert np.quantile(abs(drawn[..., 2] - drawn[..., :2].sum(axis=-1)), 0.9) < 5


@pytest.mark.parametrize("seed", [0, 0.1, 1])
def test_import_and_export_never_meet_and_panels_sleep_at_night(seed):
    rng = np.random.default_rng(0)
    made = solar(rng)
    net = home(rng) - made
    truth = np.column_stack([np.maximum(net, 0), np.maximum(-net, 0), made, -made])
    drawn = sample(truth, np.column_stack([outages(), outages(seed), outages(), outages(2)]))
    assert not ((drawn[..., 0] > 0) & (drawn[..., 1] > 0)).any()
    assert not drawn[:, made == 0, 2:].any() and drawn[:, outages(), 2].any()


@pytest.mark.parametrize("lost", [(2,), (0, 1), (0, 2), (1, 2), (0, 1, 2)])
@pytest.mark.parametrize("panels", [0.4, 2])
def test_import_less_export_stays_the_net_whichever_are_lost(lost, panels):
    rng = np.random.default_rng(0)
    net = home(rng) - panels * solar(rng)
    net[np.flatnonzero(outages())[0]] = 2 * net.max()
    truth = np.column_stack([np.maximum(net, 0), np.maximum(-net, 0), net])
    bought, sold, drawn_net = sample(truth, outages()[:, None] & np.isin(range(3), lost), 4).T
    assert abs(bought - sold - drawn_net).max() < 0.01 * net.std()
    assert not ((bought > 0) & (sold > 0)).any()


@settings(max_examples=60, deadline=None, derandomize=True)
@given(
    st.integers(1, 200),
    st.integers(1, 3),
    st.sampled_from([1, 2, 24, 48, 1440]),
    st.sampled_from([0.1, 0.5, 0.95]),
    st.integers(0, 1000),
)
def test_any_table_comes_back_whole_with_its_readings(rows, channels, slots, lost, seed):
    rng = np.random.default_rng(seed)
    truth = rng.gamma(1, 10.0 ** rng.integers(-6, 9), (rows, channels)).round(rng.integers(4))
    hidden = np.repeat(rng.random((rows, channels)) < lost, rng.integers(1, 30), axis=0)[:rows]
    (drawn,) = sample(truth, hidden, 1, slots=slots)
    np.testing.assert_array_equal(drawn[~hidden], truth[~hidden])
    alive = ~hidden.all(axis=0)
    assert np.isnan(drawn[:, ~alive]).all()
    assert ((drawn >= 0) & (drawn <= truth.max(axis=0) * (1 + 1e-9)))[:, alive].all()


def test_jax_draws_as_numpy_does_under_jit_and_vmap():
    rng = np.random.default_rng(0)
    heater = switching(rng, 0.05) * 2000.0
    truth = np.column_stack([heater + home(rng), heater]).astype(np.float32)
    hidden = np.column_stack([outages() | (rng.random(ROWS) < 0.05), outages()])
    hidden[-2 * SLOTS :] = True
    values, mask, calendar, bands = arguments(truth, hidden)
    given = np.where(mask, values, np.float32(-7)), mask, calendar, bands
    many, keys = jax.vmap(draws.sample, (0, None, None, None, None)), jax.random.split(jax.random.key(0), 60)
    traced = jax.jit(many).trace(keys, *given)
    for platform in ("cuda", "tpu"):
        assert "custom_call @lapack" not in traced.lower(lowering_platforms=(platform,)).as_text()
    drawn, expected = np.asarray(jit_in_haste(many, level=0)(keys, *given)), sample(truth, hidden, 60)
    assert (drawn[:, mask] == truth[mask]).all() and set(np.unique(drawn[..., 1])) == {0, 2000}
    for figure, tolerance in (
        (np.mean, 0.04),
        (lambda each: abs(np.diff(each)).mean(), 0.06),
        (lambda each: each.std(axis=0).mean(), 0.06),
    ):
        assert figure(drawn[:, hidden]) == pytest.approx(figure(expected[:, hidden]), rel=tolerance)


def test_the_key_alone_decides_a_draw():
    given = arguments(home(np.random.default_rng(0)), outages())
    first, again, other = (draws.sample(jax.random.key(seed), *given) for seed in (0, 0, 1))
    assert (first == again).all() and (first != other)[outages()].mean() > 0.8


def test_another_tables_prediction_and_a_weight_that_is_no_share_are_refused():
    *table, bands = arguments(np.ones(ROWS), outages())
    with pytest.raises(InputError, match="prediction must be for"):
        draws.sample(jax.random.key(0), *table, Prediction(*(band[:-1] for band in bands)))
    with pytest.raises(InputError, match="from 0 to 1"):
        draws.sample(jax.random.key(0), *table, bands, estimate_weight=50)


@pytest.mark.parametrize("lost", [np.s_[12 * SLOTS : 14 * SLOTS], np.s_[11 * SLOTS + 50 : 15 * SLOTS + 7]])
def test_draws_keep_to_a_tariffs_timetable_even_beside_a_channel_without_one(lost):
    rng, hidden = np.random.default_rng(0), np.zeros((ROWS, 3), bool)
    is_peak = (np.arange(ROWS) // SLOTS % 7 < 5) & (HOUR >= 7) & (HOUR < 23)
    used, gas = home(rng), rng.gamma(2, 2000, ROWS)
    hidden[lost] = True
    drawn = sample(np.column_stack([gas, used * is_peak, used * ~is_peak]), hidden, 20)[:, lost]
    assert not drawn[:, ~is_peak[lost], 1].any() and not drawn[:, is_peak[lost], 2].any()
    assert (drawn[..., 1:].sum(axis=-1) > 0).mean() > 0.97


def test_a_shop_that_is_shut_on_sundays_keeps_its_base_load_there():
    day = np.arange(ROWS) // SLOTS
    is_open = (day % 7 < 6) & (HOUR >= 9) & (HOUR < 18)
    truth = np.random.default_rng(0).gamma(20, 5, ROWS) * np.where(is_open, 10, 1)
    drawn = sample(truth, day == 13, 40, estimate=np.where(is_open, 1000.0, 100.0))[:, day == 13]
    assert (drawn.max(axis=1) < 1.5 * truth[~is_open].max()).mean() > 0.9


def test_an_appliance_that_was_off_by_chance_is_not_taken_to_be_idle():
    truth = 2000.0 * (np.random.default_rng(0).random(ROWS) < 0.3)
    hidden = np.arange(ROWS) // SLOTS % 9 == 4
    assert sample(truth, hidden, 20)[:, hidden].mean() == pytest.approx(600, rel=0.06)


@pytest.mark.parametrize("days", [3, 30])
@pytest.mark.parametrize("wander", [0, 0.08])
def test_a_long_gaps_total_spreads_as_far_as_it_is_off(days, wander):
    """Seasons, which the days around a gap foretell, must not count. A level that wanders must."""
    misses, spreads, day = [], [], np.arange(364)
    for seed in range(40):
        rng = np.random.default_rng(seed)
        level = 0.5 * np.cos(day / 58 + seed) + wander * scipy.signal.lfilter(
            [1], [1, -0.9], rng.normal(size=364)
        )
        truth = np.repeat(np.exp(level), 4) * rng.gamma(20, 1, 4 * 364)
        start = 4 * rng.integers(30, 300)
        hidden = np.isin(np.arange(len(truth)), range(start, start + 4 * days))
        around = truth[start - 4 * days : start + 8 * days][
            ~hidden[start - 4 * days : start + 8 * days]
        ].mean()
        totals = sample(truth, hidden, 12, slots=4, estimate=np.full(len(truth), around))[:, hidden].mean(
            axis=1
        )
        misses.append(truth[hidden].mean() / around - 1)
        spreads.append(totals.var(ddof=1) / around**2)
    assert 0.75 < np.sqrt(np.mean(spreads) / np.mean(np.square(misses))) < 1.7


SHARDED = """
import sys, jax, numpy as np
from npil_jax import imputer
rng = np.random.default_rng(0)
truth, mask = rng.gamma(2, 1, (96, 4)).astype(np.float32), rng.random((96, 4)) > 0.2
mesh = jax.make_mesh([2], ["meters"], axis_types=(jax.sharding.AxisType[sys.argv[1]],))
values, placed = jax.device_put((truth, mask), jax.NamedSharding(mesh, jax.P(None, "meters")))
bands = imputer.Prediction(values, values, values)
drawn = imputer.sample(jax.random.key(0), values, placed, imputer.Calendar.regular(96, 12), bands)
whole = np.asarray(drawn)
shapes = [shard.data.shape for shard in drawn.addressable_shards]
print(shapes, (whole == truth)[mask].all(), (whole > 0).all())
"""


@pytest.mark.parametrize("axis_type", ["Explicit", "Auto"])
def test_a_draw_is_divided_among_devices_as_its_values_are(axis_type):
    environment = os.environ | {"JAX_NUM_CPU_DEVICES": "2", "JAX_PLATFORMS": "cpu"}
    output = subprocess.check_output([sys.executable, "-c", SHARDED, axis_type], env=environment, text=True)
    assert output.strip() == "[(96, 2), (96, 2)] True True"
