"""Registers whose meter was replaced. The oracle is the running total of the load that was really used."""

import numpy as np
import pandas as pd
import pytest

import npil_jax
from npil_jax.recovery.filling import windows

ROWS = np.arange(14 * 48)
REPLACED = ROWS >= 300
GAP = (ROWS >= 285) & (ROWS < 320)
LEFT_OUT = "totals leave the jump out"

pytestmark = pytest.mark.filterwarnings("ignore:.*are suspect", "ignore:.*seems to have been replaced")


def recover(register, **options):
    return npil_jax.recover(register, **{"kinds": "register", "method": "linear", **options})


def daily_rises(register):
    return np.diff(register.iloc[[*ROWS[::48], -1]])


@pytest.fixture
def true(make_home):
    return (5000 + make_home()["power"].cumsum() / 2000).rename("total")


@pytest.mark.parametrize("shift", [-9000, -4000, -1500, -100, 100, 40_000])
def test_a_jump_between_two_readings_is_left_out(true, shift):
    register = true + shift * REPLACED
    with pytest.warns(UserWarning, match=f"first at {true.index[300]}.*{LEFT_OUT}"):
        result = recover(register)
    assert result.frame.equals(register)
    np.testing.assert_allclose(result.totals("1D").frame, daily_rises(true), atol=0.3)


@pytest.mark.parametrize(("shift", "method"), [(-4000, "linear"), (-1500, "linear"), (40_000, "auto")])
def test_a_gap_with_a_jump_is_counted_from_both_meters(true, shift, method):
    result = recover((true + shift * REPLACED).mask(GAP), method=method)
    for filled in (result.frame, *result.sample(3)):
        assert np.minimum(abs(filled - true), abs(filled - true - shift)).max() < 3
        assert (~filled.diff().dropna().between(0, 2)).sum() == 1
    assert (true + shift * REPLACED).between(result.lower, result.upper).all()
    totals, (amount,) = result.totals(), result._amounts.channels
    rise, hidden = np.ptp(true), true.iloc[320] - true.iloc[284]
    assert rise - 4 < totals.lower.item() < totals.upper.item() < rise + 4
    assert amount.measured == pytest.approx(rise - hidden)
    assert amount.measured + amount.added == pytest.approx(totals.frame.item())


@pytest.mark.parametrize("habit", ["is replaced", "is replaced twice", "rolls over"])
def test_the_ranges_of_a_register_that_is_read_daily_leave_its_breaks_out(true, habit):
    register = {
        "is replaced": true + 40_000 * REPLACED,
        "is replaced twice": true + 40_000 * REPLACED - 44_500 * (ROWS > 500),
        "rolls over": (true - true.iloc[300]) % 100_000,
    }[habit]
    totals = recover(register.where((ROWS % 48 == 20) | (ROWS == 0) | (ROWS[-1] == ROWS))).totals("1D")
    assert ((totals.lower <= daily_rises(true)) & (daily_rises(true) <= totals.upper)).all()
    assert totals.upper.max() < 3 * daily_rises(true).max()


@pytest.mark.parametrize("between", ["zeros", "estimates"])
def test_what_a_logger_wrote_between_two_meters_is_no_consumption(true, between):
    gappy = (true + 40_000 * REPLACED).mask(GAP).to_frame()
    table = gappy.fillna(0) if between == "zeros" else gappy.interpolate().assign(total_estimated=GAP)
    assert recover(table).totals().frame["total"].item() == pytest.approx(np.ptp(true), abs=4)


@pytest.mark.parametrize("habit", ["is replaced", "is reset", "restarts daily", "rolls over"])
def test_an_empty_gap_has_a_known_rise_only_if_the_count_went_on(true, habit):
    register = {
        "is replaced": true + 40_000 * REPLACED,
        "is reset": true - true.iloc[299] * REPLACED,
        "restarts daily": true.diff().fillna(0).groupby(true.index.date).cumsum(),
        "rolls over": (true - true.iloc[300]) % 100_000,
    }[habit]
    totals = recover(register.mask(GAP), max_gap="1h").totals("1W")
    assert totals.frame.isna().tolist() == [habit != "rolls over", False]


def test_a_jump_is_not_spread_over_the_gap_by_interval_energy(true):
    table = pd.DataFrame({"used": true.diff().bfill(), "total": (true + 40_000 * REPLACED).mask(GAP)})
    result = recover(table, kinds={"used": "energy", "total": "register"})
    assert (result.frame["total"].diff() > 2).sum() == 1
    assert result.totals().frame["total"].item() == pytest.approx(np.ptp(true), abs=4)


def test_a_later_window_knows_where_the_jump_is(true, monkeypatch):
    monkeypatch.setattr(windows, "plan", lambda *_: [slice(0, 250), slice(200, len(ROWS))])
    result = recover((true + 40_000 * REPLACED).mask((ROWS > 300) & (ROWS < 310)))
    assert (result.frame - true - 40_000 * REPLACED).abs().max() < 1
    assert result.errors["linear_rmse"].max() < 1


@pytest.mark.filterwarnings("ignore:.*may be consumption")
@pytest.mark.parametrize("repair", [False, True])
@pytest.mark.parametrize("shape", ["stuck", "stuck until a gap", "in two parts", "ahead of time"])
def test_a_catch_up_keeps_its_energy(true, shape, repair):
    unread = true.mask((ROWS > 100) & (ROWS < 300))
    register = unread.bfill() if shape == "ahead of time" else unread.ffill()
    if shape == "stuck until a gap":
        register.iloc[298:302] = np.nan
    elif shape == "in two parts":
        register.iloc[299] = true.iloc[200]
    assert recover(register, repair=repair).totals().frame.item() == pytest.approx(np.ptp(true))


@pytest.mark.filterwarnings("ignore:.*may be consumption")
@pytest.mark.parametrize(
    ("name", "rows", "size"),
    [("car", [300, 301], 3.5), ("kettle", ROWS[50::120], 0.2), ("oven kWh", [300], 2)],
)
def test_an_appliance_that_seldom_runs_keeps_its_energy(true, name, rows, size):
    register = pd.Series(0.0005 + size * np.isin(ROWS, rows), true.index, name=name).cumsum()
    assert recover(register).totals().frame.item() == pytest.approx(np.ptp(register))


def test_a_rise_that_may_be_consumption_is_kept_with_a_warning(true):
    register = true.mask((ROWS > 100) & ~REPLACED).ffill() + 300 * REPLACED
    with pytest.warns(UserWarning, match="totals include it"):
        assert recover(register).totals().frame.item() == pytest.approx(np.ptp(true) + 300)


def test_a_false_zero_is_no_reset_in_a_table_without_gaps(true):
    assert recover(true.mask(ROWS == 300, 0)).totals().frame.item() == pytest.approx(np.ptp(true))


@pytest.mark.parametrize("habit", ["is replaced", "is reset", "rolls over"])
def test_the_errors_are_those_of_gaps_in_which_a_register_counts(true, habit, monkeypatch):
    hidden = np.array([GAP | np.roll(GAP, 96)])
    monkeypatch.setattr(windows.holdout, "hide", lambda *_: (hidden, hidden))
    register = {
        "is replaced": true + 40_000 * REPLACED,
        "is reset": true - true.iloc[289] * (ROWS >= 290),
        "rolls over": (true - true.iloc[300]) % 100_000,
    }[habit]
    (errors,) = recover(register.mask(np.roll(GAP, -96))).errors.itertuples()
    assert errors.gaps == 1 and max(errors.rmse, errors.linear_rmse) < 3
