"""Dates, zones and clock changes."""

import numpy as np
import pandas as pd
import pytest

from npil_jax.errors import InputError


def lines(index, spelling="%Y-%m-%d %H:%M", header="time,count (W)"):
    return [header, *(f"{t:{spelling}},{n}" for n, t in enumerate(index))]


def night(day, step="15min", tz="Europe/Berlin"):
    return pd.date_range(day, pd.Timestamp(day) + pd.Timedelta("6h"), freq=step, tz=tz)


@pytest.mark.parametrize("newest_first", [False, True])
@pytest.mark.parametrize("step", ["1min", "15min", "1h"])
@pytest.mark.parametrize(
    ("day", "tz"),
    [
        ("2024-10-27", "Europe/Berlin"),
        ("2024-03-31", "Europe/Berlin"),
        ("2024-11-03", "America/New_York"),
        ("2024-04-07", "Australia/Adelaide"),
    ],
)
def test_a_clock_change_loses_no_reading_and_makes_no_gap(look, day, tz, step, newest_first):
    index = night(day, step, tz)
    header, *rows = lines(index)
    frame = look([header, *rows[:: -1 if newest_first else 1]], tz=tz).frame
    assert list(frame.index) == list(index)
    assert frame.iloc[:, 0].tolist() == list(range(len(index)))


def test_a_repeated_hour_whose_passes_alternate(look):
    header, *rows = lines(index := night("2024-10-27"))
    frame = look([header, *sorted(rows, key=lambda row: row[:16])], tz="Europe/Berlin").frame
    assert frame.iloc[:, 0].tolist() == list(range(len(index)))


def test_without_a_zone_a_clock_change_suggests_one(look):
    with pytest.raises(InputError, match=r"2024-10-27 02:00:00 comes twice.*--tz"):
        look(lines(night("2024-10-27")))
    (warning,) = look(lines(night("2024-03-31"))).warnings
    assert "--tz" in warning
    assert look(lines(night("2024-10-27", tz=None))).warnings == []


def test_a_reading_in_the_skipped_hour_disproves_the_zone(look):
    standard_time = lines(night("2024-03-31", tz=None))
    with pytest.raises(InputError, match="the clocks skipped"):
        look(standard_time, tz="Europe/Berlin")
    assert look(standard_time, tz="+01:00").frame.index[0] == pd.Timestamp("2024-03-30 23:00Z")


@pytest.mark.parametrize("spelling", ["%Y-%m-%dT%H:%M:%S%z", "%Y-%m-%d %H:%M %Z"])
@pytest.mark.parametrize("index", [night("2024-10-27"), night("2024-11-03", tz="America/Chicago")])
def test_offsets_keep_the_local_clock(look, index, spelling):
    frame = look(lines(index, spelling)).frame
    assert [t.isoformat() for t in frame.index] == [t.isoformat() for t in index]


NOON = pd.date_range("2024-01-20 12:00", periods=8, freq="15min")
SUMMER = night("2024-07-01", tz=None)


@pytest.mark.parametrize("tz", [None, "Asia/Kolkata"])
@pytest.mark.parametrize(
    ("name", "zone"),
    [
        ("Time UTC", "UTC"),
        ("TimestampUTC", "UTC"),
        ("utctime", "UTC"),
        ("Time (America/Denver)", "America/Denver"),
        ("Date/Time (US/Pacific)", "America/Los_Angeles"),
        ("Time UTC-2", "-02:00"),
        ("time_utc +1", "+01:00"),
        ("Time (UTC\u221205:00)", "-05:00"),
        ("Time GMT+9.5", "+09:30"),
        ("Time (+01:00)", "+01:00"),
    ],
)
def test_a_zone_in_the_header_places_the_times_and_tz_converts_them(look, name, zone, tz):
    inspection = look(lines(SUMMER, header=f"{name},W"), tz=tz)
    expected = SUMMER.tz_localize(zone).tz_convert(tz or zone)
    assert [t.isoformat() for t in inspection.frame.index] == [t.isoformat() for t in expected]
    assert inspection.warnings == []


