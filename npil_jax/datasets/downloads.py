"""Find a meter's file in iAWE or UK-DALE: as downloaded, unpacked, or in a folder that holds either."""

import os
import posixpath
import re
from collections.abc import Collection, Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

from npil_jax.errors import InputError
from npil_jax.files import FilePath
from npil_jax.io.formats.archives import list_members
from npil_jax.io.formats.streams import is_hdf5, on_disk
from npil_jax.io.loading import naming_errors

# Unpacking may add a folder or two above the dataset's own.
_DEPTHS = ("", "*/", "*/*/")
_ARCHIVE_SUFFIXES = (".zip", ".tar", ".gz", ".tgz")
_HDF5_SUFFIXES = (".h5", ".hdf5")


class Download(NamedTuple):
    """How a dataset's download is laid out.

    Attributes:
        title: the dataset's name in prose.
        address: where to get it.
        archive: the downloaded file's name.
        member: where a meter's readings lie in the archive, with {} for its number.
        number_in_path: finds that number in a file's path.
        field: the config field that holds the number.
        against_hdf5: why NILMTK's conversion of the dataset is not read.
    """

    title: str
    address: str
    archive: str
    member: str
    number_in_path: str
    field: str
    against_hdf5: str


IAWE = Download(
    title="iAWE",
    address="https://iawe.github.io/",
    archive="electricity.tar.gz",
    member="electricity/{}.csv",
    number_in_path=r"/(\d+)\.csv",
    field="config.data.meter",
    against_hdf5="NILMTK's iawe.h5 is resampled to 1 min and its gaps are already filled, so it cannot serve",
)
UKDALE = Download(
    title="UK-DALE",
    address="https://jack-kelly.com/data/",
    archive="ukdale.zip",
    member="house_{}/mains.dat",
    number_in_path=r"(?<![a-z])house[ _-]?0*([1-9]\d?)(?!\d)",
    field="config.data.house",
    against_hdf5="This is NILMTK's conversion of UK-DALE, but the study reads the original mains.dat",
)


class MeterFile(NamedTuple):
    """A file on disk, or with `member` a file inside that archive."""

    path: Path
    member: str | None = None

    def __str__(self) -> str:
        return f"{self.member} in {self.path}" if self.member else str(self.path)


def find_meters(path: FilePath, download: Download, numbers: Sequence[str]) -> list[MeterFile]:
    """Find the files of some meters.

    Args:
        path: the download, a folder, or one meter's file. Nothing beside it is ever taken.
        download: the dataset's layout.
        numbers: the meters or houses.

    Returns:
        A file for each number, all from one folder or archive.

    Raises:
        InputError: if they are not all there. The message says what is there instead.
    """
    given = Path(path).expanduser()
    wanted = " and ".join(download.member.format(number) for number in numbers)
    expected = f"{path}: Expected the {download.title} download, with {wanted}"
    if not given.exists():
        raise InputError(f"{expected}, but there is no such file or folder.")
    seen: list[MeterFile] = []
    unnumbered: list[MeterFile] = []
    for files in _collections(given, download):
        found = _in_layout(files, download, numbers)
        if found and all(_stated_number(file, download) for file in found):
            return found
        unnumbered = unnumbered or found
        seen += files.values()

    others = _numbers_present(seen, download)
    # A loose mains.dat may be any house's, so it serves only where no file says whose it is.
    if unnumbered and not others:
        return unnumbered
    if not others and any(_is_conversion(file) for file in seen):
        raise InputError(f"{path}: {download.against_hdf5}. Get {download.archive} from {download.address}.")
    if given.is_file() and len(seen) == 1:
        if len(numbers) > 1:
            raise InputError(
                f"{expected}, but this is one file. Give {download.archive} or its folder, or set "
                f"{download.field} to this meter's number."
            )
        if _may_be(seen[0], download, numbers[0]):
            return seen
    if others:
        raise InputError(f"{expected}, but for {download.field} there is only {', '.join(others)}.")
    raise InputError(f"{expected}, but it is not there. Give {download.archive} or its folder.")


def _collections(given: Path, download: Download) -> Iterator[dict[str, MeterFile]]:
    """Yield files by their relative names: a folder's own first, since archives are slow to list."""
    if not given.is_dir():
        yield _members(given) or {given.name: MeterFile(given)}
        return
    member = f"{download.member.format('*')}*"
    patterns = [posixpath.basename(member), "*.h5", *(depth + member for depth in _DEPTHS)]
    paths = [path for pattern in patterns for path in sorted(given.glob(pattern)) if path.is_file()]
    yield {path.relative_to(given).as_posix(): MeterFile(path) for path in paths}
    # A browser may have numbered the archive's name, or undone its gzip.
    stem = download.archive.partition(".")[0]
    for depth in _DEPTHS:
        for path in sorted(given.glob(f"{depth}{stem}*"), key=lambda path: len(path.name)):
            if path.suffix in _ARCHIVE_SUFFIXES:
                yield _members(path)


def _members(archive: Path) -> dict[str, MeterFile]:
    with naming_errors(archive):
        return {name: MeterFile(archive, name) for name in list_members(archive)}


def _in_layout(files: dict[str, MeterFile], download: Download, numbers: Sequence[str]) -> list[MeterFile]:
    """Return the meters' files from one folder that has them all: the dataset's own, or else the top."""
    own_folder = posixpath.dirname(download.member.format(numbers[0]))
    folders = [folder for folder in map(posixpath.dirname, files) if posixpath.basename(folder) == own_folder]
    for folder in (*dict.fromkeys(folders), ""):
        found = []
        for number in numbers:
            name = posixpath.join(folder, posixpath.basename(download.member.format(number)))
            file = files.get(name) or files.get(f"{name}.gz")
            if file and _may_be(file, download, number):
                found.append(file)
        if len(found) == len(numbers):
            return found
    return []


def _may_be(file: MeterFile, download: Download, number: str) -> bool:
    return _stated_number(file, download) in (None, number)


def _stated_number(file: MeterFile, download: Download) -> str | None:
    """Return the last number in the file's path, or else in its link's target. An archive is a folder."""
    for path in (os.path.abspath(file.path), os.path.realpath(file.path)):
        if stated := re.findall(download.number_in_path, Path(path, file.member or "").as_posix().lower()):
            return str(int(stated[-1]))
    return None


def _numbers_present(files: Collection[MeterFile], download: Download) -> list[str]:
    """Return the numbers of the meters that could be asked for instead."""
    pattern = f"*{posixpath.basename(download.member).format('')}*"
    meters = [file for file in files if Path(file.member or file.path).match(pattern)]
    return sorted({number for file in meters if (number := _stated_number(file, download))}, key=int)


def _is_conversion(file: MeterFile) -> bool:
    if file.member:
        return file.member.lower().endswith(_HDF5_SUFFIXES)
    with naming_errors(file.path):
        return file.path.is_file() and is_hdf5(on_disk(file.path).head())
