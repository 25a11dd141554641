"""A damaged file of any format gives the right table or an `InputError`."""

import bz2
import gzip
import io
import json
import lzma
import re
import tarfile
import zipfile
from contextlib import suppress
from pathlib import Path

import pandas as pd
import pyarrow as pa
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from npil_jax.errors import InputError
from npil_jax.io.reader import inspect

FILES = Path(__file__).parent / "files"
TABLE = pd.DataFrame(
    {"kWh": [7 * n % 11 / 4 for n in range(24)]}, pd.date_range("2024-05-13", periods=24, freq="h")
)
CSV = TABLE.to_csv().encode()


def tar():
    with tarfile.open(fileobj=(buffer := io.BytesIO()), mode="w") as archive:
        entry = tarfile.TarInfo("a.csv")
        entry.size, entry.mtime = len(CSV), 1.5
        archive.addfile(entry, io.BytesIO(CSV))
    return buffer.getvalue()[:3072]


def zipped():
    with zipfile.ZipFile(buffer := io.BytesIO(), "w") as archive:
        archive.writestr(zipfile.ZipInfo("a.csv"), CSV, zipfile.ZIP_DEFLATED)
    return buffer.getvalue()


def xml_spreadsheet():
    row = (
        '<Row><Cell ss:Index="1"><Data ss:Type="DateTime">{}</Data></Cell><Cell><Data>{}</Data></Cell></Row>'
    )
    rows = "".join(row.format(time.isoformat(), use) for time, use in TABLE.itertuples())
    return f"<Workbook><Worksheet><Table>{rows}</Table></Worksheet></Workbook>".encode()


# These have a checksum, so that any damage to the readings shows.
CHECKED = {
    "zip": zipped(),
    "tar.gz": gzip.compress(tar(), mtime=0),
    "tar.bz2": bz2.compress(tar()),
    "tar.xz": lzma.compress(tar()),
    "xlsx": (FILES / "dates_1904_and_2400.xlsx").read_bytes(),
}
TEXTS = {
    **{name: (FILES / name).read_bytes() for name in ("green_button.xml", "nem12.csv", "api_records.json")},
    "json lines": TABLE.reset_index().to_json(orient="records", lines=True, date_format="iso").encode(),
    "html": TABLE.to_html().encode(),
    "xml spreadsheet": xml_spreadsheet(),
}
SEEDS = (
    CHECKED
    | TEXTS
    | {
        "tar": tar(),
        "tar.zst": pa.compress(tar(), codec="zstd", asbytes=True),
        "xls": (FILES / "old_workbook.xls").read_bytes(),
    }
)
TOKENS = [
    "",
    "0",
    "-1",
    "7",
    "1e400",
    "nan",
    "9" * 30,
    "²",
    "x",
    "null",
    "[]",
    "{}",
    "300",
    "400",
    "V",
    '"',
    "<",
]
few = settings(max_examples=15)


@pytest.fixture(scope="module")
def attempt(tmp_path_factory):
    """Return the table in a file with this content, or None if it is refused."""

    def attempt(content):
        (path := tmp_path_factory.mktemp("damaged") / "meter").write_bytes(content)
        with suppress(InputError):
            return inspect(path).frame

    return attempt


@pytest.fixture(scope="module", params=SEEDS)
def seed(request, attempt):
    whole = attempt(SEEDS[request.param])
    assert whole is not None
    return request.param, SEEDS[request.param], whole


@few
@given(data=st.data())
def test_a_cut_file_gives_no_wrong_reading(attempt, seed, data):
    _, content, whole = seed
    frame = attempt(content[: -data.draw(st.integers(1, len(content)))])
    if frame is not None:
        assert (frame.isna() | (frame == whole.reindex_like(frame))).all(axis=None)


@few
@given(data=st.data())
def test_changed_bytes(attempt, seed, data):
    name, content, whole = seed
    damaged = bytearray(content)
    for at in data.draw(st.lists(st.integers(0, len(content) - 1), min_size=1, max_size=3)):
        damaged[at] = data.draw(st.integers(0, 255))
    frame = attempt(bytes(damaged))
    assert frame is None or (frame.equals(whole) if name in CHECKED else frame.index.is_monotonic_increasing)


@pytest.mark.parametrize("name", TEXTS)
@few
@given(data=st.data())
def test_changed_words(attempt, name, data):
    parts = re.split(r"([-+:.\w]+)", TEXTS[name].decode())
    # The first words say what the others mean.
    for at in data.draw(st.lists(st.integers(0, min(200, len(parts) // 2 - 1)), min_size=1, max_size=3)):
        parts[2 * at + 1] = data.draw(st.sampled_from(TOKENS))
    frame = attempt("".join(parts).encode())
    assert frame is None or frame.index.is_monotonic_increasing


TIMES = ["2024-05-13", "2024-05-13T01:00Z", "2024-05-13 02:00", "1715558400", "1715562000000"]
KEYS = [
    "time",
    "start",
    "value",
    "unit",
    "name",
    "position",
    "resolution",
    "columns",
    "index",
    "0",
    "1",
    "",
    "a.b",
]
DOCUMENTS = st.recursive(
    st.sampled_from([None, True, 1, 2, 2.5, 1715558400, "kWh", "PT1H", "\ud800", "", *TIMES]),
    lambda inner: (
        st.lists(inner, max_size=4) | st.dictionaries(st.sampled_from(KEYS + TIMES), inner, max_size=5)
    ),
    max_leaves=25,
)


@settings(max_examples=150)
@given(DOCUMENTS)
def test_json_of_any_shape(attempt, document):
    frame = attempt(json.dumps([{"time": TIMES[1], "value": 1, "more": document}, document]).encode())
    assert frame is None or frame.index.is_monotonic_increasing
