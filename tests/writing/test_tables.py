"""Our own layout reads back to the table that was written, in every format."""

import json
import signal
import subprocess
import sys
from datetime import datetime
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pyarrow.parquet
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

import npil_jax
from npil_jax import InputError
from npil_jax.writing.formats import TABLE_FORMATS
from npil_jax.writing.tables import workbook

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
NAMES = ["power", "Zähler, W", "=1+1", "+A", "007", "1-2", 'the "main"; V', "a<b & c", "電力", "@home"]


def readings(names=("power", "voltage"), rows=96, seed=0, **times):
    index = pd.date_range(periods=rows, name="timestamp", **({"start": "2024-05-01", "freq": "1h"} | times))
    frame = pd.DataFrame(
        np.random.default_rng(seed).uniform(100, 900, (rows, len(names))), index, list(names)
    )
    frame.iloc[10:14] = np.nan
    return frame


def recover(frame, **options):
    return npil_jax.recover(frame, method="linear", **options)


@st.composite
def tables(draw):
    """Any names, sizes of numbers and gaps, on grids that cross the changes of the clock."""
    frame = readings(
        draw(st.lists(st.sampled_from(NAMES), min_size=1, max_size=3, unique=True)),
        seed=draw(st.integers(0, 99)),
        start=draw(st.sampled_from(["2024-03-30 12:00", "2024-10-26 18:00", "2023-12-31 23:00"])),
        freq=draw(st.sampled_from(["1s", "15min", "1h", "1D"])),
        tz=draw(st.sampled_from([None, "UTC", "Europe/Berlin", "America/St_Johns"])),
    )
    for start in draw(st.lists(st.integers(0, 95), max_size=3)):
        frame.iloc[start : start + draw(st.integers(1, 8)), 0] = np.nan
    return frame * 10.0 ** draw(st.integers(-9, 9)) * draw(st.sampled_from([1, -1]))


