"""JSON and JSON Lines, in the shapes that APIs and pandas write."""

import json

import numpy as np
import pandas as pd
import pytest

from npil_jax.errors import InputError

TIMES = pd.date_range("2024-05-13", periods=48, freq="h", tz="UTC")
HOUR = pd.Timedelta("1h")
USE = [(7 * n % 11 + 1) / 8 for n in range(48)]
SUN = [(5 * n % 7 + 1) / 4 for n in range(48)]
ROWS = [
    (time.isoformat(), int(time.timestamp()), use, sun)
    for time, use, sun in zip(TIMES, USE, SUN, strict=True)
]


def later(text):
    return (pd.Timestamp(text) + HOUR).isoformat()


def eloverblik(meter, values, quality=lambda n: "A04"):
    periods = [
        {
            "resolution": "PT1H",
            "timeInterval": {"start": ROWS[day][0], "end": later(ROWS[day + 23][0])},
            "Point": [
                {
                    "position": str(n + 1),
                    "out_Quantity.quantity": str(values[day + n]),
                    "out_Quantity.quality": quality(day + n),
                }
                for n in range(24)
            ],
        }
        for day in (0, 24)
    ]
    series = {"mRID": meter, "measurement_Unit.name": "KWH", "Period": periods}
    document = {"createdDateTime": "2024-06-01T10:00:00Z", "TimeSeries": [series]}
    return {"MyEnergyData_MarketDocument": document, "success": True, "errorCode": 10000}


def history(entity, values):
    first, *rest = [{"state": str(v), "last_changed": row[0]} for row, v in zip(ROWS, values, strict=True)]
    return [first | {"entity_id": entity, "attributes": {"unit_of_measurement": "kWh"}}, *rest]


def octopus(rows, **more):
    results = [{"consumption": use, "interval_start": t, "interval_end": later(t)} for t, _, use, _ in rows]
    return {"count": 48, **more, "results": results[::-1]}


def pairs(values):
    return [{"date": row[0][:19].replace("T", " "), "value": v} for row, v in zip(ROWS, values, strict=True)]


