"""Energy whose rows thin out or whose bins are short, and the kinds of channels."""

import numpy as np
import pandas as pd
import pytest

from npil_jax.meters.grid import regularize
from npil_jax.meters.kinds import judge_kind

QUARTERS = pd.date_range("2024-01-10", periods=96 * 20, freq="15min", name="time")
HOURS = QUARTERS[::4]
USE = pd.Series(np.random.default_rng(0).uniform(0.05, 0.5, len(QUARTERS)).round(3), QUARTERS, name="kWh")
SUN = (np.sin((HOURS.hour.to_numpy() - 8) / 8 * np.pi) * USE[::4] * 4).where(HOURS.hour.isin(range(9, 16)), 0)
SUN_TODAY = SUN.groupby(HOURS.date).cumsum()


def thinned(rows):
    readings = USE.copy()
    readings.iloc[rows] = np.nan
    return readings


@pytest.mark.parametrize("blank_rows", [False, True])
@pytest.mark.parametrize("rows", [slice(501, 561, 2), slice(500, 560, 2), slice(61, -1, 2)])
def test_every_second_row_missing_makes_gaps_and_no_slower_pace(look, rows, blank_rows):
    readings = thinned(rows)
    inspection = look((readings if blank_rows else readings.dropna()).to_csv())
    np.testing.assert_array_equal(inspection.frame["kWh"], readings)
    (warning,) = inspection.warnings
    assert "taken as gaps" in warning and "--cadence" in warning


def test_readings_that_grow_in_proportion_are_a_slower_pace_unless_rows_are_blank(look):
    readings = pd.concat([USE[:500], USE[500:560].resample("30min").sum().round(3), USE[560:]])
    inspection = look(readings.to_csv())
    np.testing.assert_allclose(inspection.frame["kWh"], USE.resample("30min").sum())
    (warning,) = inspection.warnings
    assert "summed to 30 min" in warning
    blank = look(readings.asfreq("15min").to_csv())
    assert blank.frame["kWh"].isna().sum() == 30 and "--cadence" in blank.warnings[0]


@pytest.mark.parametrize("absent", [[], [5]])
def test_a_slower_energy_channel_coarsens_the_others_aloud(look, absent):
    table = USE.to_frame().assign(**{"gas kWh": USE[::4]}).drop(QUARTERS[absent])
    inspection = look(table.to_csv())
    assert inspection.facts.cadence == pd.Timedelta("1h")
    assert "every 15 min" in inspection.warnings[0]


def test_a_cadence_finer_than_a_channel_with_blank_rows_is_warned_of(look):
    (warning,) = look(USE[::4].asfreq("15min").to_csv(), cadence="15min").warnings
    assert "only every 1 h" in warning


@pytest.mark.parametrize("ends", [False, True])
@pytest.mark.parametrize("cadence", ["1h", "1D"])
@pytest.mark.parametrize("rows", [[], [130], slice(166, 184), slice(501, 561, 2)])
def test_every_bin_that_lacks_an_interval_is_counted(rows, cadence, ends):
    readings = thinned(rows)
    counts = readings.resample(cadence).count()
    readings = readings.dropna().shift(int(ends), freq="15min").to_frame()
    _, facts = regularize(readings, cadence=cadence, kinds={"kWh": "energy"}, ends=ends)
    assert facts.partial == counts.between(1, pd.Timedelta(cadence) / pd.Timedelta("15min") - 1).sum()
    assert ("own cadence first" in "".join(facts.warnings)) == bool(facts.partial)


@pytest.mark.parametrize("absent", [[], [130]])
def test_a_short_bin_is_found_among_stamps_that_jitter(absent):
    late = pd.to_timedelta(np.random.default_rng(0).integers(0, 20, len(USE)), "s")
    readings = USE.set_axis(QUARTERS + late).drop((QUARTERS + late)[absent]).to_frame()
    assert regularize(readings, cadence="1D", kinds={"kWh": "energy"})[1].partial == len(absent)


