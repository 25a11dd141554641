"""Text as rows of raw cells, which join up to the very bytes that they came from."""

import codecs
import re
from collections.abc import Iterator
from dataclasses import dataclass, replace

from npil_jax.errors import InputError

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32-le",
    codecs.BOM_UTF32_BE: "utf-32-be",
    codecs.BOM_UTF16_LE: "utf-16-le",
    codecs.BOM_UTF16_BE: "utf-16-be",
    codecs.BOM_UTF8: "utf-8",
}
_LINE_END = re.compile(r"(\r\n|\n|\r)")
_QUOTED = r'"[^"]*(?:""[^"]*)*'
_DRESS = re.compile(r'(?s)(\s*)("?).*?(\s*)')
# The reader takes a byte that is no UTF-8 for a Western letter, and drops NULs.
_AS_READ = {0xDC00 + byte: bytes([byte]).decode("cp1252", "replace") for byte in range(128, 256)} | {0: ""}


@dataclass(frozen=True)
class Sheet:
    """A file's rows. A raw cell keeps its quotes and the spaces around it. Rows are shared among copies.

    Attributes:
        mark: The byte-order mark, if there is one.
        endings: What follows the last cell of each row.
    """

    mark: bytes
    encoding: str
    separator: str
    rows: list[list[str]]
    endings: list[str]

    @classmethod
    def of(cls, content: bytes, encoding: str, separator: str) -> "Sheet":
        """Split a file, or refuse one that would not join up again."""
        mark = next((mark for mark in _MARKS if content.startswith(mark)), b"")
        encoding = _MARKS.get(mark, "utf-8" if codecs.lookup(encoding).name == "utf-8-sig" else encoding)
        try:
            lines = list(_lines(content[len(mark) :].decode(encoding, "surrogateescape"), separator))
            sheet = cls(mark, encoding, separator, *_split(lines, separator))
            if sheet.to_bytes() == content:
                return sheet
        except UnicodeError:
            pass
        raise InputError(f"some of its bytes would change, since they are not plain {encoding}")

    def to_bytes(self) -> bytes:
        joiner = self.separator.strip(" ")  # Between columns of spaces, each cell holds those before it.
        text = "".join(joiner.join(row) + end for row, end in zip(self.rows, self.endings, strict=True))
        return self.mark + text.encode(self.encoding, "surrogateescape")

    def copy(self) -> "Sheet":
        return replace(self, rows=list(self.rows), endings=list(self.endings))

    def raw(self, row: int, column: int) -> str:
        cells = self.rows[row]
        return cells[column] if column < len(cells) else ""

    def text(self, row: int, column: int) -> str:
        """Return a cell as the reader sees it."""
        raw = self.raw(row, column).strip()
        if raw[:1] == '"' == raw[-1:]:
            raw = raw[1:-1].replace('""', '"').strip()
        return raw if raw.isascii() and "\0" not in raw else raw.translate(_AS_READ)

    def dressed(self, text: str, example: str) -> str:
        """Return text as a raw cell with the quotes and spaces of an `example`."""
        found = _DRESS.fullmatch(example)
        assert found
        before, quote, after = found.groups()
        if quote or self.separator in text or (not text and self.separator == " "):
            text = '"' + text.replace('"', '""') + '"'
        return before + text + after

    def put(self, row: int, column: int, raw: str) -> None:
        cells = self.rows[row] + [""] * (column + 1 - len(self.rows[row]))
        if self.separator == " " and column and not raw[:1].isspace():
            raw = f" {raw}"
        cells[column] = raw
        self.rows[row] = cells

    def with_rows(self, added: dict[int, list[list[str]]]) -> "Sheet":
        """Return the sheet with further rows, given by the row that they go before."""
        usual = next((end for end in self.endings[::-1] if end.endswith(("\r", "\n"))), "\n")
        rows, endings = [], []
        for at in range(len(self.rows) + 1):
            rows += added.get(at, []) + self.rows[at : at + 1]
            if at in added:
                above = self.endings[max(at - 1, 0)]
                is_open = not above.endswith(("\r", "\n"))
                endings += [usual if is_open else above] * len(added[at])
                if is_open:  # The file still ends without a line end.
                    endings[-len(added[at]) - 1], endings[-1] = above + usual.lstrip(" \t"), above
            endings += self.endings[at : at + 1]
        return replace(self, rows=rows, endings=endings)


def _lines(text: str, separator: str) -> Iterator[tuple[str, str]]:
    """Yield each row's text and its line end. A quoted cell may hold line ends, if every quote closes."""
    pieces = [*_LINE_END.split(text), ""]
    opened = re.compile(rf"(?:^|{re.escape(separator)}) *{_QUOTED}\Z")
    closes, held = not text.count('"') % 2, ""
    for line, end in zip(pieces[::2], pieces[1::2], strict=True):
        line, held = held + line, ""
        if closes and end and line.count('"') % 2 and opened.search(line):
            held = line + end
        elif line or end:
            yield line, end


def _split(lines: list[tuple[str, str]], separator: str) -> tuple[list[list[str]], list[str]]:
    if separator == " ":
        cell = re.compile(rf'[ \t]*(?:{_QUOTED}"[^ \t]*|[^ \t]+)')
        endings = [line[len(line.rstrip(" \t")) :] + end for line, end in lines]
        return [cell.findall(line) for line, _ in lines], endings
    mark = re.escape(separator)
    cell = re.compile(rf'{mark}( *{_QUOTED}"[^{mark}]*|[^{mark}]*)')
    rows = [cell.findall(separator + line) if '"' in line else line.split(separator) for line, _ in lines]
    return rows, [end for _, end in lines]
