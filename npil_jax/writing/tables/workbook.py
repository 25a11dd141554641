"""An Excel workbook of one sheet.

The XML is made here because the usual libraries round numbers to 16 digits, which changes measured
readings, and either hold the whole sheet in memory or leave temporary files behind when they are killed.
"""

import re
import zipfile
from collections.abc import Iterator
from typing import IO
from xml.sax.saxutils import escape

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from npil_jax.errors import InputError
from npil_jax.wording import bare_flags
from npil_jax.writing.tables.columns import Output, blocks, distinct
from npil_jax.writing.tables.text import coarsest_unit, iso_offsets, iso_times

MAX_ROWS, MAX_COLUMNS = 1_048_576, 16_384
_OWN_COLUMNS = 2  # The time and its offset.
_BLOCK_CELLS = 1 << 19
_MOST_BYTES_IN_A_CELL = 80
# Excel counts days from the first date, and miscounts those before the second.
_DAY_ZERO, _FIRST_DATE = pd.Timestamp("1899-12-30"), pd.Timestamp("1900-03-01")
# What XML cannot hold or would change, and text that Excel would take for the escape of such a character.
_UNWRITABLE = re.compile(r"[\x00-\x08\x0b-\x1f\ud800-\udfff\ufffe\uffff]|_(?=x[0-9A-Fa-f]{4}_)")

_DECLARATION = '<?xml version="1.0" encoding="UTF-8" standalone="yes"?>\n'
_SCHEMAS = "http://schemas.openxmlformats.org"
_MAIN, _LINKS = f"{_SCHEMAS}/spreadsheetml/2006/main", f"{_SCHEMAS}/officeDocument/2006/relationships"
_TYPES = "application/vnd.openxmlformats-officedocument.spreadsheetml"
_SHEET = "xl/worksheets/sheet1.xml"
# A cell's style is a place in cellXfs. The text format, 49, keeps a heading text even after it is edited.
_DATE_STYLE, _TEXT_STYLE = 1, 2
_PARTS = {
    "[Content_Types].xml": f'<Types xmlns="{_SCHEMAS}/package/2006/content-types">'
    '<Default Extension="rels" ContentType="application/vnd.openxmlformats-package.relationships+xml"/>'
    '<Default Extension="xml" ContentType="application/xml"/>'
    f'<Override PartName="/xl/workbook.xml" ContentType="{_TYPES}.sheet.main+xml"/>'
    f'<Override PartName="/xl/styles.xml" ContentType="{_TYPES}.styles+xml"/>'
    f'<Override PartName="/{_SHEET}" ContentType="{_TYPES}.worksheet+xml"/></Types>',
    "_rels/.rels": f'<Relationships xmlns="{_SCHEMAS}/package/2006/relationships">'
    f'<Relationship Id="rId1" Type="{_LINKS}/officeDocument" Target="xl/workbook.xml"/></Relationships>',
    "xl/workbook.xml": f'<workbook xmlns="{_MAIN}" xmlns:r="{_LINKS}"><bookViews><workbookView/></bookViews>'
    '<sheets><sheet name="readings" sheetId="1" r:id="rId1"/></sheets></workbook>',
    "xl/_rels/workbook.xml.rels": f'<Relationships xmlns="{_SCHEMAS}/package/2006/relationships">'
    f'<Relationship Id="rId1" Type="{_LINKS}/worksheet" Target="worksheets/sheet1.xml"/>'
    f'<Relationship Id="rId2" Type="{_LINKS}/styles" Target="styles.xml"/></Relationships>',
    "xl/styles.xml": f'<styleSheet xmlns="{_MAIN}">'
    '<numFmts count="1"><numFmt numFmtId="164" formatCode="yyyy\\-mm\\-dd\\ hh:mm:ss"/></numFmts>'
    '<fonts count="1"><font><sz val="11"/><name val="Calibri"/></font></fonts>'
    '<fills count="2"><fill><patternFill patternType="none"/></fill>'
    '<fill><patternFill patternType="gray125"/></fill></fills>'
    '<borders count="1"><border><left/><right/><top/><bottom/><diagonal/></border></borders>'
    '<cellStyleXfs count="1"><xf numFmtId="0" fontId="0" fillId="0" borderId="0"/></cellStyleXfs>'
    '<cellXfs count="3"><xf numFmtId="0" fontId="0" fillId="0" borderId="0" xfId="0"/>'
    '<xf numFmtId="164" fontId="0" fillId="0" borderId="0" xfId="0" applyNumberFormat="1"/>'
    '<xf numFmtId="49" fontId="0" fillId="0" borderId="0" xfId="0" applyNumberFormat="1"/></cellXfs>'
    '<cellStyles count="1"><cellStyle name="Normal" xfId="0" builtinId="0"/></cellStyles></styleSheet>',
}


