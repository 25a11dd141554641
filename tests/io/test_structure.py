"""Sheets that are more than one plain table, each beside innocent ones that only look like them."""

import io

import numpy as np
import pandas as pd
import pytest

from npil_jax.errors import InputError
from npil_jax.io.formats import text

TIMES = pd.date_range("2024-01-15", periods=72, freq="h")
USE, SUN = np.random.default_rng(0).integers(100, 999, (2, len(TIMES))) / 1000
DAYS = [slice(at, at + 24) for at in range(0, len(TIMES), 24)]
HOUR = pd.Timedelta("1h")
ALL = slice(None)


def rows(values, part=ALL, form="{t},{x}"):
    return [form.format(t=t, x=x, end=t + HOUR) for t, x in zip(TIMES[part], values[part], strict=True)]


def both(form):
    return [form.format(t=t, x=x, y=y, end=t + HOUR) for t, x, y in zip(TIMES, USE, SUN, strict=True)]


def holds(frame, expected):
    assert list(frame) == list(expected)
    assert list(frame.index.tz_localize(None)) == list(TIMES)
    np.testing.assert_allclose(frame, np.column_stack(list(expected.values())))


BLOCKS = {
    "own names": (
        ["time,Import kWh", *rows(USE), "", "time,Export kWh", *rows(SUN)],
        "Import kWh",
        "Export kWh",
    ),
    "own titles": (
        ["Portal", "Bezug", "Zeit,kWh", *rows(USE), "Summe,41.5", "Einspeisung", "Zeit,kWh", *rows(SUN)],
        "Bezug kWh",
        "Einspeisung kWh",
    ),
    "titles alone": (["time,kWh", "Meter A", *rows(USE), "Meter B", *rows(SUN)], "A kWh", "B kWh"),
    "numbered meters": (
        ["Meter,4711", "time,kWh", *rows(USE), "Meter,4712", "time,kWh", *rows(SUN)],
        "4711 kWh",
        "4712 kWh",
    ),
    "nothing but the header": (["time,kWh", *rows(USE), "time,kWh", *rows(SUN)], "kWh", "kWh_2"),
    "named in the time column": (
        ["Afname tijd,kWh", *rows(USE), "Injectie tijd,kWh", *rows(SUN)],
        "Afname kWh",
        "Injectie kWh",
    ),
    "an unknown language": (["Aika,Osto", *rows(USE), "Hetki,Myynti", *rows(SUN)], "Osto", "Myynti"),
    "named meters": (["Meter,A", "time,P", *rows(USE), "Meter,B", *rows(SUN)], "A P", "B P"),
    "other widths": (
        ["time,in", *rows(USE), "status,time,until,out", *rows(SUN, form="ok,{t},{end},{x}")],
        "in",
        "out",
    ),
    "day by day": (
        [
            line
            for day in DAYS
            for title, values in (("Delivered", USE), ("Received", SUN))
            for line in (
                f"{title} on {TIMES[day][0]:%B %d, %Y}".replace(",", ""),
                "time,kWh",
                *rows(values, day),
            )
        ],
        "Delivered kWh",
        "Received kWh",
    ),
    "columns that swap places": (
        ["time,a,b", *both("{t},{x},{y}")[:30], "time,b,a", *both("{t},{y},{x}")[30:]],
        "a",
        "b",
    ),
    "rows of units": (
        ["time,in", ",kWh", *rows(USE), "time,out", ",kWh", *rows(SUN)],
        "in (kWh)",
        "out (kWh)",
    ),
}


@pytest.mark.parametrize("layout", BLOCKS)
def test_blocks_are_channels(look, layout):
    lines, first, second = BLOCKS[layout]
    holds(look(lines).frame, {first: USE, second: SUN})


def test_a_block_is_found_far_into_a_file_and_in_a_workbook(look, monkeypatch):
    lines, first, second = BLOCKS["own names"]
    pd.DataFrame((line + ",").split(",")[:2] for line in lines).to_excel(
        book := io.BytesIO(), header=False, index=False
    )
    holds(look(book.getvalue()).frame, {first: USE, second: SUN})
    monkeypatch.setattr(text, "CHUNK_BYTES", 500)
    holds(look(lines).frame, {first: USE, second: SUN})
    holds(look(lines, channels=[second]).frame, {second: SUN})


@pytest.mark.parametrize(
    "between",
    [
        ["time,kWh"],
        ["TIME, KWH"],
        ["Page 2", "time,kWh"],
        ["error,timeout"],
        ["Subtotal,12.5", ""],
        ["Logger restarted"],
    ],
)
@pytest.mark.parametrize("overlap", [0, 24])
def test_one_series_in_pieces_stays_one(look, between, overlap):
    lines = ["time,kWh", *rows(USE, slice(40)), *between, *rows(USE, slice(40 - overlap, None))]
    holds(look(lines).frame, {"kWh": USE})