# Each document, and the readings of the channels whose names hold these words.
SHAPES = {
    "octopus": (octopus(ROWS, next=None), {"consumption": USE}),
    "pages": ([octopus(ROWS[:30], next="?page=2"), octopus(ROWS[25:], next=None)], {"consumption": USE}),
    "n3rgy": (
        {
            "start": "202405130000",
            "unit": "kWh",
            "devices": [
                {
                    "deviceId": "0A-1",
                    "values": [
                        {"primaryValue": use, "timestamp": t[:16].replace("T", " ")} for t, _, use, _ in ROWS
                    ],
                }
            ],
        },
        {"": USE},
    ),
    "tibber": (
        {
            "data": {
                "viewer": {
                    "homes": [
                        {
                            "consumption": {
                                "nodes": [
                                    {
                                        "from": t,
                                        "to": later(t),
                                        "consumption": use,
                                        "consumptionUnit": "kWh",
                                        "cost": sun,
                                        "currency": "NOK",
                                    }
                                    for t, _, use, sun in ROWS
                                ]
                            }
                        }
                    ]
                }
            }
        },
        {"consumption": USE, "cost": SUN},
    ),
    "enphase": (
        {
            "system_id": 66,
            "meta": {"last_report_at": ROWS[-1][1]},
            "intervals": [{"enwh": use, "end_at": unix} for _, unix, use, _ in ROWS],
        },
        {"enwh": USE},
    ),
    "solaredge": (
        {
            "energyDetails": {
                "timeUnit": "HOUR",
                "unit": "Wh",
                "meters": [
                    {"type": "Purchased", "values": pairs(USE)},
                    {"type": "FeedIn", "values": pairs(SUN)},
                ],
            }
        },
        {"Purchased": USE, "FeedIn": SUN},
    ),
    "glowmarkt": (
        {
            "status": "OK",
            "query": {"from": ROWS[0][0], "period": "PT1H"},
            "units": "kWh",
            "data": [[unix, use] for _, unix, use, _ in ROWS],
        },
        {"": USE},
    ),
    "history": ([history("sensor.grid", USE), history("sensor.pv", SUN)], {"grid": USE, "pv": SUN}),
    "statistics": (
        {
            "id": 7,
            "result": {
                name: [
                    {"start": row[1] * 1000, "end": row[1] * 1000 + 3_600_000, "change": row[at]}
                    for row in ROWS
                ]
                for name, at in (("sensor.grid", 2), ("sensor.pv", 3))
            },
        },
        {"grid": USE, "pv": SUN},
    ),
    "eloverblik": (
        {"result": [eloverblik("5711", USE), eloverblik("5712", SUN)]},
        {"5711": USE, "5712": SUN},
    ),
    "nested values": (
        [
            {"Zeit": t, "Netz": {"value": use, "unit": "kWh"}, "PV": {"value": sun, "unit": "W"}}
            for t, _, use, sun in ROWS
        ],
        {"Netz": USE, "PV": SUN},
    ),
    "a list in each record": (
        [
            {"ts": unix, "channels": [{"name": "a", "w": use}, {"name": "b", "w": sun}]}
            for _, unix, use, sun in ROWS
        ],
        {"a": USE, "b": SUN},
    ),
    "phases": ([{"t": t, "power": [use, sun]} for t, _, use, sun in ROWS], {"power.1": USE, "power.2": SUN}),
    "columns": ({"latitude": 52.5, "hourly": {"time": [row[0] for row in ROWS], "kWh": USE}}, {"kWh": USE}),
    "a header row": ([["when", "kWh"], *([t, use] for t, _, use, _ in ROWS)], {"kWh": USE}),
    "start and step": ({"start": ROWS[0][0], "interval_minutes": 60, "values": USE}, {"": USE}),
    "days of values": (
        [{"date": "2024-05-13", "kwh": USE[:24]}, {"date": "2024-05-14", "kwh": USE[24:]}],
        {"kwh": USE},
    ),
    "days of hours": (
        {
            day: [{"time": f"{n:02}:00", "kWh": USE[first + n]} for n in range(24)]
            for day, first in (("2024-05-13", 0), ("2024-05-14", 24))
        },
        {"kWh": USE},
    ),
    "a time in parts": (
        {
            "made": "2024-06-01T10:00:00Z",
            "rows": [
                {"year": 2024, "month": 5, "day": 13 + n // 24, "hour": n % 24, "kWh": USE[n]}
                for n in range(48)
            ],
        },
        {"kWh": USE},
    ),
    "listed units": ({"units": {"value": "kWh"}, "rows": pairs(USE)}, {"value": USE}),
    "import and export": ({"import": pairs(USE), "export": pairs(SUN)}, {"import": USE, "export": SUN}),
    "by meter number": ({"1200012345": pairs(USE), "1200067890": pairs(SUN)}, {"12345": USE, "67890": SUN}),
}


def assert_holds(frame, expected):
    assert list(frame.index.tz_localize(None)) == list(TIMES.tz_localize(None))
    assert frame.shape[1] == len(expected), list(frame)
    for name, (word, values) in zip(frame, expected.items(), strict=True):
        assert word in name
        np.testing.assert_array_equal(frame[name], values)


@pytest.mark.parametrize("shape", SHAPES)
def test_the_shapes_of_apis(look, shape):
    document, expected = SHAPES[shape]
    assert_holds(look(json.dumps(document)).frame, expected)


@pytest.mark.parametrize(
    "shape", ["n3rgy", "solaredge", "glowmarkt", "history", "eloverblik", "tibber", "listed units"]
)
def test_a_unit_anywhere_makes_energy(look, shape):
    frame = look(json.dumps(SHAPES[shape][0]), cadence="1D").frame
    assert frame.iloc[:, 0].sum() == sum(USE)


@pytest.mark.parametrize("dates", ["iso", "epoch"])
@pytest.mark.parametrize("as_index", [True, False])
@pytest.mark.parametrize("orient", ["records", "columns", "index", "split", "table", "values"])
@pytest.mark.filterwarnings("ignore:.*epoch")
def test_pandas_orients(look, orient, as_index, dates):
    table = pd.DataFrame({"use": USE, "sun": SUN}, TIMES.rename("timestamp"))
    table = table if as_index and orient not in ("records", "values") else table.reset_index()
    text = table.to_json(orient=orient, date_format="iso" if orient == "table" else dates)
    names = ("2", "3") if orient == "values" else ("use", "sun")
    assert_holds(look(text).frame, dict(zip(names, (USE, SUN), strict=True)))


@pytest.mark.parametrize(
    ("between", "indent", "encoding"),
    [("\n", None, "utf-8"), ("\r\n\r\n", None, "utf-16"), ("", 2, "utf-8-sig")],
)
def test_json_lines(look, between, indent, encoding):
    records = [{"time": t, "meter": {"Wärme": use, "sun": sun}} for t, _, use, sun in ROWS]
    text = between.join(json.dumps(record, indent=indent, ensure_ascii=False) for record in records)
    assert_holds(look(text.encode(encoding)).frame, {"Wärme": USE, "sun": SUN})


def test_comments_and_fences_are_passed_over(look):
    assert_holds(look(["```json", "// Exported today", json.dumps(pairs(USE)), "```"]).frame, {"value": USE})


def test_null_and_absent_keys_are_gaps(look):
    records = [{"time": t, "W": use} for t, _, use, _ in ROWS]
    records[0]["W"], records[5]["W"] = None, float("nan")
    del records[9]["W"]
    assert list(np.flatnonzero(look(json.dumps(records)).frame["W"].isna())) == [0, 5, 9]


def test_quality_codes_count(look):
    frame = look(json.dumps(eloverblik("1", USE, lambda n: {3: "A02", 4: "A03"}.get(n, "A04")))).frame
    assert list(np.flatnonzero(frame.iloc[:, 0].isna())) == [3]
    assert list(frame.attrs["estimated"]) == list(frame)


def test_days_beside_hours_are_another_table(look):
    days = [{"date": f"2024-05-{day} 00:00:00", "value": day} for day in (13, 14, 15)]
    text = json.dumps({"daily": days, "hourly": pairs(USE)})
    inspection = look(text)
    assert_holds(inspection.frame, {"value": USE})
    assert "'daily'; --table" in inspection.warnings[0]
    assert list(look(text, table="daily").frame["value"]) == [13, 14, 15]


def test_a_short_series_is_not_mixed_into_a_long_one(look):
    document = [{"quelle": "Netz", "werte": pairs(USE)}, {"quelle": "Sonne", "werte": pairs(SUN)[:3]}]
    assert look(json.dumps(document)).frame.sum().to_dict() == {"Netz": sum(USE), "Sonne": sum(SUN[:3])}


def test_a_column_of_another_length_is_named(look):
    inspection = look(json.dumps({"time": [row[0] for row in ROWS], "kWh": USE, "sun": SUN[1:]}))
    assert_holds(inspection.frame, {"kWh": USE})
    assert "'sun' (numbers without times)" in inspection.warnings[0]


def test_a_multiplier_is_not_applied_in_silence(look):
    assert "'multiplier' of 40" in look(json.dumps({"multiplier": 40, "rows": pairs(USE)})).warnings[0]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("[" * 100_000, "nested over"),
        ('{"a":' * 200 + "1" + "}" * 200, "nested over"),
        ("[" * 200 + "]" * 200, "nested over"),
        ('{"detail": "Authentication credentials were not provided."}', "no list.*Authentication"),
        (json.dumps({"values": USE}), "no list of records"),
        (json.dumps(octopus(ROWS))[:-40], "cut short"),
        (json.dumps([pairs(USE), pairs(SUN)]), "--duplicates"),
        (json.dumps([{"time": ROWS[0][0], f"key {n}": 1} for n in range(3000)]), "share few"),
    ],
    ids=lambda value: value[:20],
)
def test_refusals(look, text, message):
    with pytest.raises(InputError, match=message):
        look(text)


