"""Zip and tar archives, compression, and bombs."""

import bz2
import gzip
import io
import lzma
import tarfile
import zipfile
from functools import partial

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

from npil_jax import read
from npil_jax.errors import InputError
from npil_jax.io.formats import archives, streams

TABLE = pd.DataFrame({"power": np.arange(12) * 1.5}, pd.date_range("2024-05-13", periods=12, freq="15min"))
CSV, OTHER = TABLE.to_csv().encode(), (2 * TABLE).to_csv().encode()
CODECS = {
    "gz": gzip.compress,
    "bz2": bz2.compress,
    "xz": partial(lzma.compress, preset=1),
    "zst": partial(pa.compress, codec="zstd", asbytes=True),
}


def tar(members, format=tarfile.GNU_FORMAT, **attributes):
    with tarfile.open(fileobj=(buffer := io.BytesIO()), mode="w", format=format) as archive:
        for name, content in members.items():
            entry = tarfile.TarInfo(name)
            for key, value in ({"size": len(content)} | attributes).items():
                setattr(entry, key, value)
            archive.addfile(entry, io.BytesIO(content))
    return buffer.getvalue()


def zipped(members, method=zipfile.ZIP_DEFLATED):
    with zipfile.ZipFile(buffer := io.BytesIO(), "w", method) as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return buffer.getvalue()


PACKERS = {
    "zip": zipped,
    "zip with bzip2": partial(zipped, method=zipfile.ZIP_BZIP2),
    "tar": tar,
    "pax": partial(tar, format=tarfile.PAX_FORMAT, mtime=1.5),
    **{f"tar.{name}": lambda members, pack=pack: pack(tar(members)) for name, pack in CODECS.items()},
}


