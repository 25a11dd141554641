import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from npil_jax import Recovery, recover
from npil_jax.meters.blanks import guess_blanks, zero_blanks
from npil_jax.meters.suspect import list_suspects

pytestmark = pytest.mark.filterwarnings("ignore:.*suspect")


def found(series, kind=None):
    """Return each suspect run as its reason, first row and number of rows."""
    table = series.to_frame()
    table.attrs["kinds"] = {series.name: kind} if kind else {}
    suspect = list_suspects(table)
    return list(
        zip(suspect["reason"], series.index.get_indexer(suspect["start"]), suspect["rows"], strict=True)
    )


def with_catch_up(load, start, stop, written=0.0):
    faulty = load.copy()
    faulty.iloc[stop] = load.iloc[start : stop + 1].sum()
    faulty.iloc[start:stop] = written
    return faulty


@pytest.mark.parametrize(
    "code", [4294967.295, 65535, 65.535, 99999.9, -9999, -32768, -999, -1, 9.9e37, 16777.215]
)
@pytest.mark.parametrize(("rows", "dtype"), [(1, "float64"), (60, "float32")])
def test_an_error_code(home, code, rows, dtype):
    load = home().astype(dtype)
    load.iloc[100 : 100 + rows] = np.dtype(dtype).type(code)
    assert found(load) == [("error code", 100, rows)]


def test_several_codes_an_unknown_one_and_one_that_ends_a_register(home):
    load, register = 1000 * home(), 500 + home().cumsum()
    load.iloc[[5, 50, 90, 91, 92, 93, 94]] = [-1, 2**31 - 1, *[7777777] * 5]
    assert found(load) == [("error code", 5, 1), ("error code", 50, 1), ("error code", 90, 5)]
    register.iloc[-1] = 4294967.295
    assert found(register, "register") == [("error code", len(register) - 1, 1)]


@pytest.mark.parametrize(
    ("name", "scale", "offset", "spike"),
    [
        ("x", 1, 0, 312.7),
        ("x", 1000, 0, 8.1e5),
        ("x", 1, -0.5, -950),
        ("E (Wh)", 9, 0, 4e4),
        ("U (V)", 1, 230, 2400),
    ],
)
def test_a_spike(home, name, scale, offset, spike):
    load = (scale * home() + offset).rename(name)
    load.iloc[[30, 400, 401]] = [spike, 3.1 * spike, 2.3 * spike]
    assert found(load) == [("spike", 30, 1), ("spike", 400, 2)]


@pytest.mark.parametrize(
    ("cadence", "start", "rows"), [("1h", 114, 30), ("15min", 460, 40), ("1min", 1100, 600)]
)
def test_a_stuck_value_even_across_a_gap(home, cadence, start, rows):
    load = home(cadence)
    load.iloc[start : start + rows] = load.iloc[start - 1] = 0.6
    assert found(load) == [("stuck", start, rows)]
    load.iloc[start + 5] = np.nan
    assert found(load) == [("stuck", start, 5), ("stuck", start + 6, rows - 6)]


@pytest.mark.parametrize("written", [0.0, np.nan])
@pytest.mark.parametrize(("cadence", "start", "stop"), [("1h", 100, 148), ("15min", 50, 140), ("1D", 40, 50)])
def test_a_catch_up_is_kept_or_shared_so_that_the_total_stays(home, cadence, start, stop, written):
    truth = home(cadence, days=100 if cadence == "1D" else 14)
    faulty = with_catch_up(truth, start, stop, written)
    assert found(faulty) == [("catch-up", start, stop + 1 - start)]
    with pytest.warns(UserWarning, match="catch-up in 'load'.*--repair"):
        assert recover(faulty, method="linear").frame.equals(faulty.fillna(0))
    result = recover(faulty, method="linear", repair=True)
    assert result.frame.sum() == pytest.approx(truth.sum())
    assert result.frame.min() > 0 and result.frame.max() <= truth.max()
    assert np.flatnonzero(result.estimated).tolist() == list(range(start, stop + 1))
    assert ((result.lower <= result.frame) & (result.frame <= result.upper)).all()