@pytest.mark.parametrize("header", ["[time],[kWh]", "{time},{kWh}", "<DATE>,<KWH>"])
def test_tables_that_only_look_like_documents(look, header):
    assert_holds(look([header, *(f"{t},{use}" for t, _, use, _ in ROWS)]).frame, {"": USE})


DAYS = [{"date": f"2024-05-{13 + day}", "values": USE[24 * day : 24 * day + 24]} for day in (0, 1)]
HOURS = [{"hour": hour, "value": use} for hour, use in enumerate(USE[:24])]
MADE = {"created": "2024-06-01T10:11:00Z"}
COUNTED = {
    "positions from 0": {
        "start": ROWS[0][0],
        "resolution": "PT1H",
        "points": [{"position": at, "value": use} for at, use in enumerate(USE)],
    },
    "a time of issue first": MADE | {"resolution": "PT1H"} | DAYS[0],
    "a time of issue above hours": MADE | {"date": "2024-05-13", "hours": HOURS},
    "days within a period": {"start": ROWS[0][0], "resolution": "PT1H", "days": DAYS},
    "days without a step": {"from": "2024-05-13", "days": DAYS},
}


@pytest.mark.parametrize("shape", COUNTED)
def test_intervals_count_from_their_own_start(look, shape):
    values = look(json.dumps(COUNTED[shape])).frame.squeeze()
    assert values.index[0].tz_localize(None) == pd.Timestamp("2024-05-13")
    assert values.tolist() in (USE, USE[:24])


@pytest.mark.parametrize("key", ["end", "updatedAt"])
def test_intervals_do_not_count_from_an_end_or_a_time_of_issue(look, key):
    with pytest.raises(InputError, match="no list of records with a time"):
        look(json.dumps({key: ROWS[-1][0], "resolution": "PT1H", "values": USE}))


def test_the_point_of_a_json_number_never_marks_thousands(look):
    power = [500, 700, 900, 1.125] * 12
    records = [{"time": row[0], "W": watts} for row, watts in zip(ROWS, power, strict=True)]
    assert look(json.dumps(records)).frame["W"].tolist() == power
