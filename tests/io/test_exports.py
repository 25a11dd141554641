"""Made-up readings in the layouts that portals and loggers export."""

import numpy as np
import pandas as pd
import pytest

from npil_jax.errors import InputError

MINUTE = pd.Timedelta("1min")
VALUES = np.random.default_rng(0).integers(1, 2000, 192) / 1000


def times(start="2024-01-13", step="30min", tz=None):
    return pd.date_range(start, periods=len(VALUES), freq=step, tz=tz)


def comma(value):
    return str(value).replace(".", ",")


def number_in_day(t, step):
    return (t - t.normalize()) // pd.Timedelta(step) + 1


# The header, each row, the times, and the channel with its kind.
EXPORTS = {
    "start and end clocks": (
        'Name,X\nAddress,"1 Main St, Town"\nAccount,1234567890\n\n'
        "TYPE,DATE,START TIME,END TIME,USAGE,UNITS,COST",
        lambda t, x: f"Electric usage,{t:%Y-%m-%d,%H:%M},{t + 29 * MINUTE:%H:%M},{x},kWh,${x:.2f}",
        times("2024-11-01", tz="America/Los_Angeles"),
        ("USAGE", "energy"),
    ),
    "dated title lines and a duration": (
        "Reading Start,1/13/2024 00:00\nTotal Usage,12.5\nMeter Number,Date,Start Time,Duration,Consumption",
        lambda t, x: f'"0654321","{t:%m/%d/%Y}","{t:%I:%M %p}","30","{x}"',
        times(),
        ("Consumption", "energy"),
    ),
    "values before times": (
        "Consumption (kWh), Start, End",
        lambda t, x: f"{x}, {t.isoformat()}, {(t + 30 * MINUTE).isoformat()}",
        times("2024-03-29", tz="Europe/London"),
        ("Consumption (kWh)", "energy"),
    ),
    "ends before starts": (
        "kWh;Until (time);Until (date);From (time);From (date)",
        lambda t, x: f"{comma(x)};{t + 30 * MINUTE:%H:%M;%d/%m/%Y};{t:%H:%M;%d/%m/%Y}",
        times(),
        ("kWh", "energy"),
    ),
    "another table above": (
        "Identifiant PRM;Date de debut;Date de fin;Unite\n12345678901234;13/01/2024;17/01/2024;W\n"
        "Horodate;Valeur",
        lambda t, x: f"{t.isoformat()};{x}",
        times(tz="Europe/Paris"),
        ("Valeur", "level"),
    ),
    "a revision date": (
        "ESIID,USAGE_DATE,REVISION_DATE,USAGE_START_TIME,USAGE_KWH",
        lambda t, x: f"'1044372000000001,{t:%m/%d/%Y},{t:%m/%d/%Y} 23:07:11,{t:%H:%M},{x}",
        times(),
        ("USAGE_KWH", "energy"),
    ),
    "intervals as text": (
        "Time period,Usage (kilowatt-hours)",
        lambda t, x: f'"{t}\xa0to {t + 30 * MINUTE}","{x}"',
        times(),
        ("Usage (kilowatt-hours)", "energy"),
    ),
    "00:00 for 24:00": (
        "Date,End Time,kWh",
        lambda t, x: f"{t - MINUTE:%Y-%m-%d},{t:%H:%M},{x}",
        times("2024-01-13 00:30"),
        ("kWh", "energy"),
    ),
    "hours 1 to 25": (
        "CUPS;Fecha;Hora;Consumo_kWh",
        lambda t, x: f"ES0021AB;{t:%d/%m/%Y};{number_in_day(t, '1h')};{comma(x)}",
        times("2024-10-24", "1h", "Europe/Madrid"),
        ("Consumo_kWh", "energy"),
    ),
    "half-hours 1 to 46": (
        "Settlement Date,Settlement Period,kWh",
        lambda t, x: f"{t:%Y-%m-%d},{number_in_day(t, '30min')},{x}",
        times("2024-03-29", tz="Europe/London"),
        ("kWh", "energy"),
    ),
    "hours by the clock, one skipped": (
        "Date,Hour Ending,MW",
        lambda t, x: f"{t:%Y-%m-%d},{t.hour + 1},{x}",
        times("2024-03-08", "1h", "America/Chicago"),
        ("MW", "level"),
    ),
    "a spreadsheet's days and a mangled meter number": (
        "Date;Time;EAN code;kWh",
        lambda t, x: f"{(t - pd.Timestamp('1899-12-30')).days};{t:%H:%M};5,41449E+17;{comma(x)}",
        times(),
        ("kWh", "energy"),
    ),
    "calendar fields": (
        "year,month,day,hour,minute,kW",
        lambda t, x: f"{t.year},{t.month},{t.day},{t.hour},{t.minute},{x}",
        times(),
        ("kW", "level"),
    ),
    "clocks without a colon": (
        "date,time,kW",
        lambda t, x: f"{t:%Y%m%d},{100 * t.hour + t.minute},{x}",
        times(),
        ("kW", "level"),
    ),
    "the date once a day": (
        "Date,Time,kW",
        lambda t, x: f"{t.date() if t == t.normalize() else ''},{t:%H:%M},{x}",
        times(),
        ("kW", "level"),
    ),
    "a row of units": (
        "sep=;\nZeit;Ertrag\n;kWh",
        lambda t, x: f"{t:%d.%m.%Y %H:%M};{comma(x)}",
        times(),
        ("Ertrag (kWh)", "energy"),
    ),
    "an unnamed column of units": (
        "Alkuaika;Yksikkö;Määrä",
        lambda t, x: f"{t:%Y-%m-%dT%H:%M:%SZ};kWh;{comma(x)}",
        times(tz="UTC"),
        ("Määrä", "energy"),
    ),
    "a time series database": (
        "#datatype,string,long,dateTime,dateTime,double,string\n,result,table,_start,_time,_value,_field",
        lambda t, x: f",,0,2024-01-01T00:00:00Z,{t:%Y-%m-%dT%H:%M:%SZ},{x},power",
        times(tz="UTC"),
        ("power", "level"),
    ),
    "local time beside Unix time": (
        "Time,Unix,Aggregate",
        lambda t, x: f"{t:%Y-%m-%d %H:%M:%S},{t.timestamp():.0f},{x}",
        times("2024-10-25", tz="Europe/London"),
        ("Aggregate", "level"),
    ),
}


