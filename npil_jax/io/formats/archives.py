"""List the members of a zip or tar archive, and stream one. Nothing is ever written to disk."""

import posixpath
import stat
import tarfile
import zipfile
from collections.abc import Iterator
from contextlib import closing, contextmanager
from functools import cache, lru_cache, partial
from pathlib import Path
from typing import IO, Any, NoReturn

from npil_jax.errors import InputError
from npil_jax.io.formats.streams import (
    MEGABYTE,
    File,
    Opener,
    as_stream,
    codec_of,
    decompressed,
    on_disk,
    pieces_of,
    watched,
)

# Enough for a file a day over 50 years, and listed within a second or two.
MAX_MEMBERS = 20_000
_TOO_MANY = (
    f"Its list of members is too long (over {MAX_MEMBERS:,}, or oversized), like an archive bomb's. "
    "If you trust it, unpack it first."
)
# The bytes of one read, and the number of reads, that listing may take. A zip's directory comes in one read,
# with about 100 bytes for a member. A tar takes up to five reads for each, and the longest is a name.
_ZIP_RATION, _TAR_RATION = (8 * MEGABYTE, 100), (16_384, 5 * MAX_MEMBERS)
# Telling a table's layout reads this far into it, several times over.
_KEPT_START = 16 * MEGABYTE
_ENCRYPTED = 1  # The bit in a zip entry's flags.
# The methods for which `zipfile` limits what one read gives back, and those for which it does not.
_BOUNDED, _UNBOUNDED = (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED), (zipfile.ZIP_BZIP2, zipfile.ZIP_LZMA)


def is_archive(head: bytes) -> bool:
    """Return whether a file that starts with `head` is a zip archive or a plain tar archive."""
    return head.startswith((b"PK\x03\x04", b"PK\x05\x06")) or _is_tar(head)


def is_packed(head: bytes) -> bool:
    """Return whether a file that starts with `head` is an archive, or compressed."""
    return is_archive(head) or bool(codec_of(head))


def list_members(path: Path) -> dict[str, File]:
    """List an archive's files.

    Args:
        path: Any file or folder.

    Returns:
        The members by their names, such as "electricity/1.csv"; none unless `path` is a zip archive or a
        tar archive, plain or compressed. A link, a sparse file or one with a password has size 0, and
        raises `InputError` when it is opened.
    """
    if not path.is_file():
        return {}
    file = _uncompressed(path)
    if _is_tar(file.head()):
        status = path.stat()
        entries = _tar_entries(path, (status.st_ino, status.st_size, status.st_mtime_ns, status.st_ctime_ns))
        return _by_name([_tar_member(file, entry) for entry in entries])
    return zip_members(file) if file.path and is_archive(file.head()) else {}


def zip_members(file: File) -> dict[str, File]:
    """Return the members of the zip archive `file` by their names."""
    with file.open() as stream, zipfile.ZipFile(_rationed(stream, *_ZIP_RATION)) as archive:
        entries = archive.infolist()
    if len(entries) > MAX_MEMBERS:
        raise InputError(_TOO_MANY)
    if sum(entry.compress_size for entry in entries) > file.size:
        raise InputError("Its members overlap: it is damaged, or a bomb.")
    return _by_name([_zip_member(file, entry) for entry in entries if not entry.filename.endswith("/")])


def _uncompressed(path: Path) -> File:
    file = on_disk(path)
    return decompressed(file, codec) if (codec := codec_of(file.head())) else file


def _by_name(members: list[File]) -> dict[str, File]:
    return {member.name: member for member in members}  # As in unpacking, the last of a name wins.


def _tidy(name: str) -> str:
    printable = name.encode(errors="replace").decode()
    return posixpath.normpath(printable.replace("\\", "/"))


def _refused(name: str, reason: str) -> File:
    def refuse() -> NoReturn:
        raise InputError(f"The member {name!r} {reason}: if you trust the archive, unpack it first.")

    return File(name, 0, refuse)