def test_a_catch_up_whose_outage_is_to_stay_empty_loses_no_energy(home):
    faulty = with_catch_up(home(), 100, 148)
    with pytest.warns(UserWarning, match="catch-up is not repaired"):
        assert recover(faulty, method="linear", repair=True, max_gap="6h").frame.equals(faulty)


def test_a_peak_after_blanks_is_no_catch_up_where_blanks_are_everywhere(home):
    faulty = with_catch_up(home("15min", days=28), 1000, 1030, np.nan)
    assert found(faulty) == [("catch-up", 1000, 31)]
    rows = np.arange(len(faulty))
    assert found(faulty.where(rows % 5 == 0)) == []


def test_a_catch_up_of_solar_energy(solar):
    assert found(with_catch_up(solar("1h"), 108, 156), "energy") == [("catch-up", 108, 49)]


@pytest.mark.parametrize("kinds", ["register", None])
@pytest.mark.parametrize(
    ("rows", "value", "reason"),
    [
        ([200], 0, "false reading"),
        ([200, 202, 204], 0, "false reading"),
        ([0, 300, 301, 671], 0, "false reading"),
        ([200], 1.5, "false reading"),
        ([200], 8000, "false reading"),
        (range(200, 248), None, "stuck"),
    ],
)
def test_a_register_is_mended(home, rows, value, reason, kinds):
    truth = 5000 + home().cumsum()
    faulty, rows = truth.copy(), list(rows)
    faulty.iloc[rows] = truth.iloc[rows[0] - 1] if value is None else value
    assert recover(faulty, method="linear", kinds=kinds).frame.equals(faulty)
    result = recover(faulty, method="linear", kinds=kinds, repair=True)
    assert set(result.suspect["reason"]) == {reason}
    assert np.flatnonzero(result.estimated).tolist() == rows
    assert result.frame.is_monotonic_increasing and (result.frame - truth).abs().max() < 4


def test_a_short_gap_inside_a_stuck_run_keeps_its_value_unless_the_run_is_repaired(home):
    load = home()
    load.iloc[200:320] = 0.6
    load.iloc[205:208] = load.iloc[230:310] = np.nan
    kept, repaired = (recover(load, method="linear", repair=repair) for repair in (False, True))
    assert (kept.frame.iloc[205:208] == 0.6).all() and kept.estimated.iloc[205:208].all()
    assert (repaired.frame.iloc[205:208] != 0.6).all()
    assert kept.frame.iloc[230:310].equals(repaired.frame.iloc[230:310])
    # The load may have been anything that the model expects, so the interval holds both.
    assert kept.lower.iloc[205:208].equals(repaired.lower.iloc[205:208].clip(upper=0.6))
    assert kept.upper.iloc[205:208].equals(repaired.upper.iloc[205:208].clip(lower=0.6))


def test_a_gap_inside_a_stuck_register_does_not_make_it_fall(home):
    register = 5000 + home().cumsum()
    register.iloc[200:248] = register.iloc[199]
    register.iloc[220:225] = np.nan
    result = recover(register, method="linear", kinds="register")
    assert result.frame.is_monotonic_increasing and not result.suspect.empty


@pytest.mark.parametrize("cadence", ["1min", "15min", "1h"])
@pytest.mark.parametrize("scale", [1, 1000])
def test_real_loads_are_not_suspect(home, appliance, solar, cadence, scale):
    load = home(cadence, days=14)
    index, hour = load.index, len(load) // (14 * 24)
    away = (index >= "2024-03-15") & (index < "2024-03-21")
    standby = np.random.default_rng(0).choice([0.001, 0.002], len(load))
    charger = appliance(index, 11, 7 * hour, 1, wobble=0)
    innocent = {
        "a kettle": appliance(index, 3, 1, 30),
        "a kettle that is used once": appliance(index, 3, 1, 1) + standby,
        "a kettle in an empty home": appliance(index, 3, 1, 1) + 0.05 * load,
        "a car charger": charger,
        "a home with a charger": load + appliance(index, 22, 2 * hour, 1),
        "a charger at the home's limit": np.maximum(load, charger),
        "a kettle's energy in an empty home": (appliance(index, 3, 1, 1) + 0.3 * load) / hour,
        "a machine that runs now and then": load + appliance(index, 40, 1, 4 if hour > 1 else 0),
        "a holiday": load.mask(away, 0.04),
        "a holiday with the power off": load.mask(away, 0),
        "a power cut": load.mask((index >= "2024-03-15 09:00") & (index < "2024-03-15 19:00"), 0),
        "an idle appliance": 0 * load + 0.003,
        "a rarely used appliance": appliance(index, 2, 2 * hour, 2) + 0.003,
        "a timed night load": 6.0 * pd.Series(index.hour < 7, index),
        "a boiler on for one row a day": 3.0 * pd.Series(np.arange(len(index)) % (24 * hour) == 5, index),
        "a clipped inverter": solar(cadence, days=14).clip(upper=0.8),
        "a net load": load - solar(cadence, days=14).to_numpy(),
        "a coarse meter": load.round(1),
    }
    for name, series in innocent.items():
        series = (scale * series).rename("x")
        assert found(series) == [], name
        assert found((1000 + series.cumsum() / hour).round(3), "register") == [], name


