"""Workbooks: xlsx, xlsb, xls and ods."""

import io
import json
import re
import subprocess
import sys
from collections.abc import Collection, Container, Mapping
from dataclasses import replace
from pathlib import Path

from npil_jax.errors import InputError
from npil_jax.io.formats.archives import zip_members
from npil_jax.io.formats.header_rows import time_positions
from npil_jax.io.formats.markup import Sheet
from npil_jax.io.formats.sheet import open_rows
from npil_jax.io.formats.source import Source, Wanted
from npil_jax.io.formats.streams import MEGABYTE, File, pieces_of
from npil_jax.io.layout.draft import Draft
from npil_jax.io.options import as_list, listing, select

_OLD_MARK, _ZIP_MARK = b"\xd0\xcf\x11\xe0", b"PK\x03\x04"
_MAIN_PARTS = {"xl/workbook.xml", "xl/workbook.bin", "META-INF/manifest.xml"}
# The first member of a workbook, as its writers name it.
_FIRST_PART = re.compile(rb"\[Content_Types\]\.xml|_rels/|docProps/|xl/|mimetype")
# A full sheet, of a million rows and 20 columns, unpacks to about this much.
_MAX_SIZE = 1024 * MEGABYTE
# The worker's limits: so much in any case, and so much more for each unpacked megabyte.
_MEGABYTES, _MEGABYTES_EACH = 512, 40
_SECONDS, _SECONDS_EACH = 30, 2
# Sheets are compared by so many of their first rows.
_TOP_ROWS = 60
_NAME_OFFSET = 30  # Where a zip archive's first name starts.


def is_workbook(file: File) -> bool:
    """Return whether `file` is a workbook. The newer ones are zip archives with certain members."""
    head = file.head()
    if not head.startswith(_ZIP_MARK):
        return head.startswith(_OLD_MARK)
    # Where the directory at the end is out of reach, the first member's name has to do.
    return bool(
        _MAIN_PARTS & zip_members(file).keys() if file.path else _FIRST_PART.match(head, _NAME_OFFSET)
    )


def open_excel(file: File, table: Wanted, draft: Draft) -> Source:
    """Open a workbook's named sheets, or else its likeliest one."""
    content = file.whole(_MAX_SIZE // 4, "A workbook")
    parts = (
        zip_members(File("", len(content), lambda: io.BytesIO(content)))
        if content.startswith(_ZIP_MARK)
        else {}
    )
    sheets, hidden = _sheets(content, _unpacked_size(parts.values()) if parts else len(content))
    settings = parts["xl/workbook.xml"].head(MEGABYTE) if "xl/workbook.xml" in parts else b""
    source = open_sheet("Excel workbook", sheets, table, draft, hidden)
    return replace(source, counts_from_1904=bool(re.search(rb"date1904=.(1|true)", settings)))


def open_sheet(
    format: str, sheets: Mapping[str, Sheet], table: Wanted, draft: Draft, hidden: Container[str] = ()
) -> Source:
    """Open a list of sheets as one, or else the visible one with the most dated rows at its top."""
    names = select(as_list(table), list(sheets), "sheet") if table else list(sheets)
    if not (filled := [name for name in names if any(map(any, sheets[name]))]):
        raise InputError(f"The sheet {names[0]!r} is empty." if names else "The file holds no table.")
    if isinstance(table, str | None):
        dated = {name: sum(bool(time_positions(row)) for row in sheets[name][:_TOP_ROWS]) for name in filled}
        best = max(filled, key=lambda name: (dated[name] > 0, name not in hidden, dated[name]))
        if others := [name for name in filled if name != best]:
            draft.choose_table(best, f"Read the sheet {best!r} and not {listing(others)}")
        filled = [best]
    footer, rows = draft.stated("footer"), list[list[str]]()
    for name in filled:
        # A sheet's name is a title, which parts it from the others if their times are the same.
        last = max(at for at, row in enumerate(sheets[name], 1) if any(row))
        rows += [[name]] * bool(filled[1:] and (rows or draft.given.header is None)) + sheets[name][
            : max(last - (footer or 0), 0)
        ]
    return open_rows(f"{format}, sheet {listing(filled)}", rows, draft)


def _unpacked_size(parts: Collection[File]) -> int:
    """Unpack each part under watch, since calamine would unpack a bomb, and return their size."""
    if (size := sum(part.size for part in parts)) > _MAX_SIZE:
        raise InputError(
            f"The workbook unpacks to {size // MEGABYTE:,} MB, like an archive bomb. "
            "If you trust it, save its sheet as CSV."
        )
    for part in (part for part in parts if not part.name.startswith(("xl/media/", "Pictures/"))):
        with part.open() as stream:
            for at, piece in enumerate(pieces_of(stream)):
                if not at and b"<!ENTITY" in piece:
                    raise InputError("The workbook declares XML entities, which are unsafe: save it as CSV.")
    return size


def _sheets(content: bytes, size: int) -> tuple[dict[str, Sheet], set[str]]:
    """Return each sheet's cells as text, and the hidden sheets, from a process with ample limits."""
    worker = Path(__file__).with_name("workbook_worker.py")
    command = [sys.executable, "-P", str(worker), str(_MEGABYTES * MEGABYTE + _MEGABYTES_EACH * size)]
    seconds = _SECONDS + _SECONDS_EACH * size / MEGABYTE
    try:
        done = subprocess.run(command, input=content, capture_output=True, timeout=seconds)
    except subprocess.TimeoutExpired:
        raise InputError("The workbook is damaged (reading it does not end): save it again.") from None
    if done.returncode:
        complaint = done.stderr.decode(errors="replace").strip()
        if complaint == "password":
            raise InputError("The workbook has a password: save it without one.")
        if re.search("MemoryError|memory allocation|capacity overflow|Cell limit", complaint):
            raise InputError(
                "The workbook claims far more cells than it holds, like a bomb. If you trust it, "
                "save its sheet as CSV."
            )
        cause = complaint.rpartition("\n")[2].rpartition("Error: ")[2][:100]
        raise InputError(f"The workbook is damaged ({cause}): save it again, or as CSV.")
    sheets = list(map(json.loads, done.stdout.splitlines()))
    return {sheet["name"]: sheet["rows"] for sheet in sheets}, {
        sheet["name"] for sheet in sheets if sheet["hidden"]
    }