def test_a_block_of_daily_totals_or_of_events_is_left_out(look):
    daily = [f"{TIMES[day][0]:%Y-%m-%d},{USE[day].sum():.3f}" for day in DAYS]
    events = [f"{t},power cut" for t in TIMES[:4]]
    inspection = look(["date,Day kWh", *daily, "time,kWh", *rows(USE), "time,event", *events])
    holds(inspection.frame, {"kWh": USE})
    assert "'Day kWh' (it sums up 'kWh')" in str(inspection)


def beside(left, right):
    blanks = ["," * side[0].count(",") for side in (left, right)]
    length = max(len(left), len(right))
    left, right = (
        side + [blank] * (length - len(side)) for side, blank in zip((left, right), blanks, strict=True)
    )
    return [f"{one},{other}" for one, other in zip(left, right, strict=True)]


@pytest.mark.parametrize(
    ("left", "right", "form"),
    [
        ("time,a", "time,b", "{t},{x}"),
        ("Aika,a,", "Hetki,b,", "{t},{x},"),
        ("a,t1", "b,t2", "{x},{t}"),
        ("Date,Time,a", "Date,Time,b", "{t:%Y-%m-%d,%H:%M},{x}"),
    ],
)
def test_tables_side_by_side_keep_their_own_times(look, left, right, form):
    second = rows(SUN, form=form)
    del second[10]
    frame = look(beside([left, *rows(USE, form=form)], [right, *second])).frame
    holds(frame, {"a": USE, "b": np.where(np.arange(72) == 10, np.nan, SUN)})


def test_periods_side_by_side_are_one_channel(look):
    halves = (["time,kWh", *rows(USE, part)] for part in (slice(36), slice(36, None)))
    holds(look(beside(*halves)).frame, {"kWh": USE})


@pytest.mark.parametrize(
    ("name", "shift"),
    [("end", 60), ("Loppu", 60), ("local", 120), ("Hetki", 0), ("time of peak", None), ("Huippu", None)],
)
def test_a_second_time_that_describes_the_row_splits_nothing(look, name, shift):
    minutes = np.random.default_rng(0).integers(0, 60, 72) if shift is None else shift
    other = TIMES + pd.to_timedelta(minutes, "min")
    table = pd.DataFrame({"time": TIMES, "a": USE, name: other, "b": SUN})
    holds(look(table.to_csv(index=False)).frame, {"a": USE, "b": SUN})


@pytest.mark.parametrize(("on_header", "on_rows"), [("", ";"), (";", ""), (";", ";"), ("", ";;"), ("", "; ")])
@pytest.mark.parametrize(
    ("header", "form"),
    [
        ("Datum;Od;Do", "{t:%d.%m.%Y;%H:%M};{end:%H:%M}"),
        ("Päivä;Klo", "{t:%d.%m.%Y;%H:%M}"),
        ("id;t", "m;{t}"),
    ],
)
def test_a_trailing_separator_moves_no_name(look, header, form, on_header, on_rows):
    inspection = look([f"{header};in;out{on_header}", *both(f"{form};{{x}}0;{{y}}0{on_rows}")])
    holds(inspection.frame, {"in": USE, "out": SUN})
    assert "column_" not in str(inspection)


@pytest.mark.parametrize(
    ("header", "names"),
    [
        ([",Inverter,Inverter", ",Pac,Pdc", ",Analog,Analog", "hh:mm,[W],[W]"], ["Pac (W)", "Pdc (W)"]),
        ([",Inverter,Inverter", ",Yield,Pac", ",Counter,Analog", "Time,kWh,kW"], ["Yield (kWh)", "Pac (kW)"]),
        ([",Haus,Garage", "Zeit,Verbrauch,Verbrauch"], ["Haus Verbrauch", "Garage Verbrauch"]),
        (["Meter,4711,4712", "time,value,value"], ["4711 value", "4712 value"]),
        ([",in,out", ",kWh,kWh", "time,,"], ["in (kWh)", "out (kWh)"]),
        (["TOA5,site,logger", "TIMESTAMP,P1,P2", "TS,W,W", ",Avg,Avg"], ["P1", "P2"]),
        (["Customer,A,B", "time,in,out"], ["in", "out"]),
    ],
)
def test_names_come_from_the_header_row_that_tells_columns_apart(look, header, names):
    holds(look([*header, *both("{t},{x},{y}")]).frame, dict(zip(names, (USE, SUN), strict=True)))


