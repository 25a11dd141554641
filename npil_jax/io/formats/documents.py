"""Tell which language a text file is in (JSON, XML, HTML, NEM12 or plain rows), and open it."""

import codecs
import io
import re
from contextlib import suppress

from npil_jax.errors import InputError
from npil_jax.io.formats.encoding import guess_encoding
from npil_jax.io.formats.excel import open_sheet
from npil_jax.io.formats.green_button import open_green_button
from npil_jax.io.formats.json_table import open_json
from npil_jax.io.formats.markup import html_tables, parse_xml, xml_sheets
from npil_jax.io.formats.nem12 import nem_separator, open_nem12
from npil_jax.io.formats.source import Decoded, Source, Wanted
from npil_jax.io.formats.streams import MEGABYTE, File
from npil_jax.io.formats.text import open_text
from npil_jax.io.layout.draft import Draft
from npil_jax.io.log import Guess
from npil_jax.wording import flag

# These are held in memory, where they take up to 15 times their size.
_MAX_SIZE = 512 * MEGABYTE
# Neither pattern takes a table whose header is "[time],[kWh]" or "<DATE>,<TIME>".
_JSON = re.compile(r'[\s\x1e]*(\{\s*["}]|\[\s*([{\["\]]|-?[\d.]+\s*,))')
# Comments, and the fence around JSON that was copied from a page. No JSON string can span lines.
_REMARK = re.compile(r"(?m)^[ \t]*(//|#|```)[^\r\n]*")
_XML = re.compile(r"(?s)\s*<([?!]|[\w:]+\s+[\w:]+\s*=|[\w:]+\s*>\s*<|.*</)")
_HTML = re.compile(r"(?i)<(!doctype html|html|body|table)\b")
_OTHER_ROOT = re.compile(r"<(\w+:)?(Workbook|feed)\b")


def open_document(file: File, table: Wanted, draft: Draft) -> Source | Decoded:
    """Open a text file, by what its start shows."""
    head = file.head(16_384)
    start = _decoded(head, draft.given.encoding or guess_encoding(head).value)
    if _JSON.match(_REMARK.sub("", start)):
        return open_json(_REMARK.sub("", _text(file, "JSON", draft)), table, draft)
    if _XML.match(start) or _HTML.match(start.lstrip()):
        text = _text(file, "XML or HTML", draft)
        if _HTML.search(start) and not _OTHER_ROOT.search(start):
            return open_sheet("HTML table", html_tables(text), table, draft)
        return _open_xml(text, table, draft)
    if re.match(r"(?i)\s*MIME-Version:", start):
        raise InputError("It is a web archive (MHTML): open it in a spreadsheet, and save it as xlsx or CSV.")
    if found := re.match(r"(?s)\s*UN[AB].*?UNH\W[^+]*\+([A-Z]{6})", start):
        raise InputError(
            f"It is an EDIFACT {found[1]} message, which cannot be read: ask for the readings as CSV."
        )
    refuse_table(table)
    if separator := nem_separator(start):
        return open_nem12(io.StringIO(_text(file, "NEM12", draft), newline=None), separator, draft)
    return open_text(file.open, file.size, draft)


def refuse_table(table: Wanted) -> None:
    """Stop if a table is asked for, in a format that holds only one."""
    if table:
        raise InputError(
            f"There is no table {table!r} to choose: {flag('table')} is for workbooks, archives, "
            "JSON, Green Button and HDF5 files."
        )


def _open_xml(text: str, table: Wanted, draft: Draft) -> Source | Decoded:
    root = parse_xml(text)
    if root.tag == "Workbook":
        return open_sheet("XML spreadsheet", xml_sheets(root), table, draft)
    if any(next(root.iter(tag), None) is not None for tag in ("IntervalBlock", "UsagePoint")):
        return open_green_button(root, table, draft)
    raise InputError(
        f"The XML (<{root.tag[:40]}>) is neither Green Button nor a spreadsheet: export it as CSV or JSON."
    )


def _text(file: File, what: str, draft: Draft) -> str:
    content = file.whole(_MAX_SIZE, what)
    return _decoded(content, draft.settle("encoding", lambda: _declared(content) or guess_encoding(content)))


def _declared(content: bytes) -> Guess | None:
    """Return the code page that XML or HTML declares, unless the bytes are UTF-8 whatever it says."""
    with suppress(UnicodeError):
        content.decode()
        return None
    if found := re.search(
        rb"""(?i)(?:encoding|charset)=["']?((?:iso|windows|cp|gb|euc|shift)[-\w]+)""", content[:2000]
    ):
        with suppress(LookupError):
            return Guess(codecs.lookup(found[1].decode()).name, "The file declares it.")
    return None


def _decoded(content: bytes, encoding: str) -> str:
    try:
        return content.decode(encoding, "replace").lstrip("\ufeff").rstrip("\0\x1a")
    except UnicodeError:
        raise InputError(f"The file cannot be read as {encoding!r}: check {flag('encoding')}.") from None