@pytest.mark.parametrize("tz", ["Europe/Berlin", "America/New_York", "UTC"])
@pytest.mark.parametrize("day", ["2024-03-31", "2024-10-27"])
@pytest.mark.parametrize(
    ("name", "clock"),
    [
        ("Time (Europe/Berlin)", "Europe/Berlin"),
        ("Time (CET/CEST)", "Europe/Berlin"),
        ("Time (GMT/BST)", "Europe/London"),
        ("Zeit MEZ", "Europe/Berlin"),
        ("Time (UTC+01:00)", "Europe/Berlin"),
    ],
)
def test_a_stated_zone_passes_through_its_own_clock_changes(look, name, clock, day, tz):
    index = pd.date_range(pd.Timestamp(day) - pd.Timedelta("3h"), periods=40, freq="15min", tz=clock)
    inspection = look(lines(index, header=f"{name},W"), tz=tz)
    assert list(inspection.frame.index) == list(index) and str(inspection.frame.index.tz) == tz
    assert inspection.warnings == []


@pytest.mark.parametrize("name", ["Time (CET)", "Time UTC+1"])
def test_readings_in_the_skipped_hour_show_winter_time_all_year(look, name):
    index = night("2024-03-31", tz="+01:00")
    inspection = look(lines(index, header=f"{name},W"), tz="Europe/Berlin")
    assert list(inspection.frame.index) == list(index) and inspection.warnings == []


@pytest.mark.parametrize(
    ("name", "tz", "written", "warning"),
    [
        ("Time (CET)", "Europe/Berlin", "+02:00", "give UTC+01:00 with --tz"),
        ("Time (CET)", "UTC", "+02:00", "follow summer time"),
        ("Time (CET)", "UTC+01:00", "+01:00", ""),
        ("Time UTC+1", "Europe/Berlin", "+01:00", "hold all year"),
        ("Time (JST)", "UTC", "UTC", "not understood"),
        ("Time (JST)", "Asia/Tokyo", "+09:00", ""),
        ("Time of outcome", "Asia/Tokyo", "+09:00", ""),
    ],
)
def test_a_zone_that_stays_in_doubt_warns(look, name, tz, written, warning):
    inspection = look(lines(SUMMER, header=f"{name},W"), tz=tz)
    assert list(inspection.frame.index) == list(SUMMER.tz_localize(written))
    assert [warning in line for line in inspection.warnings] == [True] * bool(warning)


@pytest.mark.parametrize(
    ("header", "zone"),
    [
        ("Time zone: UTC\ntime,power", "UTC"),
        ("All times are in Europe/Berlin\ntime,power", "+01:00"),
        ("time,power\nUTC,W", "UTC"),
        ("Meter 12. Please note that all times are in UTC.\ntime,power", "UTC"),
        ("Le fuseau horaire est UTC\ntime,power", "UTC"),
        ("Exported at 12:00 UTC\ntime,power", "Asia/Dubai"),
    ],
)
def test_a_zone_above_the_table(look, header, zone):
    assert list(look(lines(NOON, header=header), tz="Asia/Dubai").frame.index) == list(NOON.tz_localize(zone))


@pytest.mark.parametrize(
    ("spelling", "zone"),
    [
        ("%m/%d/%Y %I:%M %p EST", "-05:00"),
        ("%Y-%m-%d %H:%M (UTC)", "UTC"),
        ("%Y-%m-%d %H:%M:%S (-03:00)", "-03:00"),
        ("%Y-%m-%d %H:%M[Europe/Berlin]", "+01:00"),
        ("%Y-%m-%d %H:%M - %H:%M:59 UTC", "UTC"),
        ("%Y-%m-%d,%H:%M CET", "+01:00"),
    ],
)
def test_a_zone_anywhere_in_the_stamp(look, spelling, zone):
    header = "date,time,W" if "," in spelling else "time,W"
    frame = look(lines(NOON, spelling, header), tz="Asia/Dubai").frame
    assert list(frame.index) == list(NOON.tz_localize(zone))


