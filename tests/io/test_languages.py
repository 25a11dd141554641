"""One record in the spellings and layouts of many countries' portals, beside innocent look-alikes."""

import json

import numpy as np
import pandas as pd
import pytest

from npil_jax.errors import InputError
from npil_jax.meters.flags import unpack_estimated

TIMES = pd.date_range("2024-05-13", periods=48, freq="h")
HOUR = pd.Timedelta("1h")
USE, SUN = np.random.default_rng(0).integers(100, 999, (2, len(TIMES))) / 1000
MARKED = np.arange(len(TIMES)) % 7 == 3
FULL_WIDTH = str.maketrans("0123456789.:", "０１２３４５６７８９．：")  # noqa: RUF001


def rows(form, values=USE, part=slice(None), marks=("", "")):
    """Fill in the start `t`, the end `e`, the reading `x`, the hour `n` from 1, and a mark `m`."""
    return [
        form.format(t=t, e=t + HOUR, x=x, n=t.hour + 1, m=marks[int(is_marked)])
        for t, x, is_marked in zip(TIMES[part], values[part], MARKED[part], strict=True)
    ]


def holds(frame, *columns):
    assert list(frame.index.tz_localize(None)) == list(TIMES)
    np.testing.assert_allclose(frame, np.column_stack(columns))


def estimated(frame):
    (packed,) = frame.attrs["estimated"].values()
    return unpack_estimated(packed, frame.index)


@pytest.mark.parametrize(
    ("header", "form"),
    [
        ("Ajankohta", "{t.day}.{t.month}.{t.year} klo {t.hour}.00"),
        ("Fecha", "{t.day} de mayo de 2024 {t:%H:%M}"),
        ("Date", "lundi {t.day} mai 2024 à {t:%Hh%M}"),
        ("Data", "{t.day} maja 2024, {t:%H:%M}"),
        ("日時", "2024年5月{t.day}日(月) {t.hour}時00分"),
        ("Zeit", '="{t:%d.%m.%Y %H:%M}"'),
        ("P1", "{t:%y%m%d%H%M%S}S"),
        ("Zeitraum", "{t:%d.%m.%Y %H:%M}-{e:%H:%M}"),
        ("Zeitraum", "{t:%d.%m.%Y %H:%M} bis {e:%d.%m.%Y %H:%M}"),
        ("Periodo", "{t:%d/%m/%Y %H:%M}-{e:%d/%m/%Y %H:%M}"),
        ("interval", "{t:%Y-%m-%dT%H:%M}+02:00/{e:%Y-%m-%dT%H:%M}+02:00"),
        ("Tidpunkt", "{t:%Y-%m-%d %H}-{n:02}"),
        ("Datum;Zeitraum", "{t:%d.%m.%Y};{t:%H:%M} - {e:%H:%M} Uhr"),
        ("Date;Time", "{t:%m/%d/%Y};{t:%I %p} - {e:%I %p}"),
        ("Dato;Periode", "{t:%d.%m.%Y};{t:%H}-{n:02}"),
        ("Päivä;Klo", "{t:%d.%m.%Y};{t:%H.%M}"),
        ("Odczyt;Godzina", "{t:%Y%m%d};{n}"),
        ("Tarih;Saat", "{t:%Y-%m-%d};{n}"),
        ("Jahr;Monat;Tag;Stunde", "{t.year};{t.month};{t.day};{t.hour}"),
    ],
)
def test_times_in_any_language(look, header, form):
    holds(look([f"{header};kWh", *rows(f"{form};{{x}}")], tz="Europe/Berlin").frame, USE)


def test_an_offset_is_no_end_of_an_interval(look):
    frame = look(["time,kWh", *rows("{t:%d.%m.%Y %H:%M}-05:00,{x}")], tz="UTC").frame
    assert list(frame.index.tz_localize(None)) == list(TIMES + 5 * HOUR)


def test_numbered_meters_are_no_hours(look):
    days = pd.date_range("2024-05-13", periods=12)
    lines = [f"{day:%Y-%m-%d};{meter};{USE[day.day + meter - 13]}" for day in days for meter in range(1, 25)]
    assert look(["Datum;Zähler;kWh", *lines]).frame.shape == (12, 24)