@pytest.mark.parametrize("cadence", ["15min", "1h"])
def test_real_registers_are_not_suspect(home, appliance, solar, cadence):
    used, rows = home(cadence).cumsum(), np.arange(len(home(cadence)))
    dishes = appliance(used.index, 1, 1, 25)
    innocent = {
        "coarse": np.floor(used / 5),
        "rolled over": (used + 99_900) % 100_000,
        "reset": used.where(rows < 300, used - used.iloc[300]),
        "starting at 0": (used - used.iloc[30]).clip(lower=0),
        "today's dishes": dishes.groupby(dishes.index.date).cumsum(),
        "today's sun": solar(cadence).groupby(solar(cadence).index.date).cumsum(),
        "a night tariff": home(cadence).where(used.index.hour < 7, 0).cumsum(),
        "jitter in the last digit": 700 + 0.001 * pd.Series(rows % 7 == 0, used.index),
        "with an outage": used.mask((rows > 100) & (rows < 200)),
    }
    for name, series in innocent.items():
        assert found(series.rename("x"), "register") == [], name


def test_an_inverter_that_draws_a_watt_at_night_has_no_code(solar):
    watts = (1000 * solar("5min")).round()
    assert found(watts.where(watts > 0, -1)) == []


@pytest.mark.parametrize("code", [4294967.295, -9999])
def test_a_code_that_is_kept_is_not_learned_from(home, code):
    load = home()
    load.iloc[300:330] = np.nan
    without = recover(load, method="linear")
    load.iloc[300] = code
    result = recover(load, method="linear")
    for part in ("frame", "lower", "upper"):
        assert getattr(result, part).iloc[300] == code
        assert getattr(result, part).iloc[301:].equals(getattr(without, part).iloc[301:])
    assert not result.estimated.iloc[300] and "error code" in result.summary()
    assert recover(load, method="linear", repair=True).frame.equals(without.frame)


def test_a_result_can_still_be_built_without_suspects(home):
    result = recover(home(), method="linear")
    assert Recovery(*list(vars(result).values())[:8]).suspect.columns.equals(result.suspect.columns)


@settings(max_examples=60)
@given(
    st.lists(
        st.tuples(st.sampled_from([np.nan, 0, -1, 0.5, 65535, 1e30, None]), st.integers(1, 60)), min_size=2
    ),
    st.sampled_from(["1s", "7min", "1h", "2D"]),
    st.sampled_from(["level", "energy", "register"]),
    st.sampled_from(["float32", "float64"]),
)
@pytest.mark.filterwarnings("error")
def test_any_readings_can_be_checked(pieces, cadence, kind, dtype):
    rng = np.random.default_rng(0)
    values = np.concatenate([rng.random(rows) if value is None else [value] * rows for value, rows in pieces])
    index = pd.date_range("2024", periods=len(values), freq=cadence)
    table = pd.DataFrame({"a kW": values, "b": values[::-1]}, index, dtype=dtype)
    times_flagged = np.zeros(len(values))
    for _, start, rows in found(table["a kW"], kind):
        times_flagged[start : start + rows] += 1
    assert times_flagged.max() <= 1
    assert zero_blanks(table, guess_blanks(table, {"a kW": kind}))[0].where(table.notna()).equals(table)