@pytest.mark.parametrize("layout", EXPORTS)
def test_layouts(look, layout):
    header, row, index, (name, kind) = EXPORTS[layout]
    frame = look([header, *map(row, index, VALUES)], tz=index.tz).frame
    assert frame.attrs["kinds"] == {name: kind}
    assert list(frame.index) == list(index)
    np.testing.assert_array_equal(frame[name], VALUES)


def test_a_25th_hour_asks_for_the_zone(look):
    header, row, index, _ = EXPORTS["hours 1 to 25"]
    with pytest.raises(InputError, match=r"2024-10-27 has more than 24 hours.*--tz"):
        look([header, *map(row, index, VALUES)])


@pytest.mark.parametrize(
    ("slots", "first"),
    [
        ([f"{t:%H:%M}-{t + 30 * MINUTE:%H:%M}" for t in times()[:48]], "00:00"),
        ([f"{t.hour}:{t:%M}" for t in times()[1:49]], "00:30"),
        ([f"hh_{n}" for n in range(48)], "00:00"),
        ([str(n + 1) for n in range(48)], "00:00"),
    ],
)
def test_one_row_a_day(look, slots, first):
    rows = [
        ",".join([name, f"2024-01-{13 + day}", *map(str, factor * values), "99.5"])
        for day, values in enumerate(VALUES.reshape(4, 48))
        for name, factor in (("import", 1), ("export", 2))
    ]
    inspection = look([",".join(["Category", "Date", *slots, "Total"]), *rows])
    assert list(inspection.frame.index) == list(times(f"2024-01-13 {first}"))
    np.testing.assert_array_equal(inspection.frame[["import", "export"]], np.outer(VALUES, [1, 2]))
    assert "'Total'" in inspection.warnings[0]


