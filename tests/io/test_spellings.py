"""One table, written in many ways, reads back the same."""

import bz2
import csv
import gzip
import io
import lzma
import zipfile

import numpy as np
import pandas as pd
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from npil_jax.errors import InputError
from npil_jax.io.formats import text
from npil_jax.io.reader import inspect

ZONE = "Europe/Berlin"
STAMPS = {
    "iso": lambda t: [f"{t:%Y-%m-%d %H:%M:%S}"],
    "iso offset": lambda t: [t.isoformat()],
    "iso utc": lambda t: [f"{t.tz_convert('UTC'):%Y-%m-%dT%H:%M:%S.000Z}"],
    "unix": lambda t: [f"{t.timestamp():.0f}"],
    "unix ms": lambda t: [f"{t.timestamp() * 1000:.0f}"],
    "day first": lambda t: [f"{t:%d/%m/%Y %H:%M}"],
    "dots": lambda t: [f"{t:%d.%m.%Y %H:%M:%S}"],
    "month first": lambda t: [f"{t.month}/{t.day}/{t.year} {t:%I:%M %p}"],
    "month name": lambda t: [f"{t:%d-%b-%Y %H:%M}"],
    "compact": lambda t: [f"{t:%Y%m%d%H%M}"],
    "ctime": lambda t: [t.ctime()],
    "clock first": lambda t: [f"{t:%H:%M %d/%m/%Y}"],
    "two columns": lambda t: [f"{t:%d/%m/%Y}", f"{t:%H:%M:%S}"],
    "two columns, am/pm": lambda t: [f"{t:%Y-%m-%d}", f"{t:%I:%M %p}".lstrip("0")],
    "three columns": lambda t: f"{t:%Y-%m-%d %I:%M %p}".split(),
    "24:00": lambda t: (
        [f"{t - pd.Timedelta('1h'):%Y-%m-%d}", "24:00"]
        if t == t.normalize()
        else f"{t:%Y-%m-%d %H:%M}".split()
    ),
}
NUMBERS = {
    "plain": lambda x: f"{x:.2f}",
    "short": lambda x: f"{x:.10g}",
    "exponent": lambda x: f"{x:.8E}",
    "comma": lambda x: f"{x:.2f}".replace(".", ","),
    "1,234.5": lambda x: f"{x:,.2f}",
    "1.234,5": lambda x: f"{x:,.2f}".translate(str.maketrans(",.", ".,")),
    "1 234,5": lambda x: f"{x:,.2f}".translate(str.maketrans(",.", "\xa0,")),
    "1'234.5": lambda x: f"{x:,.2f}".replace(",", "'"),
}
MARKERS = ["", "\\N", "?", "NaN", "null", "NULL", "-", "unavailable", "Unknown", "-1", "off line"]


def zipped(data):
    with zipfile.ZipFile(buffer := io.BytesIO(), "w") as archive:
        archive.writestr("export/meter.csv", data)
        archive.writestr("README.txt", "Your readings")
    return buffer.getvalue()


def one_of(*choices):
    return st.sampled_from(choices)