def test_numbered_flats_are_no_hours(look):
    flats = [f"{floor}-{door}" for floor in range(1, 5) for door in range(1, 5)]
    lines = [f"2024-05-{day};{flat};{x}" for day in (13, 14, 15) for flat, x in zip(flats, USE, strict=False)]
    assert list(look(["Date;Adres;kWh", *lines]).frame) == flats


@pytest.mark.parametrize("far", ["9999-12-31 23:59", "0001-01-01 00:00"])
@pytest.mark.parametrize("form", ["{0},{0},1", "{0},2024-05-13 01:00,1"])
def test_placeholder_times_overflow_nothing(look, far, form):
    lines = ["start,end,kWh", *rows("{t},{e},{x}"), form.format(far)]
    holds(look(lines, tz="America/Denver").frame, USE)


def test_both_passes_of_a_lettered_hour(look):
    lines = [f"27.10.2024 {hour}:00;{x}" for hour, x in zip(["01", "02A", "02B", "03"], USE, strict=False)]
    np.testing.assert_array_equal(look(["Zeit;kWh", *lines], tz="Europe/Berlin").frame["kWh"], USE[:4])


@pytest.mark.parametrize("every", [1, 5])
def test_full_width_digits(look, every):
    lines = rows("{t},{x}")
    lines[::every] = [line.translate(FULL_WIDTH) for line in lines[::every]]
    inspection = look(["日時,kWh", *lines])
    holds(inspection.frame, USE)
    assert not inspection.warnings


@pytest.mark.parametrize(
    ("name", "encoding"), [("Zużycie", "cp1250"), ("Spotřeba", "cp1250"), ("Mængde m³", "cp1252")]
)
def test_code_pages_are_told_apart(look, name, encoding):
    assert list(look("\n".join([f"t;{name}", *rows("{t};{x}"), ""]).encode(encoding)).frame) == [name]


@pytest.mark.parametrize(
    ("header", "form", "marks"),
    [
        ("", "{x}{m}", ("", "*")),
        ("", "{x}{m}", ("", " (E)")),
        ("", "{x}{m}", ("", " geschätzt")),
        ("", "{m}{x}", ("", "~")),
        (";", "{x};{m}", ("", "*")),
        (";Type", "{x};{m}", ("A", "E")),
        (";Source", "{x};{m}", ("Smart", "Estimate")),
        (";Type de relevé", "{x};{m}", ("Télérelevé", "Estimé")),
        (";Stav", "{x};{m}", ("naměřená data, výpadek napětí", "odhad")),
        (";区分", "{x};{m}", ("実績", "推定")),
    ],
)
def test_estimates_keep_their_values_and_are_marked(look, header, form, marks):
    frame = look([f"time;kWh{header}", *rows(f"{{t}};{form}", marks=marks)]).frame
    holds(frame, USE)
    np.testing.assert_array_equal(estimated(frame), MARKED)


@pytest.mark.parametrize(("header", "marks"), [("Type", ("D", "E")), ("Wind", ("A", "E"))])
def test_other_letters_are_no_flags(look, header, marks):
    assert "estimated" not in look([f"time;kWh;{header}", *rows("{t};{x};{m}", marks=marks)]).frame.attrs


@pytest.mark.parametrize(
    ("form", "marks"),
    [
        ("{x};{m}", ("naměřená data OK", "neznámá hodnota")),
        ("{x};{m}", ("正常", "欠測")),
        ("{x}{m};", ("", " (invalid)")),
    ],
)
def test_invalid_readings_are_gaps(look, form, marks):
    frame = look(["time;kWh;Status", *rows(f"{{t}};{form}", marks=marks)]).frame
    holds(frame, np.where(MARKED, np.nan, USE))


@pytest.mark.parametrize(
    ("name", "cell"),
    [("N° compteur", 47), ("Nr licznika", 47), ("Anschluss", "5,4E+17"), ("Dauer (min)", 60), ("Fascia", 2)],
)
def test_numbers_that_describe_a_row_are_no_channels(look, name, cell):
    holds(look([f"time;{name};kWh", *rows(f"{{t}};{cell};{{x}}")]).frame, USE)


