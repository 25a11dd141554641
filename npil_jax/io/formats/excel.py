"""Workbooks: xlsx, xlsb, xls and ods."""

import io
import json
import re
import subprocess
import sys
from collections.abc import Mapping
from pathlib import Path

from npil_jax.errors import InputError
from npil_jax.io.formats.archives import zip_members
from npil_jax.io.formats.layout import time_positions
from npil_jax.io.formats.markup import Sheet
from npil_jax.io.formats.sheet import open_rows
from npil_jax.io.formats.source import Source
from npil_jax.io.formats.streams import MEGABYTE, File, pieces_of
from npil_jax.io.options import Log, Options, listing, select
from npil_jax.wording import flag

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


def open_excel(file: File, options: Options, log: Log) -> Source:
    """Open a workbook's named sheet, or else its likeliest one."""
    content = file.whole(_MAX_SIZE // 4, "A workbook")
    size = _unpacked_size(content) if content.startswith(_ZIP_MARK) else len(content)
    return open_sheet("Excel workbook", _sheets(content, size), options, log)


def open_sheet(format: str, sheets: Mapping[str, Sheet], options: Options, log: Log) -> Source:
    """Open the sheet that `options.table` names, or else the one with the most dated rows at its top."""
    names = select([options.table], list(sheets), "sheet") if options.table else list(sheets)
    if not (filled := [name for name in names if any(map(any, sheets[name]))]):
        raise InputError(f"The sheet {names[0]!r} is empty." if names else "The file holds no table.")
    name = max(filled, key=lambda name: sum(bool(time_positions(row)) for row in sheets[name][:_TOP_ROWS]))
    if others := [other for other in filled if other != name]:
        log.warn(f"Read the sheet {name!r} and not {listing(others)}; {flag('table')} chooses another.")
    return open_rows(f"{format}, sheet {name!r}", sheets[name], log)


def _unpacked_size(content: bytes) -> int:
    """Unpack each part under watch, since calamine would unpack a bomb, and return their size."""
    parts = zip_members(File("", len(content), lambda: io.BytesIO(content))).values()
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


def _sheets(content: bytes, size: int) -> Mapping[str, Sheet]:
    """Return each sheet's cells as text, from a process with far more memory and time than `size` needs."""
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
                "The workbook claims far more cells than it holds, like a bomb: clear any stray cell far "
                "from the table, or save the sheet as CSV."
            )
        cause = complaint.rpartition("\n")[2].rpartition("Error: ")[2][:100]
        raise InputError(f"The workbook is damaged ({cause}): save it again, or as CSV.")
    return {sheet["name"]: sheet["rows"] for sheet in map(json.loads, done.stdout.splitlines())}
