import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from npil_jax import recover
from npil_jax.meters.channels import Column
from npil_jax.meters.history import History, find_history
from npil_jax.recovery.filling.registers import accumulate, to_load

GAP = slice(5 * 48, 6 * 48)


def fill(register, gap=GAP, **options):
    gappy = register.rename("total")
    gappy.iloc[gap] = np.nan
    return recover(gappy, kinds={"total": "register"}, **options)


@pytest.fixture
def used(make_home):
    """Running kWh from 0."""
    return make_home()["power"].cumsum() / 2000


def test_a_gap_rises_with_the_load_to_the_next_reading(used):
    register = used + 5000
    result, straight = fill(register), fill(register, method="linear")
    assert result.frame.is_monotonic_increasing
    assert result.frame.iloc[GAP.stop] == register.iloc[GAP.stop]
    np.testing.assert_allclose(np.diff(straight.frame.iloc[GAP], 2), 0, atol=1e-9)
    assert (result.frame - register).abs().max() < 0.4 * (straight.frame - register).abs().max()
    assert result.frame.diff().iloc[GAP].idxmax().hour in (18, 19)
    assert result.lower.iloc[GAP].min() >= register.iloc[GAP.start - 1]
    assert result.upper.iloc[GAP].max() <= register.iloc[GAP.stop]


def test_a_power_channel_shapes_the_register(make_home, used):
    table = make_home().assign(total=used)
    table.iloc[GAP, 2] = np.nan
    table.attrs["kinds"] = {"total": "register"}
    steps = recover(table).frame["total"].diff().iloc[GAP]
    assert (steps - used.diff().iloc[GAP]).abs().mean() < 0.3 * (fill(used).frame - used).diff().iloc[
        GAP
    ].abs().mean()


@pytest.mark.filterwarnings("ignore:.*no readings in")
def test_gaps_at_the_ends_go_on_counting(used):
    register = used + 100
    for gap in (slice(0, 48), slice(-48, None)):
        filled = fill(register, gap).frame
        assert filled.is_monotonic_increasing
        assert (filled - register).abs().max() < 0.3 * used.iloc[48]


@pytest.mark.parametrize("dial", [100_000, 2**16])
def test_a_rollover_inside_a_gap(used, dial):
    register = (used - used.iloc[GAP.start + 30] + dial) % dial
    filled = fill(register).frame
    assert filled.between(0, dial, inclusive="left").all()
    assert (filled.diff() < 0).sum() == 1
    assert (filled.diff() % dial).sum() == pytest.approx(used.iloc[-1] - used.iloc[0])


def test_a_reset_near_a_round_number_is_no_rollover_for_lying_in_a_long_gap(used):
    register = (used + 99_500).where(np.arange(len(used)) < 400, used - used.iloc[399])
    assert fill(register, slice(150, 500)).totals().frame.item() == pytest.approx(np.ptp(used), rel=0.1)


def test_a_reset_inside_a_gap(used):
    moment = GAP.start + 36
    register = (used + 4321).where(np.arange(len(used)) < moment, used - used.iloc[moment - 1])
    steps = fill(register).frame.diff()
    (fall,) = np.flatnonzero(steps < 0)
    assert abs(fall - moment) <= 3
    assert steps.max() < 1.5


@pytest.mark.parametrize("spoiled", [slice(100, 101), slice(100, 104), slice(100, None)])
def test_glitches_and_resets_are_not_consumption(used, spoiled):
    register = used.to_numpy() + 5000
    register[spoiled] = 0 if spoiled.stop else register[spoiled] - register[100]
    load = to_load(register, find_history(Column("total", register, "register", 48), used.index))
    assert 0 <= np.nanmin(load) <= np.nanmax(load) <= used.diff().max() + 1e-9


def test_a_register_that_is_seldom_read(used):
    seldom = np.flatnonzero(np.arange(len(used)) % 3 > 0)
    result = fill(used, seldom)
    assert result.frame.is_monotonic_increasing
    assert (result.frame - used).abs().max() < 0.6
    assert result.errors["readings"].sum() > 0


def test_a_register_with_one_reading_stays_there():
    register = pd.Series([np.nan, 7.0, np.nan], pd.date_range("2024", periods=3, freq="h"))
    assert fill(register, []).frame.tolist() == [7.0] * 3


@given(st.integers(0, 10_000), st.sampled_from([0.0, 1e-9, 1.0, 1e6]))
@pytest.mark.filterwarnings("error")
def test_whatever_the_load_a_rising_register_never_falls(seed, size):
    rng = np.random.default_rng(seed)
    register = np.cumsum(rng.integers(0, 3, 60) * (rng.random(60) < 0.5)) * 0.1
    gappy = np.where(rng.random(60) < 0.7, np.nan, register)
    gappy[30] = register[30]
    load = size * rng.normal(size=60)
    estimate, lower, upper = accumulate(gappy, np.stack([load, load - size, load + size]), History(), 24)
    assert (np.diff(estimate) >= 0).all()
    assert np.array_equal(estimate[~np.isnan(gappy)], gappy[~np.isnan(gappy)])
    assert ((lower >= 0) & (lower <= estimate) & (estimate <= upper)).all()


