import csv
import json
import sys
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow.parquet
import pytest

import npil_jax
from npil_jax.io.reader import inspect
from npil_jax.writing.tables import columns

FORMATS = ["csv", "csv.gz", "tsv", "xlsx", "parquet"]


def load(path):
    if path.endswith("parquet"):
        return pd.read_parquet(path)
    if path.endswith("xlsx"):
        return pd.read_excel(path, engine="openpyxl")
    read = partial(pd.read_csv, path, sep="\t" if path.endswith("tsv") else ",")
    # Python's own float() is exact, which pandas' parser need not be.
    numbers = read().select_dtypes("number")
    return read(converters=dict.fromkeys(numbers, lambda cell: float(cell or "nan")))


def header(path):
    return next(csv.reader(Path(path).read_text("utf-8-sig").splitlines()))


@pytest.mark.parametrize("suffix", FORMATS)
def test_the_file_holds_what_the_library_returns(npil, meter, monkeypatch, suffix):
    monkeypatch.setattr(columns, "BLOCK_ROWS", 100)
    frame = meter("in.csv")
    run = npil(f"recover in.csv -o out.{suffix} --intervals --coverage 0.8 --seed 3")
    table, expected = load(f"out.{suffix}"), npil_jax.recover(frame, method="linear", coverage=0.8, seed=3)
    assert list(table) == [
        *("timestamp", "power", "voltage", "power_estimated", "voltage_estimated"),
        *("power_lower", "power_upper", "voltage_lower", "voltage_upper"),
    ]
    assert list(pd.to_datetime(table["timestamp"])) == list(frame.index)
    for name in frame:
        assert table[f"{name}_estimated"].tolist() == frame[name].isna().tolist()
        assert table[name].tolist() == expected.frame[name].tolist()
        assert table[f"{name}_lower"].tolist() == expected.lower[name].tolist()
        assert table[f"{name}_upper"].tolist() == expected.upper[name].tolist()
        np.testing.assert_allclose(table[name], frame[name].interpolate())
    assert run.status == 0 and run.out.strip() == expected.summary()
    assert "%" not in run.err and "\r" not in run.err


def test_a_terminal_is_shown_the_progress(npil, meter, monkeypatch):
    meter("in.csv")
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    assert "100%" in npil("recover in.csv -o out.csv").err


def test_the_default_method_fills_a_file(npil, meter):
    frame = meter("in.csv")
    assert "'auto'" in npil("recover in.csv -o out.csv --method auto").out
    table = load("out.csv")
    assert list(table) == ["timestamp", "power", "voltage", "power_estimated", "voltage_estimated"]
    assert table["power"].between(0, 1100).all()
    assert table["power"][~table["power_estimated"]].tolist() == frame["power"].dropna().tolist()


@pytest.mark.parametrize("suffix", ["csv", "tsv", "parquet"])
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_measured_readings_keep_every_bit(npil, meter, suffix, dtype):
    rng = np.random.default_rng(0)
    frame = (meter() * 10.0 ** rng.integers(-12, 12, (288, 2)) * rng.choice([-1, 1], (288, 2))).astype(dtype)
    frame.iloc[:2, 0] = np.array([0.0, -0.0], dtype)
    frame.to_parquet("in.parquet")
    assert npil(f"recover in.parquet -o out.{suffix}").status == 0
    table, measured = load(f"out.{suffix}")[list(frame)], frame.notna().to_numpy()
    assert table.to_numpy(dtype)[measured].tobytes() == frame.to_numpy()[measured].tobytes()
    assert suffix != "parquet" or (table.dtypes == dtype).all()


@pytest.mark.parametrize(
    "times",
    [
        {"start": "2024-10-26", "tz": "Europe/London"},
        {"start": "2024-03-09", "tz": "America/St_Johns"},
        {"tz": "UTC"},
        {"start": "2024-05-01 00:00:00.500", "freq": "1s"},
        {"freq": "250ms", "tz": "Asia/Kolkata"},
        {"freq": "1D", "tz": "Europe/Paris"},
    ],
)
def test_times_are_written_as_iso_with_their_offsets(npil, meter, times):
    frame = meter(**times)
    frame.to_parquet("in.parquet")
    assert npil("recover in.parquet -o out.csv").status == 0
    decimals = "milliseconds" if frame.index.microsecond.any() else "seconds"
    assert load("out.csv")["timestamp"].tolist() == [time.isoformat(" ", decimals) for time in frame.index]


@pytest.mark.parametrize("suffix", FORMATS)
def test_an_output_can_be_read_again(npil, meter, suffix):
    frame = meter(
        "in.csv", names=["Zähler, W", "+A", 'the "main"; V'], start="2024-10-26", tz="Europe/London"
    )
    assert npil(f"recover in.csv -o out.{suffix} --intervals --max-gap 1h").status == 0
    again = npil_jax.read(f"out.{suffix}")
    frame.iloc[200, 0] = (frame.iloc[199, 0] + frame.iloc[201, 0]) / 2
    assert list(again) == list(frame) and list(again.index) == list(frame.index)
    np.testing.assert_allclose(again, frame, rtol=1e-12)