def test_a_count_of_rows_is_no_channel_but_a_steady_register_is(look):
    lines = [f"{number};{line}" for number, line in enumerate(rows("{t};{x}"), 1)]
    holds(look(["Lp.;time;kWh", *lines]).frame, USE)
    holds(look(["Total kWh;time;kWh", *lines]).frame, np.arange(1, 49), USE)


def day_rows(names, cells):
    days = [";".join([f"{TIMES[at]:%Y-%m-%d}", *map(str, cells[at : at + 24])]) for at in (0, 24)]
    return [";".join(["Date", *names]), *days]


@pytest.mark.parametrize(
    "form", ["{0}時", "{0}:00~{1}:00", "{0}-{1}", "Verbrauch {0:02}:00", "kWh_{0:02}00", "Godzina {1}"]
)
def test_a_day_in_each_row(look, form):
    holds(look(day_rows([form.format(hour, hour + 1) for hour in range(24)], USE)).frame, USE)


@pytest.mark.parametrize("form", ["Meter {0}", "Flat 1-{0}"])
def test_two_dozen_meters_are_no_hours(look, form):
    assert look(day_rows([form.format(number) for number in range(1, 25)], USE)).frame.shape == (2, 24)


def test_a_day_in_each_row_with_two_channels(look):
    names = [f"Import {hour:02}:00;Export {hour:02}:00" for hour in range(24)]
    frame = look(day_rows(names, [f"{x};{y}" for x, y in zip(USE, SUN, strict=True)])).frame
    assert list(frame) == ["Import", "Export"]
    holds(frame, USE, SUN)


def test_a_day_in_each_row_with_a_flag_for_each_reading(look):
    names = [f"{hour:02}:00;Status" for hour in range(24)]
    frame = look(day_rows(names, rows("{x};{m}", marks=("ok", "missing")))).frame
    holds(frame, np.where(MARKED, np.nan, USE))


def test_a_day_in_each_row_with_a_column_for_the_repeated_hour(look):
    header = ";".join(["Datum", *(f"{hour:02}:00" for hour in (0, 1, 2, *range(2, 24)))])
    days = [["26.10.2024", *USE[:3], "", *USE[3:24]], ["27.10.2024", *SUN[:25]]]
    frame = look([header, *(";".join(map(str, day)) for day in days)], tz="Europe/Berlin").frame
    np.testing.assert_array_equal(frame["value"], [*USE[:24], *SUN[:25]])


@pytest.mark.parametrize("titles", [("Bezug", "Einspeisung"), ("Unit: kWh", "Unit: Wh")])
@pytest.mark.parametrize("overlap", [0, 3, 10])
def test_blocks_of_another_direction_or_unit_are_never_joined(look, titles, overlap):
    early, late = slice(24 + overlap), slice(24, None)
    first, second = rows("{t},{x}", USE, early), rows("{t},{x}", SUN, late)
    frame = look([titles[0], "time,value", *first, titles[1], "time,value", *second], blanks="gaps").frame
    np.testing.assert_allclose(frame.sum(), [USE[early].sum(), SUN[late].sum()])


def test_pages_of_one_download_are_joined(look):
    first, second = rows("{t},{x}", part=slice(24)), rows("{t},{x}", part=slice(24, None))
    holds(look(["Consumption", "time,kWh", *first, "Exported by the portal", "time,kWh", *second]).frame, USE)


def test_a_remark_that_names_a_direction_opens_no_block(look):
    first, second = rows("{t},{x}", part=slice(24)), rows("{t},{x}", part=slice(24, None))
    holds(look(["Verbrauch", "Zeit,kWh", *first, "Export unterbrochen", *second]).frame, USE)


@pytest.mark.parametrize("names", ["Day;Night", "Tag;Monat"])
def test_use_by_day_is_no_part_of_the_date(look, names):
    holds(look([f"time;{names}", *rows("{t};{x};{x}")]).frame, USE, USE)
    holds(look(["time;Tag;Monat;kWh", *rows("{t};{t.day};{t.month};{x}")]).frame, USE)