@pytest.mark.parametrize("gap", [(276, 316), (264, 313), (260, 410), (0, 70), (620, 672), (270, 288)])
@pytest.mark.parametrize("hour", [0, 6])
@pytest.mark.filterwarnings("error", "ignore:.*no readings in")
def test_a_counter_that_restarts_every_day(make_home, gap, hour):
    steps = make_home(start=f"2024-03-22 {hour}:00", tz="Europe/Paris")["power"] / 2000
    today = steps.groupby((steps.index.tz_localize(None) - pd.Timedelta(hours=hour)).date).cumsum()
    result = fill(today, slice(*gap))
    assert (result.frame.diff() < 0).equals(today.diff() < 0)
    assert (result.frame - today).abs().max() < 0.2 * today.max()
    assert ((result.lower <= today) & (today <= result.upper))[result.estimated].mean() > 0.85
    assert (result.upper > result.lower)[result.estimated].all()


@pytest.mark.parametrize("period", ["W", "M"])
def test_a_counter_that_restarts_every_week_or_month(make_home, period):
    steps = make_home(days=130, cadence="2h")["power"] / 500
    counter = steps.groupby(steps.index.to_period(period)).cumsum()
    filled = fill(counter, counter.index.slice_indexer("2024-03-30", "2024-04-09")).frame
    assert (filled.diff() < 0).equals(counter.diff() < 0)


@pytest.mark.parametrize("false", [0, 4900, 65535])
@pytest.mark.parametrize("row", [GAP.start - 1, GAP.stop])
@pytest.mark.filterwarnings("error", "ignore:1 reading")
def test_a_false_reading_beside_a_gap_is_kept_but_not_followed(used, false, row):
    register = used + 5000
    register.iloc[row] = false
    filled = fill(register).frame
    assert filled.iloc[row] == false
    assert (filled - 5000 - used).iloc[GAP].abs().max() < 1.5


@pytest.mark.parametrize("shift", [-4000, -20, 40_000])
def test_a_new_meter_leaves_the_interval_open(used, shift, recwarn):
    register = used + 5000 + shift * (np.arange(len(used)) > GAP.start + 20)
    result = fill(register)
    assert ((result.lower <= register) & (register <= result.upper)).iloc[GAP].mean() > 0.55
    assert (result.upper - result.lower).iloc[GAP].min() > abs(shift) / 2
    assert any("replaced" in str(each.message) for each in recwarn) == (abs(shift) > 100)


@pytest.mark.filterwarnings("error")
def test_kinds_are_named_as_for_read_and_missed_with_a_warning(used):
    table = used.to_frame("Total")
    table.iloc[GAP] = np.nan
    expected = recover(table, kinds={"Total": "register"}).frame
    for kinds in ("register", {"total": "register"}, {"tot*": "register"}):
        assert recover(table, kinds=kinds).frame.equals(expected)
    assert not recover(table, kinds="level").frame.equals(expected)
    with pytest.warns(UserWarning, match="'Total' looks like a running total"):
        recover(table)


@pytest.mark.parametrize("every", [12, 48])
@pytest.mark.parametrize("is_solar", [False, True])
def test_the_interval_is_wide_where_no_reading_shows_the_shape(used, every, is_solar):
    if is_solar:
        used = (used.diff().fillna(0) * used.index.hour.isin(range(8, 16))).cumsum()
    register, rows = used + 1000, np.arange(len(used))
    outage = (rows > 5 * 48) & (rows < 9 * 48)
    unread = (rows % every != 2) | outage
    result = fill(register, np.flatnonzero(unread))
    inside = (result.lower <= register) & (register <= result.upper)
    assert inside[unread].mean() > 0.95
    assert inside[outage].mean() > 0.85
    read, ordinary = register.mask(unread), slice(2, 4 * 48)
    assert result.lower.iloc[ordinary].tolist() == read.ffill().iloc[ordinary].tolist()
    assert result.upper.iloc[ordinary].tolist() == read.bfill().iloc[ordinary].tolist()
    # So few readings leave the width to chance: from half of the rise to nearly all of it.
    results = [result, *(fill(register, np.flatnonzero(unread), seed=seed) for seed in range(1, 16))]
    assert np.mean([(each.upper - each.lower)[outage] for each in results]) < 0.7 * np.ptp(register[outage])


def test_totals_between_daily_readings_hold_the_truth(used):
    totals = fill(used, np.flatnonzero(np.arange(len(used)) % 48 > 0)).totals("3h")
    rises = used.iloc[::6].diff().to_numpy()[1:]
    lower, upper = (bound.to_numpy()[: len(rises)] for bound in (totals.lower, totals.upper))
    assert ((lower <= rises) & (rises <= upper)).mean() > 0.85


@pytest.mark.filterwarnings("error")
def test_an_appliance_or_a_meter_that_runs_backwards_is_no_new_meter(used):
    steps = used.diff().fillna(0)
    for load in (steps.where(steps > steps.quantile(0.99), 0), steps - 0.9 * steps.median()):
        fill(5000 + load.cumsum(), slice(300, 303), method="linear")


@pytest.mark.filterwarnings("ignore:.*no readings in")
@pytest.mark.parametrize("read", [[0, 5], [0, 200], range(0, 40, 2)])
def test_a_few_readings_give_no_range_for_the_weeks_after_them(used, read):
    result = fill(used, np.setdiff1d(np.arange(len(used)), read), method="linear")
    assert result.totals().upper.isna().all() and "unknown" in result.summary()


def test_the_summary_and_the_totals_agree_on_a_register_that_is_read_daily(used):
    result = fill(used, np.flatnonzero(np.arange(len(used)) % 48 != 20), method="linear")
    totals, (amount,) = result.totals(), result._amounts.channels
    assert totals.lower.item() < used.iloc[-1] - used.iloc[0] < totals.upper.item()
    assert amount.measured + amount.upper == pytest.approx(totals.upper.item())
