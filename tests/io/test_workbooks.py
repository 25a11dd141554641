"""Workbooks, and the XML and HTML files that pass for them."""

import io
import zipfile
from datetime import timedelta
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pytest
from openpyxl.chart import LineChart
from openpyxl.utils.datetime import CALENDAR_MAC_1904, CALENDAR_WINDOWS_1900

from npil_jax import read
from npil_jax.errors import InputError

TIMES = pd.date_range("2024-05-13 01:00", periods=48, freq="h")
USE = [(7 * n % 11 + 1) / 8 for n in range(48)]
# Each day's hours run from 01:00 to 24:00.
ROWS = [(TIMES[n // 24 * 24].date(), n % 24 + 1, use) for n, use in enumerate(USE)]


def assert_is_table(frame):
    assert list(frame.index) == list(TIMES)
    np.testing.assert_array_equal(frame, np.c_[USE])


def xlsx(epoch=CALENDAR_WINDOWS_1900, clock="h:mm", stray=None):
    book = openpyxl.Workbook()
    book.epoch = epoch
    book.active.append(["Date", "Time", "kWh"])
    for number, (day, hour, use) in enumerate(ROWS, 2):
        book.active.append([day, timedelta(hours=hour) if "[" in clock else hour / 24, use])
        book.active.cell(number, 2).number_format = clock
    book.create_sheet("Empty")
    book.create_chartsheet("Chart").add_chart(LineChart())
    if stray:
        book.active[stray] = "x"
    book.save(buffer := io.BytesIO())
    return buffer.getvalue()


def zipped(members):
    with zipfile.ZipFile(buffer := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return buffer.getvalue()


def with_sheet(change):
    with zipfile.ZipFile(io.BytesIO(xlsx())) as book:
        parts = {name: book.read(name) for name in book.namelist()}
    return zipped(parts | {"xl/worksheets/sheet1.xml": change(parts["xl/worksheets/sheet1.xml"])})


@pytest.mark.parametrize("clock", ["h:mm", "[h]:mm:ss"])
@pytest.mark.parametrize("epoch", [CALENDAR_WINDOWS_1900, CALENDAR_MAC_1904])
def test_days_that_end_at_24_00_in_both_date_systems(look, epoch, clock):
    assert_is_table(look(xlsx(epoch, clock)).frame)


def test_a_sheet_of_a_zipped_workbook(look):
    assert_is_table(look(zipped({"book.xlsx": xlsx()}), table="Sheet").frame)


def test_excel_97():
    frame = read(Path(__file__).parent / "files" / "old_workbook.xls")
    assert (len(frame), frame.index[1]) == (336, pd.Timestamp("2023-01-13 01:00"))
    assert frame["Consumption (kWh)"].sum() == pytest.approx(200.055)


def test_open_document(look):
    cells = '<table:table-cell office:value-type="{0}" office:{1}="{2}"/>'.format
    rows = "".join(
        f"<table:table-row>{cells('date', 'date-value', time.isoformat())}{cells('float', 'value', use)}"
        "</table:table-row>"
        for time, use in zip(TIMES, USE, strict=True)
    )
    content = (
        f'<office:document-content><table:table table:name="A">{rows}</table:table></office:document-content>'
    )
    kind = "application/vnd.oasis.opendocument.spreadsheet"
    assert_is_table(
        look(zipped({"mimetype": kind, "META-INF/manifest.xml": "<a/>", "content.xml": content})).frame
    )


def test_an_xml_spreadsheet(look):
    cell = '<Cell{}><Data ss:Type="{}">{}</Data></Cell>'.format
    rows = [
        cell("", "String", "Date") + cell(' ss:MergeAcross="1"', "String", "Time") + cell("", "String", "kWh")
    ]
    for day, hour, use in ROWS:
        clock = pd.Timestamp("1899-12-31") + timedelta(hours=hour)
        times = (cell("", "DateTime", f"{time:%Y-%m-%dT%H:%M:%S}.000") for time in (day, clock))
        rows.append("".join(times) + cell(' ss:Index="4"', "Number", use))
    table = "".join(f"<Row>{row}</Row>" for row in rows)
    text = (
        f'<?xml version="1.0"?><Workbook><Worksheet ss:Name="A"><Table>{table}</Table></Worksheet></Workbook>'
    )
    assert_is_table(look(text).frame)


PAGES = {
    "pandas": pd.DataFrame({"Zähler kWh": USE}, TIMES).to_html(),
    "spans and open tags": (
        '<!DOCTYPE html><meta charset="windows-1252"><table><tr><td>Menu</table>'
        "<TABLE><TR><TH colspan=3>Report<TR><TH>Date<TH>Time<TH>Zähler<br>kWh"
        + "".join(
            f"<TR>{f'<TD rowspan=24>{day}' if hour == 1 else ''}<TD>{hour}:00<TD><b>{use}</b>&nbsp;"
            for day, hour, use in ROWS
        )
        + "</TABLE>"
    ).encode("cp1252"),
}


@pytest.mark.parametrize("page", PAGES)
def test_an_html_table(look, page):
    frame = look(PAGES[page]).frame
    assert_is_table(frame)
    assert list(frame) == ["Zähler kWh"]


REFUSED = {
    "a far cell": (lambda: xlsx(stray="XFD1048576"), "far more cells"),
    "a bomb": (lambda: with_sheet(lambda sheet: sheet + b" " * 20_000_000), "bomb"),
    "entities": (lambda: with_sheet(lambda sheet: b'<!DOCTYPE a [<!ENTITY b "c">]>' + sheet), "entities"),
    "a cut sheet": (lambda: with_sheet(lambda sheet: sheet[:3000]), "damaged"),
    "no workbook": (lambda: b"\xd0\xcf\x11\xe0" + bytes(600), "damaged"),
    "a login page": (lambda: "<html><body>Please log in</body></html>", "no table"),
    "a cut page": (lambda: PAGES["pandas"][:-200], "cut short"),
    "nested tables": (lambda: "<table><tr><td>" * 1000, "nested over"),
    "wide spans": (lambda: "<table>" + "<tr><td colspan=16000>" * 1000, "far more cells"),
    "a web archive": (lambda: "MIME-Version: 1.0\nX-Document-Type: Workbook\n", "MHTML"),
}


@pytest.mark.parametrize("case", REFUSED)
def test_refusals(look, case):
    content, message = REFUSED[case]
    with pytest.raises(InputError, match=message):
        look(content())


def test_a_footnote_mark_is_no_digit(look):
    cells = ["12<sup>1</sup>" if day == 3 else "12" for day in range(1, 21)]
    rows = "".join(f"<tr><td>2024-01-{day:02}<td>{cell}" for day, cell in enumerate(cells, 1))
    inspection = look(f"<table><tr><th>date<th>kWh{rows}</table>")
    assert inspection.frame["kWh"].dropna().tolist() == [12] * 19
    assert "12^1" in inspection.warnings[0]