@pytest.mark.parametrize(
    ("above", "form", "below", "unit"),
    [
        (["kWh,", "time,value"], "{t},{x}", [], "kWh"),
        (["Einheit: KWH", "", "Zeit,Wert"], "{t},{x}", [], "kWh"),
        (["Unit,Wh", "Site,Home", "time,value"], "{t},{x}", [], "Wh"),
        (["Load profile 2024 (kilowatt-hours)", "time,Power"], "{t},{x}", [], "kWh"),
        (["time,value", "-,[MWh]"], "{t},{x}", [], "MWh"),
        (["time,value"], "{t},{x}", ["All values in kWh"], "kWh"),
        (["time,value"], "{t},{x}", ["Total,39.5 kWh"], "kWh"),
        (["time,value,Mértékegység"], "{t},{x},kWh", [], "kWh"),
        (["time,value"], "{t},{x} kWh", [], "kWh"),
        (["time,valueKwh"], "{t},{x}", [], "kWh"),
        (["Время,Значение (кВт·ч)"], "{t},{x}", [], "kWh"),
        (["Leistung in kW", "Zeit,Verbrauch"], "{t},{x}", [], "kW"),
        (["Battery: 10 kWh", "time,value"], "{t},{x}", [], None),
        (["Price in EUR/kWh", "time,value"], "{t},{x}", [], None),
        (["Energy in kWh", "time,Voltage"], "{t},{x}", [], None),
        (["Energy in kWh", "time,P (W)"], "{t},{x}", [], "W"),
    ],
)
def test_a_unit_anywhere_decides_between_sum_and_mean(look, above, form, below, unit):
    frame = look([*above, *rows(USE, form=form), *below], cadence="1D").frame
    assert list(frame.attrs["units"].values()) == [unit] * bool(unit)
    combine = np.sum if (unit or "").endswith("h") else np.mean
    np.testing.assert_allclose(frame.iloc[:, 0], [combine(USE[day]) for day in DAYS])


def test_each_column_of_units_serves_its_own_readings(look):
    frame = look(["time,a,unit,b,unit", *both("{t},{x},kWh,{y},kW")]).frame
    assert frame.attrs["units"] == {"a": "kWh", "b": "kW"}


@pytest.mark.parametrize(
    ("name", "options", "warns"),
    [
        ("value", {"cadence": "1D"}, True),
        ("Verbrauch", {"cadence": "1D"}, True),
        ("value", {}, False),
        ("value", {"cadence": "1D", "kinds": "level"}, False),
        ("value (W)", {"cadence": "1D"}, False),
        ("voltage", {"cadence": "1D"}, False),
    ],
)
def test_no_unit_is_warned_of_where_it_changes_the_result(look, name, options, warns):
    warnings = look([f"time,{name}", *rows(USE)], **options).warnings
    assert ["no unit" in line and "--kinds" in line for line in warnings] == [True] * warns


@pytest.mark.parametrize(
    ("line", "header", "form"),
    [
        ("{:%d/%m/%Y};", "Date et heure;W", "{t:%H:%M:%S};{x}0"),
        ("Datum: {:%d.%m.%Y}", "Zeit;W", "{t:%H:%M};{x}0"),
        ("{:%A, %B %d, %Y}", "Time;W", "{t:%I:%M %p};{x}0"),
        ("Day;{:%Y-%m-%d}\nTime;W", "Report", "{t:%H:%M} - {end:%H:%M};{x}0"),
        ("{:%Y-%m-%d};;", "Date;Time;W", ";{t:%H:%M};{x}0"),
        ("{:%Y-%m-%d};12.50", "Time;W", "{t:%H:%M};{x}0"),
    ],
)
@pytest.mark.parametrize("order", [1, -1])
def test_times_take_the_date_above_them(look, line, header, form, order):
    days = [[line.format(TIMES[day][0]), *rows(USE, day, form)[::order]] for day in DAYS[::order]]
    holds(look([header, *(row for day in days for row in day)]).frame, {"W": USE})


def test_a_date_in_a_title_does_not_replace_the_rows_own(look):
    form = "{t.year},{t.month},{t.day},{t:%H:%M},{x}"
    holds(look(["Printed 2024-02-20", "year,month,day,time,W", *rows(USE, form=form)]).frame, {"W": USE})


def across(*cells):
    return ",".join(str(cell) for part in cells for cell in ([part] if isinstance(part, str) else part))


@pytest.mark.parametrize(
    ("lines", "names"),
    [
        (
            [
                across("entity_id,type,unit", TIMES.strftime("%Y-%m-%dT%H:%M:%S.000Z")),
                across("sensor.grid,grid_consumption,kWh", USE),
                across(",calculated_solar,kWh", SUN),
            ],
            ["sensor.grid", "calculated_solar"],
        ),
        (
            [
                "Werte in kWh",
                across("Zähler", TIMES.strftime("%d.%m.%Y %H:%M"), "Summe"),
                across("4711", USE, "40"),
                across("4712", SUN, "41"),
            ],
            ["4711", "4712"],
        ),
        (
            [
                across("", [t.date() if not t.hour else "" for t in TIMES]),
                across("", TIMES.strftime("%H:%M")),
                across("in kWh", USE),
                across("out kWh", SUN),
            ],
            ["in kWh", "out kWh"],
        ),
    ],
)
def test_times_across_the_columns(look, lines, names):
    frame = look(lines).frame
    holds(frame, dict(zip(names, (USE, SUN), strict=True)))
    assert frame.attrs["units"] == dict.fromkeys(names, "kWh")


