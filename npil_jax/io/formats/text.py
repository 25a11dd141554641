"""Delimited text in any encoding, read in chunks."""

import csv
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextvars import copy_context
from dataclasses import replace
from itertools import compress, starmap
from statistics import median_high

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from npil_jax.errors import InputError
from npil_jax.io.formats.column_names import Row
from npil_jax.io.formats.encoding import guess_encoding, read_chunks
from npil_jax.io.formats.header_rows import (
    HEAD_ROWS,
    Header,
    as_columns,
    is_wordy,
    time_positions,
)
from npil_jax.io.formats.sheet import open_blocks, open_rows, settle_header, settle_shape
from npil_jax.io.formats.source import Chunk, NoRowsError, Source
from npil_jax.io.formats.streams import MEGABYTE, Opener
from npil_jax.io.layout.draft import Draft
from npil_jax.io.layout.matching import kept_rows
from npil_jax.io.log import MISFIT, Guess, Log, to_settle
from npil_jax.io.numbers import is_number
from npil_jax.wording import flag

CHUNK_BYTES = 4 * MEGABYTE
# The encoding, the delimiter and the header are told from this much.
_HEAD_BYTES = MEGABYTE // 4
# Text has hardly any control characters, apart from tabs, line ends and escapes.
_CONTROL, _MOST_CONTROL = re.compile("[\x01-\x08\x0e-\x19\x1c-\x1f]"), 0.01
# A last line is compared with so many lines above it, and its last cell with this share of theirs.
_LAST_LINES, _NEARLY_ALL = 30, 0.8
# Reshaping holds every cell as a Python string, which takes some 15 times the text's size.
_MAX_RESHAPED = 128 * MEGABYTE
# In order of trust: a comma may be a decimal mark, and a space may lie between date and time.
_QUOTED = re.compile(r'[,;\t]"')
_TOO_LONG = "Left out rows with more than the table's"
_DELIMITERS = {"\t": "tab", ";": "semicolon", "|": "bar", ",": "comma", " ": "space"}


def open_text(opener: Opener, size: int, draft: Draft) -> Source:
    """Work out the encoding, delimiter and header of the text that `opener` gives, of about `size` bytes."""
    with opener() as file:
        head = file.read(_HEAD_BYTES)
    encoding, footer = draft.settle("encoding", lambda: guess_encoding(head)), draft.stated("footer")

    def contents(chunk_bytes: int = CHUNK_BYTES) -> Iterator[bytes]:
        with opener() as file:
            chunks = read_chunks(file, encoding, chunk_bytes)
            yield from _without_footer(chunks, footer, draft) if footer else chunks

    try:
        text = next(contents(_HEAD_BYTES), b"").decode()
    except UnicodeError:
        raise InputError(f"The file cannot be read as {encoding!r}: check {flag('encoding')}.") from None
    if footer and not text:
        raise InputError(f"{MISFIT} footer: it has no more than {footer:,} lines.")
    _check_is_text(head, text)
    count = HEAD_ROWS + max(draft.given.header or 0, draft.given.first_row or 0)
    lines = text.split("\n", count)[:count]
    delimiter = draft.settle("separator", lambda: Guess(_detect_delimiter(lines), "It sets the times apart."))
    reader = _reader(lines, delimiter)
    rows, line_numbers = zip(*((row, reader.line_num) for row in reader), strict=True)
    format = f"{_DELIMITERS.get(delimiter, repr(delimiter))}-separated text, {encoding}"

    def all_rows() -> list[Row]:
        return [row for content in contents() for row in _reader(_lines(content.decode()), delimiter)]

    if settle_shape(rows, draft) != "rows":
        if size > _MAX_RESHAPED:
            raise InputError(
                f"A file of over {_MAX_RESHAPED // MEGABYTE} MB can be read only if each row has a date and "
                "time."
            )
        return replace(open_rows(format, all_rows(), draft), separator=delimiter)
    header = settle_header(rows, draft)
    header_lines = line_numbers[header.first_row - 1] if header.first_row else 0
    kept: dict[int, Chunk] = {}

    def parse(number: int, content: bytes) -> Chunk:
        if not content.endswith(b"\n"):
            _check_last_line(content, delimiter, draft)
        chunk = kept.get(number) or _parse(content, header, delimiter, draft)
        # A look at the first chunk also parses the second ahead, and both are needed again. Files without a
        # header keep nothing, since a house has dozens of them open at once.
        if number < 2 and header_lines:
            kept[number] = chunk
        return chunk

    return Source(
        format,
        lambda: _one_ahead(starmap(parse, enumerate(_without_lines(contents(), header_lines)))),
        rows=size * max(head.count(b"\n"), head.count(b"\r")) // len(head),
        separator=delimiter,
        units=header.units,
        unit=header.unit,
        titles=header.titles,
        blocks=lambda: open_blocks(format, all_rows()) if size <= _MAX_RESHAPED else [],
    )