@pytest.mark.parametrize(
    ("label", "readings", "kind"),
    [
        ("Yield today (kWh)", SUN_TODAY, "register"),
        ("PV kWh", SUN_TODAY, "register"),
        ("PV kWh", SUN_TODAY[SUN > 0], "register"),
        ("PV kWh", SUN_TODAY.shift(7, freq="h"), "register"),
        ("kWh", USE.groupby(QUARTERS.date).cumsum()[::16], "register"),
        ("PV kWh", SUN, "energy"),
        ("Timer kWh", pd.Series(HOURS.hour < 6, HOURS) * 2.0, "energy"),
        ("Total kWh", (5000 + USE.cumsum()).mask(USE < 0.11, 0), "register"),
        ("kWh", pd.Series([9000, 9020, 9045], HOURS[:72:24]), "register"),
        ("Export kWh", 0 * USE + 4321.5, "register"),
        *(
            (label, USE, "level")
            for label in ("Price (EUR/kWh)", "gCO2/kWh", "Unit rate p/kWh", "eur_per_mwh")
        ),
        *((label, USE, "energy") for label in ("Energy / kWh", "Day rate kWh", "Import/kWh", "CT kWh")),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_kinds(label, readings, kind):
    assert judge_kind(readings, label).kind == kind


@pytest.mark.parametrize("values", [[0.25] * 480, [0] * 476 + [1, 3, 5, 7]], ids=["steady", "starts late"])
def test_thin_evidence_is_warned_of_until_the_kind_is_given(look, values):
    content = pd.Series(values, HOURS, name="Lamp kWh").to_csv()
    inspection = look(content, cadence="1D")
    assert inspection.frame["Lamp kWh"].sum() == sum(values)
    (warning,) = inspection.warnings
    assert "thin evidence" in warning and "--kinds" in warning
    assert look(content, kinds="energy").warnings == []


def test_a_daily_counter_gives_each_days_total_at_a_cadence_of_days(look):
    inspection = look(SUN_TODAY.rename("Yield today (kWh)").to_csv(), cadence="1D")
    np.testing.assert_allclose(inspection.frame.iloc[:, 0], SUN.resample("1D").sum())
    assert inspection.frame.attrs["kinds"] == {"Yield today (kWh)": "energy"}
    assert "restarts every day" in inspection.warnings[0]


def test_a_registers_false_zeros_can_be_named_as_missing(look):
    content = (5000 + USE.cumsum()).mask(USE < 0.11, 0).to_csv()
    assert look(content, missing=np.int64(0)).frame["kWh"].isna().sum() == (USE < 0.11).sum()


@pytest.mark.parametrize(
    ("header", "cell", "unit", "kind"),
    [
        ("time,Use (kWh/day)", "", "kWh/day", "level"),
        ("time,kwh_per_day", "", "kWh/day", "level"),
        ("time,Gas m3 pro Tag", "", "m³/day", "level"),
        ("time,Use (kWh / yr)", "", "kWh/year", "level"),
        ("time,value,unit", ",kWh/d", "kWh/day", "level"),
        ("time,Use\n,kWh/day", "", "kWh/day", "level"),
        ("Unit: kWh/day\ntime,Use", "", "kWh/day", "level"),
        ("Total: 99 kWh (2 kWh/day)\ntime,Use", "", "kWh", "energy"),
        ("Use in kWh per hour\ntime,value", "", "kWh", "energy"),
        ("time,kWh/Day rate", "", "kWh", "energy"),
        ("time,kWh per 60 min", "", "kWh", "energy"),
    ],
)
def test_a_rate_is_averaged_and_an_amount_summed(look, header, cell, unit, kind):
    times, values = pd.date_range("2024-01-15", periods=48, freq="h"), [3, 1, 2] * 16
    frame = look(
        [header, *(f"{t},{v}{cell}" for t, v in zip(times, values, strict=True))], cadence="1D"
    ).frame
    assert [*frame.attrs["units"].values(), *frame.attrs["kinds"].values()] == [unit, kind]
    assert frame.iloc[:, 0].tolist() == [2 if kind == "level" else 48] * 2


def test_a_daily_counter_in_kwh_per_day_is_no_rate(look):
    times = pd.date_range("2024-01-15", periods=96, freq="h")
    frame = look(["time,Yield (kWh/day)", *(f"{t},{t.hour}" for t in times)]).frame
    assert list(frame.attrs["kinds"].values()) == ["register"]


@pytest.mark.parametrize(("count", "sums"), [(30, [1470, 96]), (7, [96])])
@pytest.mark.parametrize(("name", "shift"), [("time", "0s"), ("end time", "86399s")])
def test_daily_totals_are_not_joined_to_a_short_stretch_of_their_hours(look, count, sums, name, shift):
    days = pd.date_range("2024-01-16", periods=count) + pd.Timedelta(shift)
    hours = pd.date_range("2024-01-15", periods=48, freq="h")
    left = [f"{day},{48 + n % 3}" for n, day in enumerate(days)] + [","] * (48 - count)
    rows = [f"{daily},{hour},{1 + n % 3}" for n, (daily, hour) in enumerate(zip(left, hours, strict=True))]
    inspection = look([f"{name},kWh,time,kWh", *rows])
    assert inspection.frame.sum().tolist() == sums and inspection.warnings