@pytest.mark.parametrize(("mark", "count"), [("(EST)", 1), ("(est)", 1), ("(Est)", len(NOON))])
def test_an_estimates_mark_is_no_zone(look, mark, count):
    header, *rows = lines(NOON)
    marked = [row.replace(",", f" {mark},") for row in rows[:count]]
    frame = look([header, *marked, *rows[count:]], tz="Asia/Dubai").frame
    assert list(frame.index) == list(NOON.tz_localize("Asia/Dubai"))


@pytest.mark.parametrize(
    ("header", "tz", "warning"),
    [
        ("Est. Time", "America/Chicago", ""),
        ("EST. READ TIME", "America/Chicago", ""),
        ("Time (est)", "UTC", ""),
        ("Date de cet index", "Europe/London", ""),
        ("Time (-00:30)", "Europe/London", ""),
        ("Time (LAST)", "Europe/London", ""),
        ("Time (GMT Standard Time)", "Europe/London", ""),
        ("LocalTime (not UTC)", "Europe/Berlin", ""),
        ("Time (CT)", "America/Chicago", ""),
        ("Time (SGT)", "Asia/Singapore", ""),
        ("Time (EST)", "Australia/Sydney", "not understood"),
        ("Time (BST)", "Asia/Dhaka", "not understood"),
        ("Times are in local time (converted from UTC)\ntime", "Europe/Berlin", ""),
        ("Times in Berlin; exported at 12:00 UTC\ntime", "Europe/Berlin", ""),
        ("Le fuseau horaire est local\ntime", "America/Chicago", ""),
        ("Server time zone: UTC\nSite time zone: Europe/Berlin\ntime", "Europe/Berlin", ""),
        ("Time zone: UTC\nLocal time", "Europe/Berlin", ""),
        ("Time zone: (UTC) Dublin Lisbon London\ntime", "Europe/London", "follow summer time"),
        ("Billing time zone: Europe/Berlin\ntime", "Europe/Berlin", ""),
        ("Billing time zone: America/New_York\ntime", "Europe/Berlin", "may not be about"),
        ("Peak times are in EST\ntime", "America/Chicago", "may not be about"),
        ("Times are not in UTC\ntime", "Europe/Berlin", ""),
    ],
)
def test_what_only_looks_like_the_tables_zone_moves_no_time(look, header, tz, warning):
    inspection = look(lines(SUMMER, header=f"{header},W"), tz=tz)
    assert list(inspection.frame.index) == list(SUMMER.tz_localize(tz))
    assert [warning in line for line in inspection.warnings] == [True] * bool(warning)


@pytest.mark.parametrize("header", ["Time zone: UTC\ndate,W", "Date (CET),W"])
def test_a_stated_zone_moves_no_daily_reading_to_another_day(look, header):
    days = pd.date_range("2024-07-13", periods=8)
    frame = look(lines(days, "%Y-%m-%d", header), tz="America/New_York").frame
    assert list(frame.index) == list(days.tz_localize("America/New_York"))


@pytest.mark.parametrize("name", ["Zeitraum von - bis", "Tijd van-tot", "Time from - to"])
def test_a_column_of_whole_intervals_is_binned_by_their_starts(look, name):
    rows = (f"{t:%Y-%m-%d %H:%M} - {t + NOON.freq:%H:%M},{n}" for n, t in enumerate(NOON))
    frame = look([f"{name},kWh", *rows], cadence="1h", kinds="energy").frame
    assert frame["kWh"].to_dict() == {NOON[0]: 0 + 1 + 2 + 3, NOON[4]: 4 + 5 + 6 + 7}