spellings = st.fixed_dictionaries(
    {
        "stamp": one_of(*STAMPS),
        "number": one_of(*NUMBERS),
        "marker": one_of(*MARKERS),
        "delimiter": one_of(",", ";", "\t", "|"),
        "newline": one_of("\n", "\r\n", "\r"),
        "encoding": one_of("utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "cp1252"),
        "quoting": one_of(csv.QUOTE_MINIMAL, csv.QUOTE_ALL),
        "order": one_of("oldest first", "newest first", "shuffled"),
        "pack": one_of(bytes, gzip.compress, bz2.compress, lzma.compress, zipped),
        "case": one_of(str, str.upper, str.lower),
        "pad": one_of("", " "),
        "extras": st.sets(one_of("title", "blank rows", "totals", "no last newline", "long")),
    }
)


def make_table(seed):
    rng = np.random.default_rng(seed)
    step = rng.choice(["1min", "15min", "1h"])
    index = pd.date_range("2024-05-13 23:00", periods=60, freq=step, tz=ZONE)
    values = rng.integers(-20_000, 900_000, (60, 2)) * 4 / 100 + 0.01
    values[1:-1][rng.random((58, 2)) < 0.15] = np.nan
    return pd.DataFrame(values.round(2), index, ["Küche", "Garage"])


def spell(table, how, seed):
    def number(value):
        return how["marker"] if np.isnan(value) else NUMBERS[how["number"]](value)

    stamp, extras = STAMPS[how["stamp"]], how["extras"]
    header = ["Date", "Time", "Half"][: len(stamp(table.index[0]))]
    if "long" in extras:
        header += ["Sensor", "Value"]
        rows = [[*stamp(t), name, number(x)] for name in table for t, x in table[name].items()]
    else:
        header += list(table)
        rows = [[*stamp(t), *map(number, values)] for t, *values in table.itertuples()]
    if how["order"] != "oldest first":
        shuffled = np.random.default_rng(seed).permutation(len(rows))
        rows = [rows[n] for n in shuffled] if how["order"] == "shuffled" else rows[::-1]
    if "blank rows" in extras:
        rows = [[], *rows[:7], [""] * len(header), *rows[7:], []]
    if "totals" in extras:
        rows.append(["Total", *[""] * (len(header) - 2), number(123456.5)])
    title = [["Meter export"], ["Printed", "2024-06-01"], []] if "title" in extras else []
    writer = csv.writer(
        out := io.StringIO(),
        delimiter=how["delimiter"],
        lineterminator=how["newline"],
        quoting=how["quoting"],
    )
    writer.writerows([[how["pad"] + cell + how["pad"] for cell in row] for row in [*title, header, *rows]])
    content = how["case"](out.getvalue())
    content = content.removesuffix(how["newline"]) if "no last newline" in extras else content
    return how["pack"](content.encode(how["encoding"]))


@settings(max_examples=150, deadline=None, derandomize=True, suppress_health_check=list(HealthCheck))
@given(how=spellings, seed=st.integers(0, 999))
def test_every_spelling_reads_back_the_same_table(look, how, seed):
    table = make_table(seed)
    frame = look(spell(table, how, seed), tz=ZONE, missing=[-1, "off line"]).frame
    assert sorted(frame) == sorted(map(how["case"], table))
    assert list(frame.index) == list(table.index)
    np.testing.assert_array_equal(frame[list(map(how["case"], table))], table)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16"])
@pytest.mark.parametrize("block", [37, 256, 1001])
def test_where_the_blocks_are_cut_changes_nothing(look, monkeypatch, block, encoding):
    monkeypatch.setattr(text, "CHUNK_BYTES", 8 * block)
    table = make_table(0)
    rows = [f'{t:%d/%m/%Y %H:%M};"{a}";{b};"geprüft\r\nja"' for t, a, b in table.itertuples()]
    content = "\r\n".join(["A title"] * 50 + ["Time;Küche;Garage;Note", *rows]).replace(".", ",")
    np.testing.assert_array_equal(look(content.encode(encoding)).frame, table)


def column(cells, delimiter=";"):
    rows = [f"2024-01-01 00:{minute:02}{delimiter}{cell}" for minute, cell in enumerate(cells)]
    return [f"time{delimiter}power", *rows]


@pytest.mark.parametrize(
    ("cells", "expected"),
    [
        (["1,234", "0,5", "2,345"], [1.234, 0.5, 2.345]),
        (["1,234", "1,234,567", "2,345"], [1234, 1234567, 2345]),
        (["1.234", "12,5", "2.345"], [1234, 12.5, 2345]),
        (["987", "1,353", "640", "2,010", "75"], [987, 1353, 640, 2010, 75]),
        (["987", "1.353", "640", "2.010", "75"], [987, 1353, 640, 2010, 75]),
        (["12 W", "\u22123 W", "4W"], [12, -3, 4]),
        (["5", "inf", "#DIV/0!", "6"], [5, np.nan, np.nan, 6]),
    ],
)
@pytest.mark.parametrize("delimiter", [";", "\t"])
def test_other_numbers_in_the_column_settle_a_mark(look, cells, expected, delimiter):
    np.testing.assert_array_equal(look(column(cells, delimiter)).frame["power"], expected)


def test_a_mark_that_nothing_settles_asks_for_the_option(look):
    lines = column(["1,234", "2,345", "3,111"])
    with pytest.raises(InputError, match=r"'1,234'.*--decimal"):
        look(lines)
    assert look(lines, decimal=",").frame["power"].tolist() == [1.234, 2.345, 3.111]
    assert look(lines, decimal=".").frame["power"].tolist() == [1234, 2345, 3111]


def test_minus_one_is_a_reading_unless_it_is_named(look):
    lines = column(["4", "-1.0", "0", "5"], ",")
    assert look(lines).frame["power"].tolist() == [4, -1, 0, 5]
    assert look(lines, missing=-1).frame["power"].isna().tolist() == [False, True, False, False]


@pytest.mark.parametrize("marker", ["-999,9", -999.9])
def test_a_named_marker_with_a_decimal_comma(look, marker):
    frame = look(column(["4,5", "-999,9", "5,5"]), missing=[marker]).frame
    np.testing.assert_array_equal(frame["power"], [4.5, np.nan, 5.5])


def test_unreadable_cells_are_counted(look):
    (warning,) = look(column(["4", "err", "err", "5", "6"])).warnings
    assert warning.startswith("2 cell(s) of 'power'")


def test_columns_padded_with_spaces(look):
    frame = look(["  1700000000   5.5  230", "  1700000006  15.5  231", "  1700000012 115.5  229"]).frame
    assert frame.to_numpy().tolist() == [[5.5, 230], [15.5, 231], [115.5, 229]]


def test_a_legacy_code_page_is_detected_and_said(write):
    lines = column(["1", "2", "3"])
    path = write("\n".join(["Время;Активная мощность дома", *lines[1:]]).encode("cp1251"))
    inspection = inspect(path)
    assert list(inspection.frame) == ["Активная мощность дома"]
    assert "--encoding" in inspection.warnings[0]
    assert inspect(path, encoding="cp1251").warnings == []


def test_a_meter_that_is_mostly_offline_stays_a_channel(look):
    assert look(column(["4", "5"] + ["offline"] * 9)).frame["power"].count() == 2


def test_a_channel_may_be_called_like_a_label(look):
    frame = look(
        ["time,house,meter", *(f"2024-01-01 00:{n:02},{100 + n % 3},{n % 2}" for n in range(60))]
    ).frame
    assert frame.mean().to_dict() == {"house": 101, "meter": 0.5}
