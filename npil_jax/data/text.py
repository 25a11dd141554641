"""Delimited text in any encoding, read in blocks."""

import codecs
import csv
import io
import re
from collections import Counter
from collections.abc import Callable, Iterator
from itertools import islice
from typing import IO

import charset_normalizer
import pyarrow as pa
import pyarrow.csv

from npil_jax.data.layout import Layout, Row, as_columns, find_layout, time_positions
from npil_jax.data.options import Log, Options, flag
from npil_jax.data.source import Chunk, Source
from npil_jax.errors import InputError

BLOCK = 1 << 22
_HEAD = 1 << 18
# In order of trust: a comma may be a decimal mark, and a space may lie between date and time.
_DELIMITERS = {"\t": "tab", ";": "semicolon", "|": "bar", ",": "comma", " ": "space"}
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}
_WESTERN = {0xDC00 + byte: bytes([byte]).decode("cp1252", "replace") for byte in range(128, 256)}


def open_text(opener: Callable[[], IO[bytes]], size: int, options: Options, log: Log) -> Source:
    """Work out the encoding, delimiter and header of the text that `opener` gives, of about `size` bytes."""
    with opener() as file:
        head = file.read(_HEAD)
    encoding = options.encoding or _detect_encoding(head, log)

    def reopen() -> IO[str]:
        errors = "surrogateescape" if encoding.startswith("utf-8") else "replace"
        return io.TextIOWrapper(opener(), encoding, errors)

    try:
        "".encode(encoding)
        with reopen() as lines_file:
            text = _repair(lines_file.read(_HEAD)).decode().lstrip("\ufeff")
    except (LookupError, UnicodeError):
        raise InputError(f"The file cannot be read as {encoding!r}: check {flag('encoding')}.") from None
    if not text.strip():
        raise InputError(
            "The file is empty." if not head.strip() or text else "The file is binary, not a table."
        )
    if len(re.findall("[\x01-\x08\x0e-\x19\x1c-\x1f]", text[:4096])) > 0.01 * len(text[:4096]):
        raise InputError("The file is binary, and not Parquet, xlsx, HDF5 or compressed text.")
    if re.match(r'\s*(<[?!a-zA-Z]|\{\s*"|\[\s*[{\[])', text):
        raise InputError("The file is HTML, XML or JSON, not a table: export it as CSV.")
    lines = text.split("\n")[: -1 if len(text) >= _HEAD - 4 and "\n" in text else None][:300]
    delimiter = _detect_delimiter(lines)
    reader = _reader(lines, delimiter)
    rows, ends = zip(*((row, reader.line_num) for row in reader), strict=True)
    layout = find_layout(rows, log)
    skipped = ends[layout.first_row - 1] if layout.first_row else 0

    def chunks() -> Iterator[Chunk]:
        with reopen() as file:
            for _ in islice(file, skipped):
                pass
            for block in _blocks(file):
                if not block.endswith("\n"):
                    _check_last_line(block, delimiter)
                yield _parse(_repair(block), layout, delimiter, log)

    return Source(
        f"{_DELIMITERS[delimiter]}-separated text, {encoding}",
        chunks,
        rows=size * head.count(b"\n") // len(head),
        point_is_usual=delimiter != ";",
    )


def _detect_encoding(head: bytes, log: Log) -> str:
    for mark, encoding in _MARKS.items():
        if head.startswith(mark):
            return encoding
    even, odd = head[:2000:2].count(0), head[1:2000:2].count(0)
    if max(even, odd) > 0.4 * len(head[:2000]) and min(even, odd) < 0.05 * len(head[:2000]):
        return "utf-16-be" if even > odd else "utf-16-le"
    try:
        codecs.getincrementaldecoder("utf-8")().decode(head, final=len(head) < _HEAD)
        return "utf-8"
    except UnicodeDecodeError:
        encoding = "cp1252"
    # A few accents in a header are too little to detect; whole words in another script are enough.
    if re.search(rb"[\x80-\xff]{3}", head):
        foreign = b"\n".join([line for line in head.splitlines() if not line.isascii()][:50])
        pages = ["cp1251", "cp1253", "cp1250", "cp1252", "cp932", "gb18030", "cp949", "big5"]
        best = charset_normalizer.from_bytes(foreign, cp_isolation=pages).best()
        encoding = best.encoding if best else encoding
    log.warn(
        f"The file is not UTF-8 and was read as {encoding}; if names look wrong, set {flag('encoding')}."
    )
    return encoding