def test_a_later_block_keeps_the_units_of_the_first(look):
    frame = look(["Meter,A", "time,kWh", *rows("{t},{x}"), "Meter,B", *rows("{t},{x}", SUN)]).frame
    holds(frame, USE, SUN)
    assert list(frame.attrs["units"].values()) == ["kWh", "kWh"]


def test_a_label_in_the_first_row_of_each_series(look):
    first, second = rows(";{t};{x}"), rows(";{t};{x}", SUN)
    frame = look(["Typ;Zeit;kWh", f"Haus{first[0]}", *first[1:], f"Hof{second[0]}", *second[1:]]).frame
    assert list(frame) == ["Haus", "Hof"]
    holds(frame, USE, SUN)


def test_a_column_of_directions_parts_readings_without_a_sign(look):
    marks, signed = ("Levering", "Teruglevering"), np.where(MARKED, -USE, USE)
    frame = look(["time;Richting;kWh", *rows("{t};{m};{x}", marks=marks)], blanks="gaps").frame
    holds(frame, np.where(MARKED, np.nan, USE), np.where(MARKED, USE, np.nan))
    holds(look(["time;Richting;kWh", *rows("{t};{m};{x}", signed, marks=marks)]).frame, signed)


def test_a_closing_total_with_a_time_of_its_own(look):
    lines = ["time,kWh", *rows("{t},{x}")]
    holds(look([*lines, f"2024-05-15,{USE.sum():.2f}"]).frame, USE)
    assert look([*lines, "2024-05-15,20"]).frame["kWh"].iloc[-1] == 20


@pytest.mark.parametrize("order", ["tdxs", "sxdt", "xtds"])
def test_tables_side_by_side_in_any_order_of_columns(look, order):
    sums, blank = USE.reshape(2, 24).sum(axis=1).round(3), [""] * 46
    columns = {
        "t": ["Tijd", *TIMES],
        "x": ["kWh", *USE],
        "d": ["Dag", *TIMES[::24].date, *blank],
        "s": ["Dag kWh", *sums, *blank],
    }
    holds(look([";".join(map(str, row)) for row in zip(*map(columns.get, order), strict=True)]).frame, USE)


def test_a_daily_table_to_the_right_with_its_ends_first(look):
    sums = USE.reshape(2, 24).sum(axis=1).round(3)
    days = [f"{total};{day:%Y-%m-%d} 23:59:59;{day}" for total, day in zip(sums, TIMES[::24], strict=True)]
    lines = [f"{left};{right}" for left, right in zip(rows("{x};{e};{t}"), days + [";;"] * 46, strict=True)]
    holds(look(["kWh;to;from;kWh;to;from", *lines]).frame, USE)


def test_many_rows_for_each_of_two_times_are_no_strays(look):
    with pytest.raises(InputError, match="disagree"):
        look(["time,kWh", *rows("{t:%Y-%m-%d},{x}")])


def test_a_price_in_the_title_is_no_unit(look):
    assert look(["Tariff: 0.30 EUR/kWh", "time,value", *rows("{t},{x}")]).frame.attrs["units"] == {}


@pytest.mark.parametrize(
    ("around", "own", "factor"),
    [
        ({"multiplier": 40}, {}, 40),
        ({"multiplier": 2, "divisor": 1000}, {}, 0.002),
        ({"readingType": {"powerOfTenMultiplier": 3}}, {}, 1000),
        ({}, {"scaler": -2}, 0.01),
        ({"meterMultiplier": 40}, {}, 1),
        ({"scale": "1H"}, {"devices_reporting": 12}, 1),
    ],
)
def test_json_multipliers(look, around, own, factor):
    records = [{"time": str(time), "value": x} | own for time, x in zip(TIMES, USE, strict=True)]
    holds(look(json.dumps(around | {"data": records})).frame, factor * USE)


def test_a_multiplier_for_one_of_several_columns_is_only_warned_of(look):
    records = [{"time": str(time), "kWh": x, "V": y} for time, x, y in zip(TIMES, USE, SUN, strict=True)]
    inspection = look(json.dumps({"multiplier": 40, "data": records}))
    holds(inspection.frame, USE, SUN)
    assert "without the file's 'multiplier' of 40" in inspection.warnings[0]