def _check_is_text(head: bytes, text: str) -> None:
    """Stop if a file whose first bytes decode to `text` is empty or binary."""
    if not text.strip():
        if text or not head.strip():  # Decoding drops NULs, so a file of those gives no text.
            raise NoRowsError("The file is empty.")
        raise InputError("The file is binary, not a table.")
    if len(_CONTROL.findall(start := text[:4096])) > _MOST_CONTROL * len(start):
        raise InputError("The file is binary, and not Parquet, xlsx, HDF5 or compressed text.")


def _without_lines(contents: Iterator[bytes], count: int) -> Iterator[bytes]:
    """Yield what follows the first `count` lines."""
    for content in contents:
        if count:
            *above, content = content.split(b"\n", count)
            count -= len(above)
        if not count and content:
            yield content


def _without_footer(contents: Iterator[bytes], count: int, log: Log) -> Iterator[bytes]:
    """Yield all but the last `count` lines, of which blank ones at the very end are none."""
    held = b""
    for content in contents:
        body, *last = (held + content).rstrip(b"\n").rsplit(b"\n", count)
        body = body + b"\n" if len(last) == count else b""
        held = (held + content)[len(body) :]
        yield from [body] * bool(body)
    log.note(
        f"Left out the last {count:,} line(s), as the layout's footer says: {held.decode().strip()[:60]!r}."
    )


def _reader(lines: list[str], delimiter: str) -> "csv._reader":  # type: ignore[name-defined]
    tidy = (line.replace("\t", " ").strip() if delimiter == " " else line for line in lines)
    return csv.reader((f"{line}\n" for line in tidy), delimiter=delimiter, skipinitialspace=True)


def _detect_delimiter(lines: list[str]) -> str:
    """Return the most trusted mark that sets a time apart in many rows, or else gives many of one width."""
    lines = [line for line in lines if line.strip()][-60:]
    tables = {mark: [row for row in _reader(lines, mark) if len(row) > 1] for mark in _DELIMITERS}
    # A mark that lies within quoted cells leaves the true separator, and the quotes after it, in a cell.
    tables = {mark: [row for row in rows if not _QUOTED.search(row[0])] for mark, rows in tables.items()}
    scores = {mark: sum(bool(time_positions(row)) for row in rows) for mark, rows in tables.items()}
    if not any(scores.values()):
        scores = {mark: max(Counter(map(len, rows)).values(), default=0) for mark, rows in tables.items()}
    return next(mark for mark, score in scores.items() if 2 * score >= max(scores.values()))


def _one_ahead(chunks: Iterator[Chunk]) -> Iterator[Chunk]:
    """Parse the next chunk on another core while the caller works on this one."""
    context = copy_context()  # It says how to word errors, and a new thread starts without it.

    def parse_next() -> Chunk | None:
        return context.run(lambda: next(chunks, None))

    with ThreadPoolExecutor(1) as pool:
        ahead = pool.submit(parse_next)
        while (chunk := ahead.result()) is not None:
            ahead = pool.submit(parse_next)
            yield chunk


def _check_last_line(content: bytes, delimiter: str, log: Log) -> None:
    """Stop if the file ends in the middle of a row, and warn if it may end in the middle of a number."""
    *earlier, last = content[-20_000:].decode(errors="ignore").split("\n")[-_LAST_LINES:]
    if len(earlier) < 2 or not last.strip():
        return
    shape, expected = (re.sub(r"\d", "0", line) for line in (last, earlier[-1]))
    if not expected.startswith(shape[:4]):  # A closing remark may be as short as it likes.
        return
    rows = [row for row in _reader([*earlier[1:], last], delimiter) if row]
    if (len(rows) > 1 and len(rows[-1]) < min(map(len, rows[:-1]))) or last.count('"') % 2:
        raise InputError(
            f"The file is cut short in its last line, {last[:60]!r}: fetch it again, or leave that line out "
            "with footer = 1 in a layout."
        )
    if len(rows) > 1 and _looks_cut(rows[-1][-1].strip(), [row[-1].strip() for row in rows[:-1]]):
        log.warn(
            f"The last line, {last[:60]!r}, has no line end and its last cell is unusually short: "
            "if the file was cut there, fetch it again, or leave that line out with footer = 1 in a layout."
        )