def check_size(rows: int, columns: int) -> None:
    """Refuse a table that one sheet cannot hold below its headings and beside its times."""
    if rows >= MAX_ROWS:
        raise InputError(
            f"An Excel sheet holds {MAX_ROWS - 1:,} rows, and this table has {rows:,}: write CSV or Parquet, "
            f"or fewer rows ({bare_flags('totals', 'cadence', 'start', 'end')})."
        )
    if columns + _OWN_COLUMNS > MAX_COLUMNS:
        raise InputError(
            f"An Excel sheet holds {MAX_COLUMNS:,} columns, and this table needs {columns + _OWN_COLUMNS:,}: "
            f"write CSV or Parquet, or fewer channels ({bare_flags('channels')})."
        )


def write_workbook(file: IO[bytes], output: Output, names: list[str]) -> None:
    is_large = len(output.index) * (len(names) + 1) * _MOST_BYTES_IN_A_CELL > zipfile.ZIP64_LIMIT
    # Members that are opened by name all bear one date, so the same table gives the same bytes.
    with zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as book:
        for name, content in _PARTS.items():
            with book.open(name, "w") as part:
                part.write((_DECLARATION + content).encode())
        with book.open(_SHEET, "w", force_zip64=is_large) as sheet:
            for piece in _sheet(output, names):
                sheet.write(piece.encode())


def _sheet(output: Output, names: list[str]) -> Iterator[str]:
    index, unit = output.index, coarsest_unit(output.index)
    # A date in Excel is a clock time with no zone. Times that it would round or miscount stay text.
    as_dates = unit == "s" and index[0].tz_localize(None) >= _FIRST_DATE
    if has_offsets := as_dates and index.tz is not None:
        names = [names[0], distinct([*names, "utc_offset"])[-1], *names[1:]]
    yield (
        f'{_DECLARATION}<worksheet xmlns="{_MAIN}">'
        f'<dimension ref="A1:{_letters(len(names) - 1)}{len(index) + 1}"/>'
        '<sheetViews><sheetView workbookViewId="0"><pane ySplit="1" topLeftCell="A2" state="frozen"/>'
        f'</sheetView></sheetViews><cols><col min="1" max="{len(names)}" width="21" customWidth="1"/></cols>'
        "<sheetData>"
    )
    yield _rows([pa.array([_as_xml(name)]) for name in names], 1)
    first = 2
    for times, columns in blocks(output, max(_BLOCK_CELLS // len(names), 1)):
        own = [pa.array(times.tz_localize(None)) if as_dates else iso_times(times.as_unit(unit))]
        yield _rows([*own, *([iso_offsets(times)] if has_offsets else []), *columns], first)
        first += len(times)
    yield "</sheetData></worksheet>"


def _rows(columns: list[pa.Array], first: int) -> str:
    """Return the XML of the rows from number `first` on. A null leaves its cell out."""
    numbers = pa.array(np.arange(first, first + len(columns[0]))).cast(pa.string())
    cells = [
        pc.binary_join_element_wise(f'<c r="{_letters(at)}', numbers, '"', *_content(column), "</c>", "")
        for at, column in enumerate(columns)
    ]
    parts = ['<row r="', numbers, '">', *cells, "</row>"]
    return "".join(pc.binary_join_element_wise(*parts, "", null_handling="skip").to_pylist())


def _content(column: pa.Array) -> tuple[str, pa.Array, str]:
    """Return what follows a cell's address: its type or style, its value as text, and the closing tags."""
    if pa.types.is_string(column.type):
        return f' s="{_TEXT_STYLE}" t="inlineStr"><is><t xml:space="preserve">', column, "</t></is>"
    if pa.types.is_boolean(column.type):
        return ' t="b"><v>', column.cast(pa.int8()).cast(pa.string()), "</v>"
    if pa.types.is_timestamp(column.type):
        clock = column.to_numpy().astype("M8[s]")
        days = (clock - np.datetime64(_DAY_ZERO, "s")) / np.timedelta64(1, "D")
        return f' s="{_DATE_STYLE}"><v>', pa.array(days).cast(pa.string()), "</v>"
    return "><v>", column.cast(pa.string()), "</v>"


def _as_xml(text: str) -> str:
    return escape(_UNWRITABLE.sub(lambda found: f"_x{ord(found[0]):04X}_", text))


def _letters(column: int) -> str:
    """Return "A" for column 0, and "AA" for column 26."""
    higher, last = divmod(column, 26)
    return (_letters(higher - 1) if higher else "") + chr(ord("A") + last)
