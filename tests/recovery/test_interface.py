import dataclasses
import subprocess
import sys

import jax
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from npil_jax import InputError, recover


def assert_sound(gappy, result):
    """Check what every recovery promises, for a table that is on its grid already."""
    known = gappy.notna().to_numpy()
    for table in (result.frame, result.lower, result.upper):
        assert table.index.equals(gappy.index)
        assert table.columns.equals(gappy.columns)
        assert table.dtypes.equals(gappy.dtypes)
        assert table.to_numpy()[known].tobytes() == gappy.to_numpy()[known].tobytes()
        assert np.isfinite(table.to_numpy()).all()
    assert result.estimated.equals(gappy.isna())
    assert ((result.lower <= result.frame) & (result.frame <= result.upper)).all(axis=None)
    assert (result.lower.min() >= 0)[gappy.min() >= 0].all()


@pytest.mark.parametrize("method", ["auto", "linear", "npil"])
def test_every_method_keeps_the_readings_and_the_input(make_home, punch, method):
    home = make_home(days=6)
    home["net"] = (home["power"] - 600).astype(np.float32)
    home.iloc[5:8, 0] = [0.0, -0.0, 0.0]
    gappy = punch(home)
    before = gappy.copy()
    result = recover(gappy, method=method)
    assert_sound(gappy, result)
    assert result.frame["net"][result.estimated["net"]].min() < 0
    pd.testing.assert_frame_equal(gappy, before, check_exact=True)
    assert not np.shares_memory(result.frame["net"].to_numpy(), gappy["net"].to_numpy())
    assert result.method == method


def test_linear_is_pandas_interpolation(make_home, punch):
    gappy = punch(make_home())
    gappy.iloc[:5] = gappy.iloc[-7:] = np.nan
    pd.testing.assert_frame_equal(
        recover(gappy, method="linear").frame, gappy.interpolate(limit_direction="both"), rtol=1e-12
    )


def test_the_seed_decides_the_result(make_home, punch):
    gappy = punch(make_home(days=5))
    first, again, other = (recover(gappy, seed=seed) for seed in (1, 1, 2))
    for field in dataclasses.fields(first)[:6]:
        assert getattr(first, field.name).equals(getattr(again, field.name))
    assert not first.frame.equals(other.frame)


def test_absent_and_shuffled_rows_are_gaps(make_home):
    home = make_home(days=5)
    home.iloc[40:60] = home.iloc[100::9] = np.nan
    pd.testing.assert_frame_equal(
        recover(home.dropna().sample(frac=1, random_state=0)).frame, recover(home).frame, check_freq=False
    )


def test_a_series_gives_series(make_home, punch):
    power = punch(make_home(days=3))["power"]
    result = recover(power)
    for series in (result.frame, result.estimated, result.lower, result.upper):
        assert isinstance(series, pd.Series)
        assert series.name == "power"
    assert result.frame.equals(recover(power.to_frame()).frame["power"])


@pytest.mark.parametrize("names", [[1, 0], ["a", "a"], pd.MultiIndex.from_tuples([("m", "p"), ("m", "v")])])
def test_any_column_names_survive(make_home, punch, names):
    gappy = punch(make_home(days=6)).set_axis(names, axis=1)
    result = recover(gappy, method="linear")
    assert result.frame.columns.equals(gappy.columns)
    assert result.summary().count("Single estimates were about") == 2


def test_integers_become_floats():
    readings = pd.Series([1, None, 3], pd.date_range("2024", periods=3, freq="h"), dtype="Int64")
    assert recover(readings).frame.tolist() == [1.0, 2.0, 3.0]


def test_max_gap_fills_a_gap_wholly_or_not_at_all(make_home):
    home = make_home(days=4)
    home.iloc[10:14, 0] = home.iloc[50:55, 0] = np.nan
    result = recover(home, max_gap="2h")
    assert np.flatnonzero(result.estimated["power"]).tolist() == [10, 11, 12, 13]
    for table in (result.frame, result.lower, result.upper):
        assert np.flatnonzero(table["power"].isna()).tolist() == [50, 51, 52, 53, 54]
    assert result.gaps.to_numpy().tolist() == [
        ["power", home.index[10], home.index[13], pd.Timedelta("2h"), True],
        ["power", home.index[50], home.index[54], pd.Timedelta("2.5h"), False],
    ]
    assert "Left 1 gap" in result.summary()


def test_empty_constant_and_whole_channels(make_home, punch):
    home = make_home(days=4)
    gappy = punch(home.assign(constant=0.1, off=0.0)).assign(dead=np.nan, voltage=home["voltage"])
    with pytest.warns(UserWarning, match="'dead' has no readings"):
        result = recover(gappy)
    assert result.frame["dead"].isna().all()
    assert not result.estimated[["dead", "voltage"]].any(axis=None)
    for table in (result.frame, result.lower, result.upper):
        assert (table[["constant", "off"]] == [0.1, 0.0]).all(axis=None)
    assert result.frame["power"].notna().all()