def test_daily_readings_follow_the_local_clock(look):
    index = pd.date_range("2024-03-20", periods=20, tz="Europe/Berlin")
    assert list(look(lines(index, "%Y-%m-%d"), tz="Europe/Berlin").frame.index) == list(index)


def test_one_ambiguous_date_asks_for_the_option(look):
    content = lines(night("2024-04-03"), "%d/%m/%Y %H:%M")
    with pytest.raises(InputError, match=r"'03/04/2024'.*--dayfirst"):
        look(content)
    assert [look(content, dayfirst=choice).frame.index[0].month for choice in (True, False)] == [4, 3]


@pytest.mark.parametrize("spelling", ["%d/%m/%Y %H:%M", "%m/%d/%Y %H:%M"])
def test_days_that_follow_one_another_settle_the_order_aloud(look, spelling):
    index = pd.date_range("2024-04-03", periods=72, freq="1h")
    inspection = look(lines(index, spelling))
    assert list(inspection.frame.index) == list(index)
    assert "--dayfirst" in inspection.warnings[0]


def test_dates_that_contradict_the_option_or_each_other(look):
    with pytest.raises(InputError, match="not month first"):
        look(lines(night("2024-04-13"), "%d/%m/%Y %H:%M"), dayfirst=False)
    with pytest.raises(InputError, match="mix day first and month first"):
        look(["time,W", "13/04/2024 00:00,1", "04/14/2024 00:00,2"])


def test_a_period_includes_its_start_and_not_its_end(look):
    frame = look(
        lines(night("2024-06-01")), tz="Europe/Berlin", start="2024-06-01 01:00", end="2024-06-01 02:00"
    )
    assert frame.frame.iloc[:, 0].tolist() == [4, 5, 6, 7]


def test_energy_stamped_at_its_end_is_binned_to_its_end(look):
    index = pd.date_range("2024-06-01 00:15", periods=8, freq="15min")
    frame = look(lines(index, header="End time,kWh"), cadence="1h", kinds="energy").frame
    assert frame.index.hour.tolist() == [1, 2]
    np.testing.assert_array_equal(frame["kWh"], [0 + 1 + 2 + 3, 4 + 5 + 6 + 7])


@pytest.mark.parametrize("absent", [slice(8, 12), slice(12, 16)])
def test_a_repeated_hour_that_comes_only_once_is_warned_of(look, absent):
    (warning,) = look(lines(night("2024-10-27").delete(absent)), tz="Europe/Berlin").warnings
    assert "2024-10-27 comes only once" in warning


@pytest.mark.parametrize("newest_first", [False, True])
@pytest.mark.parametrize("by_the_starts_clock", [False, True])
@pytest.mark.parametrize("step", ["15min", "1h"])
@pytest.mark.parametrize("day", ["2023-11-05", "2024-03-10"])
def test_end_stamps_pass_through_a_clock_change(look, day, step, by_the_starts_clock, newest_first):
    starts = night(day, step, "America/Chicago")
    ends = starts + pd.Timedelta(step)
    written = starts.tz_localize(None) + pd.Timedelta(step) if by_the_starts_clock else ends
    header, *rows = lines(written, header="Interval End,W")
    inspection = look([header, *rows[:: -1 if newest_first else 1]], tz="America/Chicago")
    assert inspection.frame["W"].to_dict() == {end: number for number, end in enumerate(ends)}
    assert inspection.warnings == []


@pytest.mark.parametrize("form", ["%d.%m.%Y %H:%M", "%m/%d/%Y %I:%M %p", "%Y/%m/%d %H:%M:%S %z"])
def test_a_long_record_whose_clock_times_repeat(look, form):
    index = pd.date_range("2024-10-10", periods=2500, freq="15min", tz="Europe/Berlin")
    frame = look(["time,W", *(f"{t},{n}" for n, t in enumerate(index.strftime(form)))], tz=index.tz).frame
    assert frame["W"].to_dict() == dict(zip(index, range(2500), strict=True))
