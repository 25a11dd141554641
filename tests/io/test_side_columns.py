"""Zones, clocks, coordinates and units beside the readings, and daily means among them."""

import numpy as np
import pandas as pd
import pytest

from npil_jax.errors import InputError

QUARTERS = pd.date_range("2024-01-10", periods=4 * 96, freq="15min")
WATTS = np.random.default_rng(0).integers(100, 3000, len(QUARTERS)).astype(float)
LOCAL = "%Y-%m-%d %H:%M"


def table(times=QUARTERS, **columns):
    return pd.DataFrame({"time": times.strftime(LOCAL), "power": WATTS} | columns).to_csv(index=False)


def berlin(day):
    return pd.date_range(day, periods=len(WATTS), freq="15min", tz="Europe/Berlin")


def assert_read(inspection, times=QUARTERS, values=WATTS):
    assert list(inspection.frame.index) == list(times)
    np.testing.assert_allclose(inspection.frame.to_numpy(), np.c_[values])


@pytest.mark.parametrize("tz", [None, "America/New_York"])
@pytest.mark.parametrize("day", ["2024-03-29", "2024-10-25"])
@pytest.mark.parametrize(
    ("name", "winter", "summer"),
    [
        ("offset", "+01:00", "+02:00"),
        ("Zone", "CET", "CEST"),
        ("x", "Europe/Berlin", "Europe/Berlin"),
        ("utc_offset_minutes", 60, 120),
        ("Zeitzone", "UTC+1", "UTC+2"),
        ("gmtOffset", 3600, 7200),
    ],
)
def test_a_column_of_zones_places_the_times(look, name, winter, summer, day, tz):
    times = berlin(day)
    zones = [summer if time.dst() else winter for time in times]
    ends = (times + times.freq).strftime(LOCAL)
    inspection = look(table(times, end=ends, **{name: zones}), tz=tz)
    assert_read(inspection, times)
    assert inspection.warnings == []


@pytest.mark.parametrize("tz", [None, "America/New_York"])
@pytest.mark.parametrize(
    ("day", "spelling"), [("2024-03-29", None), ("2024-03-29", "%z"), ("2024-10-25", "%z")]
)
def test_a_clock_change_shows_that_times_beside_a_zone_are_utc(look, day, spelling, tz):
    times = berlin(day)
    zones = times.strftime(spelling) if spelling else "Europe/Berlin"
    inspection = look(table(times.tz_convert("UTC"), timezone=zones), tz=tz)
    assert_read(inspection, times)
    assert inspection.frame.index[0].utcoffset() == times.tz_convert(tz or times.tz)[0].utcoffset()
    assert ["taken as UTC" in line for line in inspection.warnings] == [True]


@pytest.mark.parametrize(
    ("name", "written", "is_doubted"),
    [
        ("time", "Europe/Berlin", True),
        ("time local", "Europe/Berlin", False),
        ("time UTC", "UTC", False),
        ("time UTC+3", "+03:00", False),
    ],
)
def test_without_a_clock_change_only_their_name_settles_times_beside_a_zone(look, name, written, is_doubted):
    inspection = look(table(tz="Europe/Berlin").replace("time", name, 1))
    assert_read(inspection, QUARTERS.tz_localize(written))
    assert ("they may be UTC. To settle it, state zone" in " ".join(inspection.warnings)) == is_doubted


@pytest.mark.parametrize(("cell", "zone"), [("UTC", "UTC"), (-300, "-05:00"), ("+0530", "+05:30")])
def test_one_offset_is_converted(look, cell, zone):
    assert_read(look(table(utc_offset=cell), tz="Europe/Berlin"), QUARTERS.tz_localize(zone))


@pytest.mark.parametrize("day", ["2024-03-29", "2024-10-25"])
def test_numbered_intervals_count_through_the_clock_change_of_a_column_of_zones(look, day):
    times = berlin(day)
    numbers = pd.Series(1, times).groupby(times.date).cumsum().to_numpy()
    inspection = look(table(time=times.date, period=numbers, tz="Europe/Berlin"), tz="UTC")
    assert_read(inspection, times)
    assert inspection.warnings == []


def test_each_meter_has_its_own_zone(look):
    text = table(meter="a", tz="Europe/London") + table(meter="b", tz="Europe/Berlin").split("\n", 1)[1]
    frame = look(text, tz="UTC").frame
    assert frame["a"].first_valid_index() - frame["b"].first_valid_index() == pd.Timedelta("1h")


def test_a_tariff_zone_shifts_no_times(look):
    with pytest.raises(InputError, match="such as a tariff"):
        look(table(Zeitzone=1 + (QUARTERS.hour > 6)), tz="Europe/Berlin")


def test_minutes_behind_utc_are_settled_by_the_zone(look):
    assert_read(look(table(timezoneOffset=-60), tz="Europe/Berlin"), berlin("2024-01-10"))


@pytest.mark.parametrize(
    ("cell", "tz", "warning"),
    [("IST", "UTC", "not understood"), ("CET", "Europe/Berlin", "in summer too"), (-120, None, "its sign")],
)
def test_a_doubtful_zone_warns(look, cell, tz, warning):
    assert warning in " ".join(look(table(berlin("2024-07-01"), timezone=cell), tz=tz).warnings)