def _looks_cut(cell: str, above: list[str]) -> bool:
    """Whether a number has fewer characters, or fewer decimals, than nearly all of those above it."""
    numbers = [text for text in above if is_number(text)]
    if not numbers or not re.fullmatch(r"[-+]?\d[\d.,]*", cell):
        return False
    own, *decimals = (len("".join(re.findall(r"[.,]\d*$", text))) for text in (cell, *numbers))
    longer, finer = sum(len(text) > len(cell) for text in numbers), sum(count > own for count in decimals)
    return max(longer, finer) >= _NEARLY_ALL * len(numbers)


def _parse(content: bytes, header: Header, delimiter: str, draft: Draft) -> Chunk:
    if (chunk := _parse_with_arrow(content, header.names, delimiter)) is not None:
        return chunk
    rows = list(_reader(_lines(content.decode()), delimiter))
    _warn_of_short_rows(rows, header.names, draft)
    return as_columns((_fitted(row, header, draft) for row in rows), header.names)


def _parse_with_arrow(content: bytes, names: list[str], delimiter: str) -> Chunk | None:
    """The fast path. Return None for untidy text, which only the slower `csv` module reads rightly."""
    has_quotes = b'"' in content
    if (delimiter == " " and b"\t" in content) or (has_quotes and f'{delimiter} "'.encode() in content):
        return None
    try:
        table = pyarrow.csv.read_csv(
            pa.BufferReader(content),
            pyarrow.csv.ReadOptions(column_names=names, use_threads=False, block_size=len(content) + 1),
            pyarrow.csv.ParseOptions(delimiter=delimiter, newlines_in_values=has_quotes),
            pyarrow.csv.ConvertOptions(column_types=dict.fromkeys(names, pa.string()), check_utf8=False),
        )
    except pa.ArrowInvalid:  # Rows of uneven length.
        return None
    chunk = {name: table[name].combine_chunks() for name in names}
    # Spaces that pad a column show up as empty cells.
    padded = delimiter == " " and any(pc.any(pc.equal(cells, "")).as_py() for cells in chunk.values())
    return None if padded or (has_quotes and _swallows_rows(content, len(table))) else chunk


def _lines(text: str) -> list[str]:
    """Split text into lines, without any quote that never closes."""
    lines = text.split("\n")
    if text.count('"') % 2:
        return [line.replace('"', "") if line.count('"') % 2 else line for line in lines]
    return lines


def _swallows_rows(content: bytes, rows: int) -> bool:
    """Whether a quote that never closes has taken the rows after it into one cell."""
    return bool(content.count(b'"') % 2) and rows < content.count(b"\n")


def _warn_of_short_rows(rows: Sequence[Row], names: list[str], draft: Draft) -> None:
    """Warn of a row of readings that is shorter than most. It may be cut, or lack a cell in the middle."""
    usual = min(len(names), median_high(map(len, rows)))
    short = [row for row in rows if 1 < len(row) < usual and any(row)]
    for row in compress(short, kept_rows(as_columns(short, names), draft.given)):
        if time_positions(row) and any(map(is_number, row[1:])):
            draft.warn(
                f"Some rows have fewer than {usual} cells, such as {' '.join(row)[:60]!r}. Their cells fill "
                f"the columns from the left. {to_settle('the rows to drop')}"
            )
            return


def _fitted(row: Row, header: Header, log: Log) -> Row:
    """Return a row, or no cells if it has too many, for then nobody can tell which belongs where."""
    if len(row) <= len(header.names) or not "".join(row[len(header.names) :]).strip():
        return row
    if is_wordy(row) and not time_positions(row):
        return row  # It may head a wider block.
    if not any(line.startswith(_TOO_LONG) for line in log.warnings):
        log.warn(
            f"{_TOO_LONG} {len(header.names)} cells, such as {' '.join(row)[:60]!r}. "
            + to_settle("header = 0, the first_row and each column's role by its place,")
        )
    return ()