def test_tables_with_nothing_to_fill_or_nothing_to_go_on(make_home):
    home = make_home(days=2)
    assert recover(home).frame.equals(home)
    assert recover(home).summary() == "None of the 192 readings is missing."
    with pytest.warns(UserWarning, match="no readings"):
        assert recover(home * np.nan).frame.isna().all(axis=None)


def test_only_an_unlearnable_channel_has_gaps(make_home):
    home = make_home(days=2).assign(rare=np.nan)
    home.iloc[[3, 50], 2] = [1.0, 2.0]
    assert_sound(home, recover(home))


@given(
    rows=st.sampled_from([2, 3, 10, 30, 45, 200]),
    channels=st.sampled_from([1, 2, 6]),
    cadence=st.sampled_from(["1s", "7s", "1min", "25min", "1h", "5h", "13h", "1D", "36h", "7D"]),
    density=st.sampled_from([0.1, 0.6, 0.97]),
    draw=st.sampled_from(["normal", "spikes", "two levels", "huge", "tiny"]),
    seed=st.integers(0, 1000),
)
@settings(max_examples=60)
@pytest.mark.filterwarnings("error::RuntimeWarning")
def test_any_small_table_comes_back_sound(rows, channels, cadence, density, draw, seed):
    rng = np.random.default_rng(seed)
    noise = rng.normal(size=(rows, channels))
    values = {
        "normal": noise,
        "spikes": 2000.0 * (noise > 1.8),
        "two levels": -1.0 - (noise > 0),
        "huge": 1e30 * np.exp(noise),
        "tiny": 1e-30 * noise,
    }[draw]
    known = rng.random(values.shape) < density
    known[rng.integers(rows)] = True
    index = pd.date_range("2024-03-30 22:13", periods=rows, freq=cadence, tz="UTC").tz_convert("Europe/Paris")
    gappy = pd.DataFrame(np.where(known, values, np.nan), index)
    assert_sound(gappy, recover(gappy))


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"method": "spline"}, "'auto', 'npil', 'linear'"),
        ({"coverage": 90}, "between 0 and 1"),
        ({"coverage": float("nan")}, "between 0 and 1"),
        ({"max_gap": 5}, "with its unit"),
        ({"max_gap": "-1h"}, "positive duration"),
        ({"seed": -1}, "whole number"),
        ({"kinds": ["register"]}, "maps channel names"),
        ({"kinds": {"gas": "level"}}, "'gas'"),
        ({"kinds": {"power": "total"}}, "'register'"),
    ],
)
def test_a_bad_option_names_its_cause(make_home, options, cause):
    with pytest.raises(InputError, match=cause):
        recover(make_home(days=1), **options)


@pytest.mark.parametrize(
    ("spoil", "cause"),
    [
        (lambda home: home.to_numpy(), "DataFrame or a Series"),
        (lambda home: home.reset_index(drop=True), "DatetimeIndex"),
        (lambda home: home.iloc[:0], "no rows"),
        (lambda home: home.assign(note="ok"), "'note'"),
        (lambda home: home.assign(power=np.inf), "'power' holds an infinite"),
    ],
)
def test_a_bad_table_names_its_cause(make_home, spoil, cause):
    with pytest.raises(InputError, match=cause):
        recover(spoil(make_home(days=1)))


def test_progress_is_silent_unless_asked_for(make_home, punch, capsys):
    gappy = punch(make_home(days=2))
    recover(gappy)
    assert capsys.readouterr() == ("", "")
    recover(gappy, progress=True)
    assert "100%" in capsys.readouterr().err


def test_no_table_after_the_first_compiles(make_home, punch, caplog):
    recover(punch(make_home(days=3)))
    with jax.log_compiles():
        recover(punch(make_home(days=2, cadence="10min"))["power"])
        assert not caplog.records
        jax.jit(lambda x: x + 1)(1)
        assert caplog.records


def test_it_works_with_64_bit_jax():
    script = (
        "import jax, npil_jax; jax.config.update('jax_enable_x64', True);"
        "print(npil_jax.recover(npil_jax.load_sample().iloc[::60]).frame.isna().sum().sum())"
    )
    assert subprocess.check_output([sys.executable, "-c", script], text=True).strip() == "0"


@pytest.mark.parametrize(("start", "harm"), [("2024-03-29", "filled as a gap"), ("2024-10-25", "averaged")])
def test_a_clock_change_without_a_zone_suggests_one(make_home, start, harm):
    home = make_home(days=4, start=start, tz="Europe/London")
    with pytest.warns(UserWarning) as caught:
        recover(home.tz_localize(None), method="linear")
    assert harm in str(caught[0].message)
    assert "tz_localize" in str(caught[0].message)


@pytest.mark.parametrize("cadence", ["5h", "13h", "36h", "7D"])
def test_a_long_record_at_a_cadence_that_does_not_divide_a_day(cadence):
    wave = pd.Series(np.sin(np.arange(600) / 9), pd.date_range("2010", periods=600, freq=cadence))
    assert (recover(wave.mask(np.arange(600) % 10 == 5)).frame - wave).abs().max() < 0.1