@pytest.mark.parametrize(("name", "cell"), [("zone", "West"), ("read", "EST"), ("type", "Import/Export")])
def test_other_labels_are_no_zones(look, name, cell):
    assert_read(look(table(**{name: cell})))


@pytest.mark.parametrize("name", ["Uhrzeit", "x"])
@pytest.mark.parametrize("spelling", ["%H-%M", "%H-%M-%S", "%H:%M/{end}"])
def test_clocks_with_hyphens_or_slashes(look, name, spelling):
    clocks = [time.strftime(spelling).format(end=f"{time + QUARTERS.freq:%H:%M}") for time in QUARTERS]
    text = pd.DataFrame({"date": QUARTERS.date, name: clocks, "power": WATTS}).to_csv(index=False)
    assert_read(look(text))


def test_dates_and_tariff_hours_are_no_clocks(look):
    days = pd.date_range("2024-01-01", periods=len(WATTS))
    bands = np.resize(["00-06", "06-22", "22-00"], len(days))
    assert_read(look(table(days, short_date=days.strftime("%m-%d"), time_band=bands)), days)


@pytest.mark.parametrize("spelling", ["/Date({})/", "/Date({}+0100)/"])
def test_wrapped_unix_time(look, spelling):
    stamps = [spelling.format(time.value // 10**6) for time in QUARTERS]
    assert_read(look(table(time=stamps)), QUARTERS.tz_localize("UTC"))


def with_daily_rows(readings, daily, *, first):
    parts = [daily, readings] if first else [readings, daily]
    return pd.concat(parts).sort_index(kind="stable").rename("power").to_csv(index_label="time")


@pytest.mark.parametrize("first", [True, False])
@pytest.mark.parametrize(("stamp", "decimals"), [("0h", 0), ("0h", 9), ("1439min", 2), ("24h", 1)])
def test_daily_means_are_left_out(look, stamp, decimals, first):
    readings = pd.Series(WATTS, QUARTERS)
    means = readings.resample("D").mean().round(decimals).shift(freq=pd.Timedelta(stamp))
    inspection = look(with_daily_rows(readings, means, first=first))
    assert_read(inspection)
    assert "4 row(s) that are daily means" in inspection.warnings[0]


def test_a_daily_mean_does_not_fill_a_gap_at_midnight(look):
    readings = pd.Series(WATTS, QUARTERS).drop(QUARTERS[96])
    text = with_daily_rows(readings, readings.resample("D").mean().round(1), first=True)
    assert_read(look(text), values=readings.reindex(QUARTERS))


def test_a_reading_beside_a_blank_row_is_no_daily_mean(look):
    values = np.append(WATTS[1:96].mean().round(), WATTS[1:])
    inspection = look(table(power=values) + f"{QUARTERS[0]:{LOCAL}},\n")
    assert_read(inspection, values=values)


@pytest.mark.parametrize("values", [WATTS, np.full(len(WATTS), 100.0)])
def test_other_duplicates_at_midnight_are_averaged(look, values):
    readings = pd.Series(values, QUARTERS)
    frame = look(with_daily_rows(readings, readings[::96] + 20, first=False)).frame
    assert frame["power"][::96].tolist() == (values[::96] + 10).tolist()


@pytest.mark.parametrize(
    "names", [("Latitude", "Longitude"), ("gps_lat", "gps_lng"), ("Breitengrad [°]", "Längengrad [°]")]
)
def test_coordinates_are_no_channels(look, names):
    assert_read(look(table(**dict(zip(names, (52.52, -1.405), strict=True)))))


@pytest.mark.parametrize("name", ["long", "LAT", "offset", "Tz"])
def test_readings_with_such_names_stay(look, name):
    assert list(look(table(**{name: WATTS / 100})).frame) == ["power", name]


@pytest.mark.parametrize("in_cells", [True, False])
@pytest.mark.parametrize(("small", "large"), [("W", "kW"), ("Wh", "KWH"), ("kWh", "MWh")])
def test_mixed_prefixes_are_converted(look, small, large, in_cells):
    is_large = (WATTS > 1000) & (np.arange(len(WATTS)) > 0)
    numbers, units = np.where(is_large, WATTS / 1000, WATTS), np.where(is_large, large, small)
    cells = [f"{number:g} {unit}" for number, unit in zip(numbers, units, strict=True)]
    inspection = look(table(power=cells) if in_cells else table(power=numbers, unit=units))
    assert_read(inspection)
    assert inspection.frame.attrs["units"] == {"power": small}


@pytest.mark.parametrize("in_cells", [True, False])
@pytest.mark.parametrize("units", [("W", "kWh"), ("W", "kW", ""), ("kW", "mW")])
def test_units_that_cannot_be_converted_are_refused(look, units, in_cells):
    units = np.random.default_rng(0).choice(units, len(WATTS))
    with pytest.raises(InputError, match="mix"):
        look(table(power=[f"5 {unit}" for unit in units]) if in_cells else table(unit=units))