def test_what_is_not_filled_is_empty_and_not_flagged(npil, meter):
    meter().assign(dead=np.nan).to_csv("in.csv")
    run = npil("recover in.csv -o out.csv --max-gap 1h --quiet")
    assert run.out == "" and "Recovering" not in run.err
    assert "warning: The channel 'dead' has no readings" in run.err and ".py" not in run.err
    assert Path("out.csv").read_text().splitlines()[101] == "2024-05-02 01:00:00,,,,false,false,false"
    assert load("out.csv")["power_estimated"].sum() == 1


def test_channels_keep_their_names_when_added_columns_want_them(npil, meter):
    frame = meter("in.csv", names=["a", "a_estimated", "a_estimated_2", "a_lower"])
    run = npil("recover in.csv -o out.csv --intervals")
    names, table = header("out.csv"), load("out.csv")
    assert names[1:6] == [*frame, "a_estimated_3"] and len(set(names)) == len(names) == 17
    assert table["a_estimated_3"].tolist() == frame["a"].isna().tolist()
    assert table["a_lower"][0] == frame["a_lower"].iloc[0] and table["a_lower_2"][0] == frame["a"].iloc[0]
    assert "'a_estimated' is written as 'a_estimated_3'" in run.err


def test_names_cannot_become_formulas_in_a_spreadsheet(npil, meter):
    names = ["=cmd|' /C calc'!A0", "+A", "-A", "@SUM(A1)", "x;=1+1", "a-b"]
    meter(names=names).to_parquet("in.parquet")
    npil("recover in.parquet -o out.csv --intervals")
    npil("recover in.parquet -o out.parquet")
    assert header("out.csv")[1:7] == ["'=cmd|' /C calc'!A0", "'+A", "'-A", "'@SUM(A1)", "x;'=1+1", "a-b"]
    assert not any(cell[0] in "=+-@" for name in header("out.csv") for cell in name.split(";"))
    assert list(load("out.parquet"))[1:7] == names


def test_parquet_says_what_it_is(npil, meter):
    meter("in.csv")
    npil("recover in.csv -o out.parquet --kinds power=energy --tz Europe/Paris")
    schema = pyarrow.parquet.read_schema("out.parquet")
    assert schema.field("timestamp").type.tz == "Europe/Paris"
    assert json.loads(schema.metadata[b"npil_jax"]) == {
        "version": 3,
        "method": "linear",
        "coverage": 0.9,
        "kinds": {"power": "energy", "voltage": "level"},
        "units": {},
        "stamps": "start",
    }


@pytest.mark.parametrize(
    ("flags", "written"),
    [
        ("-o new/deep/out.CSV", "new/deep/out.CSV"),
        ("--output=~/out.csv", "out.csv"),
        ("-o new/", "new/in.csv"),
        ("-o . --format csv.gz", "in.csv.gz"),
    ],
)
def test_where_the_output_goes(npil, meter, monkeypatch, tmp_path, flags, written):
    monkeypatch.setenv("HOME", str(tmp_path))
    meter("in.csv")
    assert npil(f"recover in.csv {flags} --report pages/in.html").status == 0
    assert len(load(written)) == 288
    assert "<h1>in.csv</h1>" in Path("pages/in.html").read_text("utf-8")


def test_parquet_output_reads_back_with_its_kinds(npil, meter):
    meter("in.csv")
    assert npil("recover in.csv -o out.parquet --kinds power=energy").status == 0
    assert inspect("out.parquet").frame.attrs["kinds"] == {"power": "energy", "voltage": "level"}
    assert inspect("out.parquet", kinds="level").frame.attrs["kinds"]["power"] == "level"


@pytest.mark.parametrize("suffix", ["csv", "parquet"])
def test_a_draw_is_the_librarys_for_that_seed(npil, meter, suffix):
    result = npil_jax.recover(meter("in.csv"), method="linear", seed=3)
    assert npil(f"recover in.csv -o out.{suffix} --draw --seed 3").status == 0
    table = load(f"out.{suffix}")
    np.testing.assert_allclose(table[["power", "voltage"]], result.sample(1, seed=3)[0])
    assert table["power_estimated"].sum() == 13


def test_totals_are_the_librarys_and_say_so(npil, meter):
    frame = meter("in.csv", start="2024-05-01 06:00")
    run = npil("recover in.csv -o out.parquet --totals 1D --kinds power=energy")
    table = load("out.parquet")
    totals = npil_jax.recover(frame, method="linear", kinds={"power": "energy"}).totals("1D")
    assert list(table["timestamp"]) == list(totals.frame.index) and "2024-05-01 00:00:00 (75.0%)" in run.err
    for suffix, part in {
        "": "frame",
        "_lower": "lower",
        "_upper": "upper",
        "_estimated_share": "estimated",
    }.items():
        np.testing.assert_allclose(table[[f"power{suffix}", f"voltage{suffix}"]], getattr(totals, part))
    assert json.loads(pyarrow.parquet.read_schema("out.parquet").metadata[b"npil_jax"])["totals"] == "1D"


@pytest.mark.parametrize(
    ("flags", "word"),
    [("--totals daily", "period"), ("--totals 5min", "15 min"), ("--totals 1D --draw", "--draw")],
)
def test_bad_totals_are_refused_before_anything_is_written(npil, meter, flags, word):
    meter("in.csv")
    assert npil(f"recover in.csv -o out.csv -q {flags}").refused(word) and not Path("out.csv").exists()