def test_one_row_a_day_without_a_header_is_refused(look):
    with pytest.raises(InputError, match="no header"):
        look([",".join([f"2024-01-{13 + n}", *map(str, day)]) for n, day in enumerate(VALUES.reshape(4, 48))])


@pytest.mark.parametrize("key", ["LCLid", "dataid", "zone"])
def test_numbered_homes_are_channels_and_not_duplicates(look, key):
    rows = [f"{home},{t},{home * x}" for home in (1, 2) for t, x in zip(times(), VALUES, strict=True)]
    frame = look([f"{key},time,kWh", *rows]).frame
    np.testing.assert_array_equal(frame[["1", "2"]], np.outer(VALUES, [1, 2]))


def test_an_idle_tariff_is_zero_and_an_absent_row_is_a_gap(look):
    index = times()
    is_day = (index.hour >= 7) & (index.hour < 22)
    rows = [
        f"{t};{'Day' if day else 'Night'};{comma(x)};kWh"
        for t, day, x in zip(index, is_day, VALUES, strict=True)
    ]
    del rows[20]
    frame = look(["Time;Register;Volume;Unit", *rows]).frame
    expected = np.stack([VALUES * is_day, VALUES * ~is_day], axis=1)
    expected[20] = np.nan
    np.testing.assert_array_equal(frame[["Day", "Night"]], expected)


def test_a_history_of_changes(look):
    rows = [f"sensor.plug,{x},{t.isoformat()}Z" for t, x in zip(times(), VALUES, strict=True)]
    rows[50:80] = [f"sensor.plug,unavailable,{times()[50].isoformat()}Z"]
    rows += [f"sensor.grid,{100 + n},{t.isoformat()}Z" for n, t in enumerate(times())]
    rows += [f"switch.lamp,on,{t.isoformat()}Z" for t in times()[:3]]
    inspection = look(["entity_id,state,last_changed", *rows])
    assert inspection.frame.attrs["kinds"] == {"sensor.plug": "level", "sensor.grid": "register"}
    assert inspection.frame.count().tolist() == [162, 192]
    assert "changes only, so a gap in 'sensor.plug' may" in str(inspection)
    assert "'switch.lamp' (no numbers)" in str(inspection)


@pytest.mark.parametrize(
    ("name", "values", "kind"),
    [
        ("Power (W)", VALUES.cumsum(), "level"),
        ("Import kWh", VALUES, "energy"),
        ("Import kWh", 5000 + VALUES.cumsum(), "register"),
        ("Import kWh", (99_950 + VALUES.cumsum()) % 100_000, "register"),
        ("Energy today", VALUES.reshape(4, 48).cumsum(axis=1).ravel(), "register"),
        ("Lifetime energy", 45_000 + VALUES.cumsum(), "register"),
        ("Export kWh", np.full(192, 12.5), "register"),
        ("Net kWh", 9000 + (VALUES - 1).cumsum(), "level"),
        ("a", VALUES.cumsum(), "register"),
        ("a", VALUES, "level"),
    ],
)
def test_kinds_are_inferred_said_and_overridden(look, name, values, kind):
    lines = [f"time,{name}", *(f"{t},{x:.4f}" for t, x in zip(times(), values, strict=True))]
    inspection = look(lines)
    assert inspection.frame.attrs["kinds"] == {name: kind}
    assert any(name in note and "--kinds" in note for note in inspection.notes)
    assert look(lines, kinds={name.upper(): "energy"}).frame.attrs["kinds"] == {name: "energy"}


def test_channels_come_in_the_order_asked(look):
    lines = ["time,L1,L2,Volts", *(f"{t},1,2,230" for t in times())]
    assert look(lines, channels=["volts", "L*"]).frame.iloc[0].to_dict() == {"Volts": 230, "L1": 1, "L2": 2}