def test_days_across_and_times_of_day_down(look):
    days, values = pd.date_range("2024-01-15", periods=6), np.append(USE, SUN).reshape(6, 24)
    lines = [across("kWh", days.date), *(across(f"{hour:02}:00", values[:, hour]) for hour in range(24))]
    frame = look(lines).frame
    np.testing.assert_array_equal(frame["value"], values.ravel())
    assert frame.index[0] == days[0] and frame.attrs["kinds"] == {"value": "energy"}


def test_many_times_in_each_row_are_no_header(look):
    form = "{t},{end},{t:%Y-%m-%d},2024-03-01 09:00,2024-03-02,{x}"
    holds(look(["start,end,day,issued,billed,W", *rows(USE, form=form)]).frame, {"W": USE})


@pytest.mark.parametrize(
    ("name", "cells"),
    [
        ("Anlagennummer", [12345678]),
        ("Käyttöpaikka", [6430001]),
        ("Licznik", [50012345] * 30 + [71200988] * 42),
        ("Numéro de compteur", [42]),
        ("Contrat", ["004217"]),
        ("Account Number", [7]),
        ("Zähler", [12]),
        ("Lfd. Nr.", np.arange(1, 73)),
    ],
)
def test_identifiers_are_no_channels_unless_asked_for(look, name, cells):
    content = pd.DataFrame({name: np.resize(cells, 72), "Tarif": None, "kWh": USE}, TIMES).to_csv()
    holds(look(content).frame, {"kWh": USE})
    assert list(look(content, channels=[name]).frame) == [name]


@pytest.mark.parametrize(
    ("name", "cells"),
    [
        ("Export", [4000000]),
        ("Stand (Wh)", [4000000]),
        ("x", 4000000 + np.arange(72) // 9),
        ("Setpoint", [230]),
    ],
)
def test_large_or_steady_readings_are_no_identifiers(look, name, cells):
    values = np.resize(cells, 72)
    holds(look(pd.DataFrame({name: values, "kWh": USE}, TIMES).to_csv()).frame, {name: values, "kWh": USE})


@pytest.mark.parametrize(
    ("rule", "expected"), [("mean", (USE + SUN) / 2), ("sum", USE + SUN), ("first", USE), ("last", SUN)]
)
@pytest.mark.parametrize("arrange", [list, lambda lines: sorted(lines, key=lambda line: line[:19])])
def test_many_conflicts_without_structure_are_refused_until_settled(look, arrange, rule, expected):
    lines = ["time,kWh", *arrange(rows(USE) + rows(SUN))]
    with pytest.raises(InputError, match=r"times have rows that disagree.*--duplicates.*mean"):
        look(lines)
    inspection = look(lines, duplicates=rule)
    holds(inspection.frame, {"kWh": expected})
    assert inspection.warnings == []


def test_a_few_conflicts_are_averaged(look):
    inspection = look(["time,kWh", *rows(USE), *rows(SUN, slice(5, 50, 15))])
    expected = USE.copy()
    expected[5:50:15] = (USE + SUN)[5:50:15] / 2
    holds(inspection.frame, {"kWh": expected})
    assert "the mean is used" in inspection.warnings[0]


@pytest.mark.parametrize("after", [1, 2, 5, 8])
@pytest.mark.parametrize("line", ["time,kWh", "ERROR,timeout", "meter replaced,see letter"])
def test_a_line_among_the_first_readings_is_not_the_header(look, line, after):
    lines = rows(USE)
    holds(look(["time,kWh", *lines[:after], line, *lines[after:]]).frame, {"kWh": USE})


def test_a_short_first_block_is_kept(look):
    frame = look(["time,Import kWh", *rows(USE, slice(6)), "", "time,Export kWh", *rows(SUN)]).frame
    assert frame.sum().to_dict() == pytest.approx({"Import kWh": USE[:6].sum(), "Export kWh": SUN.sum()})


def test_a_summary_that_looks_like_a_reading_is_skipped_with_a_warning(look):
    inspection = look(["from,total", f"{TIMES[0]},41.5", "", "time,kWh", *rows(USE)])
    holds(inspection.frame, {"kWh": USE})
    assert "41.5" in inspection.warnings[0]
