"""A file's bytes wherever it lies, unpacked on the way and watched for bombs."""

import bz2
import gzip
import io
import lzma
import re
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import IO, Any

import pyarrow as pa

from npil_jax.errors import InputError

MEGABYTE = 1 << 20
_CODECS: dict[str, tuple[bytes, Callable[[IO[bytes]], Any]]] = {
    "gzip": (rb"\x1f\x8b", gzip.open),
    "bzip2": (rb"BZh\d", bz2.open),
    "xz": (rb"\xfd7zXZ", lzma.open),
    "zstd": (rb"\x28\xb5\x2f\xfd", partial(pa.CompressedInputStream, compression="zstd")),
}
# Readings pack 3 to 30 times. Zeros pack far better, so a higher ratio only leads to a closer look.
_USUAL_RATIO = 100
# So much is unpacked between two looks. A smaller bomb does no harm.
_STRETCH = 16 * MEGABYTE
_SAMPLE = 2 * MEGABYTE  # The end of a stretch, which is looked at.
# A compressed file's size is estimated from so much of its start.
_GAUGED = 4 * MEGABYTE
# Each reading has its own time, which is over 3% of its bytes even in indented XML.
_LEAST_NEW_SHARE = 0.02
# No record counts for more bytes than this, or a bomb could hide in the padding of a few.
_MOST_NEW = 1024

Opener = Callable[[], AbstractContextManager[IO[bytes]]]


@dataclass(frozen=True)
class File:
    """A file on disk, in an archive or under compression, which can be read any number of times."""

    name: str
    size: int  # In bytes; an estimate under compression.
    open: Opener
    path: Path | None = None  # Only if the bytes lie on disk as they are.

    def head(self, size: int = 4096) -> bytes:
        """Return the first `size` bytes."""
        with self.open() as stream:
            return stream.read(size)

    def whole(self, limit: int, what: str) -> bytes:
        """Return all bytes, or refuse `what` if it has more than `limit`."""
        if self.size > 2 * limit or len(content := self.head(limit + 1)) > limit:
            raise InputError(
                f"{what} of over {limit // MEGABYTE:,} MB would not fit in memory: download a shorter "
                "period, or CSV."
            )
        return content


def on_disk(path: Path) -> File:
    """Return the file at `path`."""
    return File(path.name, path.stat().st_size, lambda: path.open("rb"), path)


def is_hdf5(head: bytes) -> bool:
    """Return whether a file that starts with `head` is HDF5."""
    return head.startswith(b"\x89HDF")


def codec_of(head: bytes) -> str | None:
    """Return the name of the compression that a file's first bytes show, if any."""
    return next((name for name, (mark, _) in _CODECS.items() if re.match(mark, head)), None)


def decompressed(file: File, codec: str) -> File:
    """Return what `file` holds under the compression `codec`, with its size estimated from its start."""
    _, unpack = _CODECS[codec]

    @contextmanager
    def opener() -> Iterator[IO[bytes]]:
        with file.open() as packed, unpack(packed) as stream:
            yield watched(stream, packed)

    with file.open() as packed, unpack(packed) as stream:
        size = len(stream.read(_GAUGED))
        if size == _GAUGED:
            size = size * file.size // packed.tell()
    return File(re.sub(r"(?i)\.(gz|bz2|xz|zst)$", "", file.name), size, opener)


def watched(stream: IO[bytes], packed: IO[bytes]) -> IO[bytes]:
    """Return `stream`, which is unpacked from `packed`, as one that raises `InputError` on a bomb."""
    return as_stream(_watch(stream, packed))


def as_stream(pieces: Iterator[bytes]) -> IO[bytes]:
    """Return `pieces` as one stream, which can only go forwards."""
    return _Joined(pieces)  # type: ignore[return-value]


def pieces_of(stream: IO[bytes]) -> Iterator[bytes]:
    """Yield the rest of `stream`, a little at a time."""
    return iter(partial(stream.read, MEGABYTE // 4), b"")


def _watch(stream: IO[bytes], packed: IO[bytes]) -> Iterator[bytes]:
    """Yield the stream's pieces, unless a stretch both packs unusually well and says nothing new."""
    unpacked, packed_before, sample = 0, packed.tell(), bytearray()
    seen: set[bytes] = set()
    for piece in pieces_of(stream):
        unpacked += len(piece)
        if unpacked > _STRETCH - _SAMPLE and unpacked > _USUAL_RATIO * (packed.tell() - packed_before):
            sample += piece
        if unpacked >= _STRETCH:
            records = set(re.split(rb"[\r\n}\]>]+", bytes(sample))[1:-1])
            if sum(min(len(record), _MOST_NEW) for record in records - seen) < _LEAST_NEW_SHARE * len(sample):
                raise InputError(
                    "It unpacks to the same bytes over and over, like an archive bomb. "
                    "If you trust it, unpack it first."
                )
            unpacked, packed_before, sample, seen = 0, packed.tell(), bytearray(), records
        yield piece


class _Joined(io.BufferedIOBase):
    def __init__(self, pieces: Iterator[bytes]) -> None:
        self._pieces, self._piece, self._position = pieces, io.BytesIO(), 0

    def readable(self) -> bool:
        return True

    def tell(self) -> int:
        return self._position

    def read(self, size: int | None = -1) -> bytes:
        return b"".join(self._take(size if size is not None and size >= 0 else 1 << 62))

    def seek(self, position: int, whence: int = io.SEEK_SET) -> int:
        if whence != io.SEEK_SET or position < self._position:
            raise io.UnsupportedOperation("it points backwards")
        for _ in self._take(position - self._position):
            pass
        return self._position

    def _take(self, size: int) -> Iterator[bytes]:
        end = self._position + size
        while self._position < end:
            if part := self._piece.read(min(end - self._position, 1 << 30)):
                self._position += len(part)
                yield part
            elif (piece := next(self._pieces, None)) is not None:
                self._piece = io.BytesIO(piece)
            else:
                return