@pytest.mark.parametrize("suffix", TABLE_FORMATS)
@settings(max_examples=15, suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(frame=tables(), intervals=st.booleans(), leaves_gaps=st.booleans())
def test_a_written_file_reads_back_to_the_same_table(suffix, frame, intervals, leaves_gaps):
    result = recover(frame, max_gap=4 * (frame.index[1] - frame.index[0]) if leaves_gaps else None)
    npil_jax.write(result, f"out.{suffix}", intervals=intervals, overwrite=True)
    # Offsets fix the instants, but a grid of local days needs the zone's name too.
    zone = frame.index.tz if frame.index.freqstr == "D" else None
    again = npil_jax.read(f"out.{suffix}", blanks="gaps", tz=zone)
    assert list(again) == list(frame) and list(again.index) == list(frame.index)
    np.testing.assert_array_equal(again, result.frame)
    # Nothing that was estimated may pass for a reading the second time.
    np.testing.assert_array_equal(recover(again).estimated, result.estimated | result.frame.isna())


def test_text_stays_text_in_a_workbook_and_times_are_dates():
    names = [*NAMES, " two\nlines ", "2024-01-02", "TRUE", "1e5"]
    frame = readings(names, start="2024-10-26", tz="Europe/Berlin")
    result = recover(frame, max_gap="1h")
    npil_jax.write(result, "out.xlsx")
    headings, *rows = openpyxl.load_workbook("out.xlsx").active.rows
    assert [cell.value for cell in headings[: 2 + len(names)]] == ["timestamp", "utc_offset", *names]
    assert {(cell.data_type, cell.number_format) for cell in headings} == {("s", "@")}
    twice = [(row[0].value, row[1].value) for row in rows[26:28]]
    assert twice == [(datetime(2024, 10, 27, 2), "+02:00"), (datetime(2024, 10, 27, 2), "+01:00")]
    assert [row[2].value for row in rows] == [None if np.isnan(each) else each for each in frame["power"]]
    assert {row[-1].value for row in rows} == {False}


def test_a_workbook_holds_names_that_xml_cannot():
    from python_calamine import CalamineWorkbook

    names = ["bell\x07", "_x0041_", "return\r"]
    npil_jax.write(recover(readings(names)), "out.xlsx")
    assert openpyxl.load_workbook("out.xlsx").active.max_row == 97
    assert CalamineWorkbook.from_path("out.xlsx").get_sheet_by_index(0).to_python()[0][1:4] == names


@pytest.mark.parametrize("times", [{"freq": "1ms", "tz": "UTC"}, {"start": "1899-12-01", "freq": "1D"}])
def test_times_that_excel_would_mangle_are_text(times):
    frame = readings(**times)
    npil_jax.write(recover(frame), "out.xlsx")
    cells = [row[0].value for row in openpyxl.load_workbook("out.xlsx").active.rows][1:]
    assert list(map(pd.Timestamp, cells)) == list(frame.index) and isinstance(cells[0], str)


def test_a_workbook_is_whole_across_blocks_and_beyond_column_z(monkeypatch):
    monkeypatch.setattr(workbook, "_BLOCK_CELLS", 700)
    result = recover(readings([f"home {number}" for number in range(30)]))
    npil_jax.write(result, "out.xlsx")
    table = pd.read_excel("out.xlsx", index_col=0, engine="openpyxl")
    np.testing.assert_array_equal(table, np.hstack([result.frame, result.estimated]))


def test_too_much_for_excel_is_refused_before_fitting(npil, refused, monkeypatch):
    readings().to_csv("in.csv")
    monkeypatch.setattr(workbook, "MAX_ROWS", 96)
    assert "95 rows, and this table has 96" in refused("in.csv -o out.xlsx")
    npil("in.csv -o out.xlsx --totals 1D")
    monkeypatch.setattr(workbook, "MAX_ROWS", 97)
    monkeypatch.setattr(workbook, "MAX_COLUMNS", 9)
    npil("in.csv -o out.xlsx")
    assert "9 columns" in refused("in.csv -o wide.xlsx --intervals")


def test_a_folder_becomes_csv_unless_another_format_is_asked_for(npil):
    Path("in").mkdir()
    readings().to_excel("in/a.xlsx")
    readings().to_csv("in/b.tsv", sep="\t")
    for flags, suffix in {"": "csv", "--format xlsx": "xlsx", "--format tsv": "tsv"}.items():
        npil(f"in -o {suffix} {flags}")
        assert sorted(path.name for path in Path(suffix).glob("[ab]*")) == [f"a.{suffix}", f"b.{suffix}"]
        np.testing.assert_allclose(npil_jax.read(f"{suffix}/b.{suffix}"), readings().interpolate())


@pytest.mark.parametrize("suffix", TABLE_FORMATS)
@pytest.mark.parametrize(
    ("flags", "options"),
    [("--intervals --draw", {"intervals": True, "draw": True}), ("--totals 1D", {"totals": "1D"})],
)
def test_python_writes_the_bytes_that_the_command_does(npil, suffix, flags, options):
    readings().to_csv("in.csv")
    npil(f"in.csv -o command.{suffix} --seed 4 {flags}")
    npil_jax.write(recover(npil_jax.read("in.csv"), seed=4), f"new/python.{suffix}", **options)
    assert Path(f"new/python.{suffix}").read_bytes() == Path(f"command.{suffix}").read_bytes()


@pytest.mark.parametrize(
    ("labels", "names"),
    [([1, 0], ["1", "0"]), (["a", "a"], ["a", "a_2"]), ([("m", "p"), ("m", "v")], ["m p", "m v"])],
)
def test_any_labels_become_names_that_keep_their_flags_and_kinds(labels, names):
    frame = readings().set_axis(pd.Index(labels), axis=1)
    npil_jax.write(recover(frame, kinds="energy"), "out.parquet")
    assert list(pd.read_parquet("out.parquet")) == ["timestamp", *names, *(f"{n}_estimated" for n in names)]
    assert npil_jax.read("out.parquet").attrs["kinds"] == dict.fromkeys(names, "energy")


def test_a_series_is_written_like_a_table():
    npil_jax.write(recover(readings()["power"]), "series.csv", totals="1D")
    npil_jax.write(recover(readings()[["power"]]), "table.csv", totals="1D")
    assert Path("series.csv").read_text() == Path("table.csv").read_text()


@pytest.mark.parametrize(("totals", "stamps"), [(None, "end"), ("1D", "start")])
def test_parquet_says_which_end_of_its_interval_a_time_is(totals, stamps):
    frame = readings()
    npil_jax.write(recover(frame, stamps="end"), "out.parquet", totals=totals)
    assert json.loads(pyarrow.parquet.read_schema("out.parquet").metadata[b"npil_jax"])["stamps"] == stamps
    assert totals or list(pd.read_parquet("out.parquet")["timestamp"]) == list(frame.index)


def test_python_replaces_a_file_only_when_told_to_and_never_a_source():
    readings().to_csv("in.csv")
    Path("link.csv").symlink_to("in.csv")
    before, result = Path("in.csv").read_bytes(), recover(readings())
    for path in ("in.csv", "new/../in.csv"):
        with pytest.raises(InputError, match="overwrite=True"):
            npil_jax.write(result, path)
    for source in ("in.csv", [Path("other.csv"), Path("in.csv")]):
        with pytest.raises(InputError, match="overwrite the input"):
            npil_jax.write(result, "link.csv", source=source, overwrite=True)
    assert Path("in.csv").read_bytes() == before


@pytest.mark.parametrize(
    ("path", "options", "cause"),
    [
        ("out.ods", {}, "names no format"),
        ("out.csv", {"format": "excel"}, "is no format"),
        ("out.csv", {"format": "xlsx"}, "contradicts"),
        ("out.xlsx", {"format": "home-assistant"}, ".csv or .tsv"),
        ("out.csv", {"format": "same"}, "source"),
        ("out.csv", {"format": "same", "source": "absent.csv"}, "no such file"),
        ("out.csv", {"format": "same", "intervals": True}, "no place"),
        ("out.csv", {"format": "home-assistant", "totals": "1D"}, "no place"),
        ("out.csv", {"draw": 3}, "True or False"),
        ("out.csv", {"draw": True, "totals": "1D"}, "cannot go with"),
        ("out.csv", {"totals": "daily"}, "A period is"),
        ("out.csv", {"statistic_id": "sensor.a"}, "only for"),
        (None, {}, "name of a file"),
    ],
)
def test_a_bad_request_names_its_cause_and_writes_nothing(path, options, cause):
    with pytest.raises(InputError, match=cause):
        npil_jax.write(recover(readings()), path, **options)
    assert not list(Path().iterdir())


def test_a_table_is_not_taken_for_a_recovery():
    with pytest.raises(InputError, match="what recover returns, not a DataFrame"):
        npil_jax.write(readings(), "out.csv")


@pytest.mark.skipif(sys.platform != "linux", reason="Elsewhere a hidden draft is left")
def test_a_killed_run_leaves_the_earlier_workbook_and_nothing_else():
    readings().to_csv("in.csv")
    Path("out.xlsx").write_text("an earlier result")
    program = """
import os, npil_jax
from npil_jax.writing.tables import workbook
workbook._rows = lambda *_: os.kill(os.getpid(), 9)
npil_jax.write(npil_jax.recover(npil_jax.read("in.csv"), method="linear"), "out.xlsx", overwrite=True)
"""
    root = str(Path(npil_jax.__file__).parents[1])
    ended = subprocess.run([sys.executable, "-c", f"import sys; sys.path.insert(0, {root!r}){program}"])
    assert ended.returncode == -signal.SIGKILL and Path("out.xlsx").read_text() == "an earlier result"
    assert sorted(path.name for path in Path().iterdir()) == ["in.csv", "out.xlsx"]
