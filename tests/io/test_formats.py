"""Parquet, workbooks, archives, house folders and HDF5."""

import os
import pickle
import sys

import h5py
import hdf5plugin
import numpy as np
import openpyxl
import pandas as pd
import pytest

from npil_jax import read
from npil_jax.errors import InputError
from npil_jax.io.reader import inspect

INDEX = pd.date_range("2024-05-13 23:00", periods=12, freq="15min")
TABLE = pd.DataFrame({"power": np.arange(12) * 1.125, "voltage": 230.0}, INDEX)


def assert_is_table(frame, expected=TABLE):
    assert list(frame.index) == list(expected.index)
    np.testing.assert_array_equal(frame, expected)


@pytest.mark.parametrize("tz", [None, "Asia/Kolkata"])
@pytest.mark.parametrize("as_index", [True, False])
def test_parquet_keeps_its_zone_and_float_type(tmp_path, tz, as_index):
    table = TABLE.astype("float32").tz_localize(tz)
    (table if as_index else table.reset_index()).to_parquet(tmp_path / "no_suffix")
    frame = read(tmp_path / "no_suffix")
    assert_is_table(frame, table)
    assert (str(frame.index.tz), set(map(str, frame.dtypes))) == (str(tz), {"float32"})


@pytest.fixture
def workbook(tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["About this export"])
    for title, factor in (("House", 1), ("Barn", 2)):
        sheet = book.create_sheet(title)
        for row in (["Readings"], [], ["Date", "Time", *TABLE]):
            sheet.append(row)
        for time, *values in (factor * TABLE).itertuples():
            sheet.append([time.date(), time.time(), *values])
        sheet.append(["Total", None, 99])
    book.save(tmp_path / "book.xlsx")
    return tmp_path / "book.xlsx"


def test_a_workbook_gives_its_first_dated_sheet_or_the_named_one(workbook):
    inspection = inspect(workbook)
    assert_is_table(inspection.frame)
    assert "'Barn'" in inspection.warnings[0]
    assert_is_table(inspect(workbook, table="barn").frame, 2 * TABLE)


def test_a_house_folder_is_one_table_named_by_its_labels(write):
    folder = write(["1 aggregate", "2 lamp", "10 lamp"], "house_1/labels.dat").parent
    for number, delay in ((1, 0), (2, 1), (10, 3)):
        rows = [f"{1_400_000_040 + 6 * n + delay} {number * n}" for n in range(20)]
        write(rows, f"house_1/channel_{number}.dat")
    write(["1400000040 1"], "house_1/channel_2_button_press.dat")
    frame = read(folder, kinds="level")
    assert list(frame) == ["aggregate", "lamp_2", "lamp_10"]
    np.testing.assert_array_equal(frame, np.outer(range(20), [1, 2, 10]))
    assert list(read(folder / "channel_1.dat")) == ["aggregate"]
    assert list(read(folder, channels=["lamp*"])) == ["lamp_2", "lamp_10"]


def test_the_text_of_the_uci_household(look):
    rows = ["16/12/2006;17:24:00;4.216;0.418", "16/12/2006;17:25:00;?;", "16/12/2006;17:26:00;5.374;0.498"]
    frame = look(["Date;Time;Global_active_power;Global_reactive_power", *rows]).frame
    np.testing.assert_array_equal(frame, [[4.216, 0.418], [np.nan, np.nan], [5.374, 0.498]])


NAMES = pickle.dumps([("power", "active"), ("voltage", None)], protocol=0)
PYTHON_2_NAMES = b"(lp1\n(S'power'\np2\nS'active'\np3\ntp4\na(S'voltage'\np5\nS''\ntp6\na."


def write_nilmtk(path, names=NAMES, *, unit="ns", buildings=(1,), metadata=b"N.", **compression):
    records = np.zeros(len(TABLE), [("index", "i8"), ("values_block_0", "f4", 2)])
    records["index"], records["values_block_0"] = INDEX.as_unit(unit).asi8, TABLE
    with h5py.File(path, "w") as file:
        file.attrs["metadata"] = np.bytes_(metadata)
        for building in buildings:
            table = file.create_dataset(f"building{building}/elec/meter1/table", data=records, **compression)
            table.attrs["values_block_0_kind"] = np.bytes_(names)
            table.attrs["index_kind"] = np.bytes_("datetime64" if unit == "ns" else f"datetime64[{unit}]")
            file.create_dataset(f"building{building}/elec/cache/meter1/table", data=records)
    return path


@pytest.mark.parametrize("writer", [{"names": PYTHON_2_NAMES}, {"unit": "us", **hdf5plugin.Blosc()}])
def test_nilmtk_from_old_and_new_writers(tmp_path, writer):
    frame = read(write_nilmtk(tmp_path / "a.h5", **writer))
    assert list(frame) == ["meter1_power_active", "meter1_voltage"]
    assert_is_table(frame, TABLE.tz_localize("UTC"))


def test_nilmtk_gives_its_zone_and_asks_for_a_building(tmp_path):
    metadata = pickle.dumps({"name": "X", "timezone": "Europe/London"}, protocol=0)
    path = write_nilmtk(tmp_path / "a.h5", buildings=(1, 2), metadata=metadata)
    with pytest.raises(InputError, match="--table"):
        read(path)
    assert read(path, table="building2").index[0].isoformat() == "2024-05-14T00:00:00+01:00"


def test_nilmtk_runs_no_code_from_the_file(tmp_path):
    class MakesFolder:
        def __reduce__(self):
            return os.mkdir, (str(tmp_path / "ran"),)

    payload = pickle.dumps(MakesFolder(), protocol=0)
    assert len(read(write_nilmtk(tmp_path / "a.h5", metadata=payload))) == len(TABLE)
    with pytest.raises(InputError, match="not plain text"):
        read(write_nilmtk(tmp_path / "b.h5", payload))
    assert not (tmp_path / "ran").exists()


@pytest.mark.parametrize("module", ["h5py", "hdf5plugin"])
def test_a_missing_extra_is_named(tmp_path, monkeypatch, module):
    path = write_nilmtk(tmp_path / "a.h5")
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(InputError, match=r"npil-jax\[hdf5\]"):
        read(path)