def _repair(text: str) -> bytes:
    """Return UTF-8 without the NULs that a power cut leaves. Stray bytes count as Western letters."""
    try:
        data = text.encode()
    except UnicodeEncodeError:
        data = text.translate(_WESTERN).encode(errors="replace")
    return data.replace(b"\0", b"").rstrip(b"\x1a")


def _reader(lines: list[str], delimiter: str) -> "csv._reader":  # type: ignore[name-defined]
    tidy = (line.replace("\t", " ").strip() if delimiter == " " else line for line in lines)
    return csv.reader((f"{line}\n" for line in tidy), delimiter=delimiter, skipinitialspace=True)


def _detect_delimiter(lines: list[str]) -> str:
    lines = [line for line in lines if line.strip()][-60:]
    tables = {mark: [row for row in _reader(lines, mark) if len(row) > 1] for mark in _DELIMITERS}
    scores = {mark: sum(bool(time_positions(row)) for row in rows) for mark, rows in tables.items()}
    if not any(scores.values()):
        scores = {mark: max(Counter(map(len, rows)).values(), default=0) for mark, rows in tables.items()}
    return next(mark for mark, score in scores.items() if 2 * score >= max(scores.values()))


def _blocks(file: IO[str]) -> Iterator[str]:
    while block := file.read(BLOCK):
        block += file.readline()
        if '"' in block and block.count('"') % 2:  # The cut may lie inside a quoted cell.
            for line in islice(file, 100):
                block += line
                if line.count('"') % 2:
                    break
        yield block


def _check_last_line(block: str, delimiter: str) -> None:
    """Stop if the file ends in the middle of a row."""
    *earlier, last = block[-20_000:].split("\n")[-30:]
    if len(earlier) < 2 or not last.strip():
        return
    shape, expected = (re.sub(r"\d", "0", line) for line in (last, earlier[-1]))
    widths = [len(row) for row in _reader([*earlier[1:], last], delimiter) if row]
    is_short = len(widths) > 1 and widths[-1] < min(widths[:-1])
    if expected.startswith(shape[:4]) and (is_short or last.count('"') % 2):
        raise InputError(
            f"The file is cut short in its last line, {last[:60]!r}: fetch it again or delete that line."
        )


def _parse(block: bytes, layout: Layout, delimiter: str, log: Log) -> Chunk:
    padded = delimiter == " " and any(mark in block for mark in (b"  ", b"\t", b"\n ", b" \n"))
    if not padded and not (b'"' in block and f'{delimiter} "'.encode() in block):
        try:
            table = pyarrow.csv.read_csv(
                pa.BufferReader(block),
                pyarrow.csv.ReadOptions(
                    column_names=layout.names, use_threads=False, block_size=len(block) + 1
                ),
                pyarrow.csv.ParseOptions(delimiter=delimiter, newlines_in_values=True),
                pyarrow.csv.ConvertOptions(
                    column_types=dict.fromkeys(layout.names, pa.string()), check_utf8=False
                ),
            )
            chunk = {name: table[name].combine_chunks() for name in layout.names}
            if b'"' not in block or not _swallows_rows(block, len(table)):
                return chunk
        except pa.ArrowInvalid:
            pass  # Rows of uneven length, which the slower reader below copes with.
    lines = block.decode().split("\n")
    if block.count(b'"') % 2:
        lines = [line.replace('"', "") if line.count('"') % 2 else line for line in lines]
    return as_columns((_fitted(row, layout, log) for row in _reader(lines, delimiter)), layout.names)


def _swallows_rows(block: bytes, rows: int) -> bool:
    """Whether a quote that never closes has taken the rows after it into one cell."""
    return bool(block.count(b'"') % 2) and rows < block.count(b"\n")


def _fitted(row: Row, layout: Layout, log: Log) -> Row:
    """Return a row, or no cells if it has too many, for then nobody can tell which belongs where."""
    if len(row) <= len(layout.names) or not "".join(row[len(layout.names) :]).strip():
        return row
    log.warn(f"Left out rows with more than the table's {len(layout.names)} cells.")
    return ()