@pytest.fixture
def short_stretches(monkeypatch):
    """Look for bombs 16 times as often, so that small files do."""
    monkeypatch.setattr(streams, "_STRETCH", streams.MEGABYTE)
    monkeypatch.setattr(streams, "_SAMPLE", streams.MEGABYTE // 2)


@pytest.mark.parametrize("packer", PACKERS)
def test_several_meters_ask_for_one(write, packer):
    path = write(PACKERS[packer]({"./data/1.csv": OTHER, "./data/2.csv": CSV, "README": b"Hello"}))
    assert list(archives.list_members(path)) == ["data/1.csv", "data/2.csv", "README"]
    with pytest.raises(InputError, match=r"'data/1\.csv', 'data/2\.csv':.*--table"):
        read(path)
    for name in ("data/2.csv", "./data/2.csv", "2.CSV"):
        np.testing.assert_array_equal(read(path, table=name), TABLE)


@pytest.mark.parametrize("packer", ["zip", "tar.gz"])
@pytest.mark.parametrize(
    "content",
    [CSV, gzip.compress(CSV), TABLE.to_parquet(), TABLE.to_json(date_format="iso").encode()],
    ids=range(4),
)
def test_the_only_table_is_read_and_never_written(write, tmp_path, monkeypatch, packer, content):
    path = write(PACKERS[packer]({"../out": content, "._out": b"\0", "about.json": b"{}"}), "in/a")
    monkeypatch.chdir(path.parent)
    np.testing.assert_array_equal(read(path), TABLE)
    assert sorted(tmp_path.rglob("*")) == [path.parent, path]


def test_a_wrong_member_name_lists_the_right_ones(look):
    with pytest.raises(InputError, match=r"no member 'b\.csv'; there are 'a\.csv'"):
        look(zipped({"a.csv": CSV}), table="b.csv")


def test_larger_json_beside_the_table_is_a_warning(look):
    assert "not 'all.json'; --table" in look(zipped({"a.csv": CSV, "all.json": b" " * 999})).warnings[0]


@pytest.mark.parametrize("packer", ["zip", "tar.gz"])
def test_a_house_in_an_archive(write, packer):
    members = {"ukdale/house_1/labels.dat": b"1 aggregate\n2 lamp\n"}
    for house, meter in ((1, 1), (1, 2), (2, 1), (2, 2)):
        rows = "".join(f"{1_400_000_040 + 6 * n} {house * meter}\n" for n in range(20))
        members[f"ukdale/house_{house}/channel_{meter}.dat"] = rows.encode()
    path = write(PACKERS[packer](members))
    with pytest.raises(InputError, match=r"'ukdale/house_1', 'ukdale/house_2'.*--table"):
        read(path)
    assert read(path, table="house_1").mean().to_dict() == {"aggregate": 1, "lamp": 2}
    assert read(path, table="house_1/channel_2.dat").mean().to_dict() == {"lamp": 2}


def test_a_house_may_have_one_meter(write):
    rows = "".join(f"{1_400_000_040 + 6 * n} 7\n" for n in range(20))
    house = {"house_2/channel_1.dat": rows, "house_2/labels.dat": "1 aggregate\n"}
    for others in ({}, {"house_1/channel_1.dat": rows}, {"house_2/notes.csv": CSV}):
        assert read(write(zipped(house | others)), table="house_2").mean().to_dict() == {"aggregate": 7}
    assert read(write(zipped(house))).mean().to_dict() == {"aggregate": 7}
    with pytest.raises(InputError, match=r"'channel_1\.dat', 'a\.csv'.*--table"):
        read(write(zipped({"channel_1.dat": rows, "a.csv": CSV})))


def test_a_member_is_whole_beyond_the_start_that_is_kept(write, monkeypatch):
    monkeypatch.setattr(archives, "_KEPT_START", 100)
    member = archives.list_members(write(PACKERS["tar.gz"]({"a": OTHER, "b": CSV, "c": OTHER})))["b"]
    assert member.head(10**6) == member.head(10**6) == CSV


@pytest.mark.usefixtures("short_stretches")
@pytest.mark.parametrize("packer", [*CODECS, "zip", "zip with bzip2", "tar.gz"])
@pytest.mark.parametrize("filler", [b"\0", b"\n", b"2024-05-13 03:00:00,1\n"])
def test_bombs_are_refused(write, packer, filler):
    content = CSV + filler * (3 * streams.MEGABYTE // len(filler))
    with pytest.raises(InputError, match="bomb"):
        read(write(CODECS[packer](content) if packer in CODECS else PACKERS[packer]({"a.csv": content})))


@pytest.mark.usefixtures("short_stretches")
def test_a_bomb_cannot_hide_in_padding(write):
    content = b"".join(line + b" " * 100_000 + b"\n" for line in CSV.splitlines())
    with pytest.raises(InputError, match="bomb"):
        read(write(gzip.compress(content)))


@pytest.mark.usefixtures("short_stretches")
@pytest.mark.parametrize("codec", CODECS)
def test_a_wide_table_of_zeros_is_no_bomb(write, codec):
    content = "".join(f"{1_700_000_000 + n}{',0' * 1000}\n" for n in range(1500)).encode()
    file = streams.on_disk(write(packed := CODECS[codec](content)))
    assert len(content) > 100 * len(packed)
    assert streams.decompressed(file, streams.codec_of(packed)).head(10**7) == content


def flipped(content, at):
    return content[:at] + bytes([content[at] ^ 1]) + content[at:][1:]


TWO = tar({"1.csv": CSV, "2.csv": OTHER})
LINK = zipfile.ZipInfo("a.csv")
LINK.external_attr = 0o120777 << 16
DEFLATE64 = bytearray(zipped({"a.csv": CSV}))
DEFLATE64[DEFLATE64.rfind(b"PK\1\2") + 10] = 9  # The method, in the zip's directory.
REFUSED = {
    "unknown method": (bytes(DEFLATE64), "Deflate64.*unpack it first"),
    "zip in zip": (zipped({"a.zip": zipped({"a.csv": CSV})}), "within an archive"),
    "tar in zip": (zipped({"a.tgz": gzip.compress(TWO)}), "within an archive"),
    "zip in tar": (tar({"a.zip": zipped({"a.csv": CSV})}), "within an archive"),
    "gzip in gzip": (gzip.compress(gzip.compress(CSV)), "within an archive"),
    "symbolic link": (tar({"a.csv": b""}, type=tarfile.SYMTYPE, linkname="b.csv"), "is a link"),
    "hard link": (tar({"a.csv": b""}, type=tarfile.LNKTYPE, linkname="b.csv"), "is a link"),
    "link in zip": (zipped({LINK: b"b.csv"}), "is a link"),
    "sparse": (tar({"a.csv": b""}, type=tarfile.GNUTYPE_SPARSE), "sparse"),
    "endless name": (tar({"a" * 100_000: CSV}), "bomb"),
    "empty zip": (zipped({}), "holds nothing"),
    "damaged second header": (flipped(TWO, 1024), "damaged"),
    "cut between members": (TWO[:1024], "cut short"),
    "wrong checksum": (flipped(gzip.compress(TWO), -6), "damaged"),
}


@pytest.mark.parametrize("case", REFUSED)
def test_refusals(write, case):
    content, message = REFUSED[case]
    with pytest.raises(InputError, match=message):
        read(write(content))


@pytest.mark.parametrize("packer", ["zip", "tar.gz"])
def test_too_many_members(write, monkeypatch, packer):
    monkeypatch.setattr(archives, "MAX_MEMBERS", 50)
    with pytest.raises(InputError, match="list of members is too long"):
        read(write(PACKERS[packer]({f"{n}.csv": b"" for n in range(51)})))
