"""Text in any encoding and with any line ending, in chunks of whole UTF-8 lines."""

import codecs
import re
from collections.abc import Iterator
from typing import IO

from npil_jax.errors import InputError
from npil_jax.io.log import Guess

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}
# Decoding with "surrogateescape" keeps a stray byte as the character 0xDC00 + byte.
_WESTERN = {0xDC00 + byte: bytes([byte]).decode("cp1252", "replace") for byte in range(128, 256)}
# Polish letters whose bytes are signs such as ³ and ¿ in the West, and the words of Czech exports.
_CENTRAL_EUROPEAN = re.compile(
    r"[A-Za-z][a-z][łąż][a-z]|[a-z]ść|[Ss]potřeb|[Oo]dběr|měř[ei]|\b[Čč](as|íslo)\b"
)
# Without a mark, UTF-16 shows in NULs at every other place: over the first share of all bytes, and under the
# second share at the places between.
_MANY_NULS, _FEW_NULS = 0.4, 0.05
_CODE_PAGES = ["cp1251", "cp1253", "cp1250", "cp1252", "cp932", "gb18030", "cp949", "big5"]
# A quote that has been open for more bytes than this is a stray one.
_LONGEST_CELL = 10_000
# Text that has no line end in so many chunks is no table.
_LONGEST_LINE = 64


def guess_encoding(head: bytes) -> Guess:
    """Return the encoding that the first bytes declare or show."""
    for mark, encoding in _MARKS.items():
        if head.startswith(mark):
            return Guess(encoding, "Its first bytes say so.")
    start = head[:2000]
    even, odd = start[::2].count(0), start[1::2].count(0)
    if max(even, odd) > _MANY_NULS * len(start) and min(even, odd) < _FEW_NULS * len(start):
        return Guess("utf-16-be" if even > odd else "utf-16-le", "Every other byte is 0.")
    try:
        codecs.getincrementaldecoder("utf-8")().decode(head, final=False)
        return Guess("utf-8")
    except UnicodeDecodeError:
        encoding = "cp1250" if _CENTRAL_EUROPEAN.search(head.decode("cp1250", "replace")) else "cp1252"
    # A few accents in a header are too little to detect; whole words in another script are enough.
    if encoding == "cp1252" and re.search(rb"[\x80-\xff]{3}", head):
        import charset_normalizer  # It is slow to import, and seldom needed.

        foreign = b"\n".join([line for line in head.splitlines() if not line.isascii()][:50])
        best = charset_normalizer.from_bytes(foreign, cp_isolation=_CODE_PAGES).best()
        encoding = best.encoding if best else encoding
    return Guess(
        encoding, f"The file is not UTF-8, and is read as {encoding}: names may look wrong.", True, "encoding"
    )


def read_chunks(file: IO[bytes], encoding: str, size: int) -> Iterator[bytes]:
    """Yield about `size` bytes at a time. Only the last chunk can lack a final newline."""
    text = b""
    for piece in _as_utf8(file, encoding, size):
        # A chunk waits for the next piece, so that a last line stays with the lines before it.
        cut = max(text.rfind(b"\n"), text.rfind(b"\r", 0, -1)) + 1
        if b'"' in text and text.count(b'"', 0, cut) % 2:
            # Cut before a quoted cell that runs over several lines, unless the quote is a stray one.
            opening = text.rfind(b"\n", 0, text.rfind(b'"', 0, cut)) + 1
            cut = opening if cut - opening < _LONGEST_CELL else cut
        if cut:
            yield _tidy(text[:cut])
        text = text[cut:] + piece
        if len(text) > _LONGEST_LINE * size:
            raise InputError("The file has no lines, so it is not a table.")
    if text := _tidy(text).rstrip(b"\x1a"):
        yield text


def _as_utf8(file: IO[bytes], encoding: str, size: int) -> Iterator[bytes]:
    is_utf8 = codecs.lookup(encoding).name.startswith("utf-8")
    decoder = codecs.getincrementaldecoder("utf-8" if is_utf8 else encoding)(
        "surrogateescape" if is_utf8 else "replace"
    )
    while piece := file.read(size):
        if is_utf8 and piece.isascii() and not decoder.getstate()[0]:
            yield piece
            continue
        text = decoder.decode(piece).replace("\ufeff", "")
        try:
            yield text.encode()
        except UnicodeEncodeError:  # Stray bytes in UTF-8 count as Western letters.
            yield text.translate(_WESTERN).encode(errors="replace")


def _tidy(text: bytes) -> bytes:
    """Return text with plain newlines, and without the NULs that a power cut leaves."""
    text = text.replace(b"\0", b"") if b"\0" in text else text
    return text.replace(b"\r\n", b"\n").replace(b"\r", b"\n") if b"\r" in text else text