def _zip_member(archive: File, entry: zipfile.ZipInfo) -> File:
    @contextmanager
    def opener() -> Iterator[IO[bytes]]:
        with archive.open() as packed, zipfile.ZipFile(packed) as opened, opened.open(entry) as stream:
            yield watched(stream if entry.compress_type in _BOUNDED else _sipped(stream), packed)

    name = _tidy(entry.filename)
    if entry.flag_bits & _ENCRYPTED:
        return _refused(name, "has a password")
    if entry.compress_type not in (*_BOUNDED, *_UNBOUNDED):
        return _refused(name, "is packed by a method that cannot be read, such as Deflate64")
    if stat.S_ISLNK(entry.external_attr >> 16):
        return _refused(name, "is a link, not a file")
    return File(name, entry.file_size, opener)


def _sipped(stream: Any) -> IO[bytes]:
    """Feed bzip2 and LZMA a few bytes at a time, since `zipfile` puts no limit on what they give back."""
    stream.MIN_READ_SIZE = 64
    return as_stream(iter(partial(stream.read1, 64), b""))


def _is_tar(head: bytes) -> bool:
    try:
        tarfile.TarInfo.frombuf(head[: tarfile.BLOCKSIZE], "utf-8", "replace")
    except tarfile.HeaderError:
        return False
    return b"\0" in head[: tarfile.BLOCKSIZE]


@lru_cache(maxsize=2)
def _tar_entries(path: Path, version: tuple[int, ...]) -> list[tarfile.TarInfo]:
    """List a tar archive. That takes unpacking all of it, so the list is kept for each `version`."""
    entries = []
    with _uncompressed(path).open() as stream:
        try:
            with tarfile.TarFile(fileobj=_rationed(stream, *_TAR_RATION)) as archive:
                for entry in archive:
                    entries.append(entry)
                    if len(entries) > MAX_MEMBERS:
                        raise InputError(_TOO_MANY)
                    if entry.size < 0:
                        raise tarfile.ReadError("a size is negative")
                is_closed = stream.tell() >= archive.offset + tarfile.BLOCKSIZE
        except InputError:
            raise
        except (tarfile.TarError, RecursionError, ValueError, IndexError, OverflowError) as error:
            raise InputError(f"The archive is cut short or damaged ({error}): fetch it again.") from None
        # `tarfile` takes a damaged header for the end. Reading on also tests the compression's checksum.
        if not is_closed or any(piece.strip(b"\0") for piece in pieces_of(stream)):
            raise InputError("The archive is cut short or damaged: fetch it again.")
    return [entry for entry in entries if not entry.isdir()]


def _tar_member(archive: File, entry: tarfile.TarInfo) -> File:
    name = _tidy(entry.name)
    if entry.issparse():
        return _refused(name, "is a sparse file, which can unpack to any size")
    if not entry.isreg():
        return _refused(name, "is a link or a device, not a file")
    return File(name, entry.size, _span(archive, entry.offset_data, entry.size))


def _span(archive: File, offset: int, size: int) -> Opener:
    """Return an opener of a part of the archive. It keeps the start, since each seek unpacks all before."""

    def pieces(first: int, last: int) -> Iterator[bytes]:
        with archive.open() as stream:
            stream.seek(offset + first)
            for at in range(first, last, MEGABYTE):
                yield stream.read(min(MEGABYTE, last - at))

    @cache
    def start() -> list[bytes]:
        return list(pieces(0, min(size, _KEPT_START)))

    def all_pieces() -> Any:
        yield from start()
        if size > _KEPT_START:
            yield from pieces(_KEPT_START, size)

    @contextmanager
    def opener() -> Iterator[IO[bytes]]:
        with closing(all_pieces()) as content:
            yield as_stream(content)

    return opener


def _rationed(stream: IO[bytes], size: int, reads: int) -> Any:
    """Return a stream that allows only so many `reads` of `size` bytes, so that no index is a bomb."""

    class Rationed:
        seek, tell, reads_left = stream.seek, stream.tell, reads

        def read(self, wanted: int = -1) -> bytes:
            self.reads_left -= 1
            content = stream.read(size + 1 if wanted < 0 else min(wanted, size + 1))
            if len(content) > size or self.reads_left < 0:
                raise InputError(_TOO_MANY)
            return content

    return Rationed()
