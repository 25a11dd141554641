"""Whatever the file holds, reading gives a table or one clear line."""

import gzip
import io
import subprocess
import sys
import tracemalloc

import numpy as np
import pandas as pd
import pytest
from hypothesis import HealthCheck, example, given, settings
from hypothesis import strategies as st

from npil_jax import read
from npil_jax.errors import InputError
from npil_jax.io.reader import inspect
from npil_jax.meters import grid

fuzz = settings(max_examples=150, deadline=None, derandomize=True, suppress_health_check=list(HealthCheck))
TIMES = pd.date_range("2024-10-26 20:00", periods=30, freq="30min")
GOOD = "time,power\n" + "".join(f"{t},{n % 7}.5\n" for n, t in enumerate(TIMES))
SEEDS = [
    GOOD,
    "Title\nDate;Time;Register;kWh;Unit\n"
    + "".join(f'{t:%d.%m.%Y;%H:%M};{r};"0,{t.hour}";kWh\n' for t in TIMES for r in "AB"),
    "".join(f"{1_400_000_000 + 6 * n + n % 2}.5 {n} 230\n" for n in range(30)),
    "entity_id,state,last_changed\n" + "".join(f"s.e,{n},{t.isoformat()}Z\n" for n, t in enumerate(TIMES)),
    "Date,Hour,kWh\n" + "".join(f"2024-10-{26 + n // 24},{n % 24 + 1},{n % 5}\n" for n in range(49)),
    "Day,"
    + ",".join(f"{h}:00" for h in range(24))
    + "".join(f"\n2024-10-2{d}" + ",1" * 24 for d in range(4)),
    f"Import\n{GOOD}\nExport\n{GOOD.replace('.5', '.25')}",
    "kWh,,kW,\ntime,a,time,b\n" + "".join(f"{t},1,{t + pd.Timedelta('1h')},{t.hour}\n" for t in TIMES),
    "Time;W\n" + "".join(f"{t:%d.%m.%Y}\n" * (n % 8 == 0) + f"{t:%H:%M};{n}\n" for n, t in enumerate(TIMES)),
    "id,unit," + ",".join(map(str, TIMES)) + "".join(f"\n{name},kWh" + ",0.5" * 30 for name in "ab"),
    "from,to,kWh,status\n"
    + "".join(f"{t},{t + pd.Timedelta('30min')},{t.hour},{'AAEN'[n % 4]}\n" for n, t in enumerate(TIMES))
    + f"{TIMES[0]},{TIMES[-1]},99,A\n",
]
TOKENS = [
    *("time", "date", "hour", "year", "month", "day", "kWh", "id", "unit", "", " ", '"', "?", "nan", "#"),
    *("2024-03-31 02:30", "2024-10-27T02:30:00+02:00", "2024-10-27 02:30", "1970-01-01", "9999-12-31 23:59"),
    *("0001-01-01 00:00", "03/04/2024", "13/04/24", "04/13/2024 1:00 PM", "24:00", "00:15", "20240101"),
    *("1700000000", "1700000001000", "45000.5", "0", "1", "25", "1,234", "1.234,5", "1e308", "-inf", "5 kW"),
    *(
        "\u0661\u0662",
        "\xb2",
        "\0",
        "\n",
        "\r",
        ",",
        ";",
        "\t",
        "\ntime,kWh\n",
        "estimated",
        "status",
        "\n\n",
    ),
]
OPTIONS = st.fixed_dictionaries(
    {},
    optional={
        "tz": st.just("Europe/Berlin"),
        "cadence": st.sampled_from(["1h", "1d"]),
        "kinds": st.sampled_from(["energy", "register"]),
        "dayfirst": st.booleans(),
        "duplicates": st.sampled_from(["sum", "last"]),
    },
)


@pytest.fixture
def survives(look, monkeypatch):
    monkeypatch.setattr(grid, "MAX_CELLS", 100_000)

    def survives(content, **options):
        try:
            inspection = look(content, **options)
        except InputError as error:
            assert "\n" not in str(error)
            return
        assert inspection.frame.index.is_monotonic_increasing and inspection.frame.index.is_unique
        assert inspection.frame.columns.is_unique
        assert all(dtype.kind == "f" for dtype in inspection.frame.dtypes)
        assert "Cadence" in str(inspection)

    return survives


@settings(fuzz, max_examples=220)
@given(
    seed=st.sampled_from(SEEDS),
    edits=st.lists(st.tuples(st.integers(0, 2000), st.integers(0, 30), st.sampled_from(TOKENS)), max_size=5),
    options=OPTIONS,
)
def test_damaged_tables(survives, seed, edits, options):
    for at, length, token in edits:
        seed = seed[: at % len(seed)] + token + seed[at % len(seed) + length :]
    survives(seed, **options)


@fuzz
@given(
    header=st.lists(st.sampled_from(TOKENS[:15]), max_size=4),
    columns=st.lists(st.lists(st.sampled_from(TOKENS[9:]), min_size=1, max_size=4), min_size=1, max_size=4),
    rows=st.integers(1, 12),
    delimiter=st.sampled_from(",;\t "),
    options=OPTIONS,
)
@example(
    header=["time"] * 2,
    columns=[["04/13/2024 1:00 PM", "2024-10-27T02:30"]],
    rows=2,
    delimiter="\t",
    options={},
)
def test_tables_of_odd_cells(survives, header, columns, rows, delimiter, options):
    cells = [[column[row % len(column)] for column in columns] for row in range(rows)]
    survives([delimiter.join(row) for row in [header, *cells]], **options)


@fuzz
@given(
    start=st.sampled_from([b"", b"\xff\xfe", b"\x1f\x8b", b"PK\3\4", b"PAR1", b"\x89HDF\r\n\x1a\n", b"BZh"]),
    rest=st.binary(max_size=200),
)
def test_arbitrary_bytes(survives, start, rest):
    survives(start + rest)


def packed(writer):
    getattr(pd.read_csv(io.StringIO(GOOD)), writer)(buffer := io.BytesIO(), index=False)
    return buffer.getvalue()


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("", "empty"),
        ("\n \n", "empty"),
        ("time,power\n", "no rows"),
        (bytes(range(256)) * 8, "binary"),
        (bytes(500), "binary"),
        ("<!DOCTYPE html><p>Please log in", "HTML"),
        (GOOD[:-12], "cut short"),
        (gzip.compress(GOOD.encode())[:-30], "cut short"),
        (packed("to_parquet")[:-30], "cut short"),
        (packed("to_excel")[:-30], "cut short"),
        ("power,voltage\n1,230\n2,231\n", "No column holds dates"),
        ("time,state\n2024-01-01 00:00,on\n2024-01-01 00:01,off\n", "No column holds numeric"),
        ("time,power\n2024-01-01 00:00,?\n2024-01-01 00:01,?\n", "No column holds numeric"),
        ("time,power\n2024-01-01 00:00,1\n", "only one time"),
        ("month,kWh\n" + "".join(f"2024-{month:02}-01,9{month % 2}\n" for month in range(1, 13)), "a month"),
        ("time,p\n2024-01-01 00:00,1,5\n2024-01-01 00:01,2,25\n", "2 names but rows have 3 cells"),
        ("time,p\n2024-01-01 00:00,900 W\n2024-01-01 00:01,1.1 kWh\n", "mixes 'W', 'kWh'"),
    ],
    ids=lambda value: value if isinstance(value, str) and len(value) < 25 else "",
)
def test_the_error_names_the_file_and_the_cause(look, content, cause):
    with pytest.raises(InputError, match=rf"meter\.csv: .*{cause}"):
        look(content)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"tz": "Mars/Olympus"}, "--tz"),
        ({"cadence": "15"}, "cadence"),
        ({"kinds": "power"}, "--kinds"),
        ({"channels": ["gas"]}, "no channel 'gas'; there are 'power'"),
        ({"time_column": "power"}, "holds no times"),
        ({"start": "03/04/2024"}, "--start"),
        ({"start": "2030-01-01"}, "no readings in the period"),
        ({"decimal": ";"}, "--decimal"),
        ({"dayfirst": "no"}, "--dayfirst"),
        ({"encoding": "rot13"}, "--encoding"),
        ({"table": "Sheet1"}, "--table"),
        ({"duplicates": "max"}, "--duplicates"),
        ({"blanks": None}, "--blanks"),
    ],
)
def test_a_bad_option_is_named(look, options, cause):
    with pytest.raises(InputError, match=cause):
        look(GOOD, **options)


def test_a_wrong_path(tmp_path):
    with pytest.raises(InputError, match="no such file"):
        read(tmp_path / "absent.csv")
    with pytest.raises(InputError, match="folder"):
        read(tmp_path)


@pytest.mark.parametrize("strays", [[0], [4_070_908_800], [0, 4_070_908_800], range(40)])
def test_stray_stamps_are_left_out_and_reported(write, strays):
    seconds = np.concatenate([strays, 1_700_000_000 + np.arange(200)])
    path = write(["time,power", *(f"{t},1" for t in pd.to_datetime(seconds, unit="s"))])
    with pytest.warns(UserWarning, match=rf"Left out {len(strays)} row"):
        assert read(path).shape == (200, 1)


def test_a_long_outage_is_no_stray(look):
    hours = [*range(100), *range(9000, 9100)]
    assert look(["time,p", *(f"{1_700_000_000 + 3600 * h},1" for h in hours)]).frame["p"].count() == 200


def test_a_grid_past_the_limit_is_refused_before_it_is_allocated(write):
    seconds = [start + n for start in (1_100_000_000, 1_700_000_000) for n in range(50)]
    path = write(["time,power", *(f"{t},1" for t in seconds)])
    tracemalloc.start()
    with pytest.raises(InputError, match="limit of 300,000,000"):
        inspect(path)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 50e6


@pytest.mark.parametrize("pack", [bytes, gzip.compress])
def test_a_file_past_the_limit_is_refused_by_its_size_and_a_period_of_it_is_not(look, monkeypatch, pack):
    monkeypatch.setattr(grid, "MAX_CELLS", 200)
    content = pack(("time,power\n" + "".join(f"{1_700_000_000 + 3600 * n},1\n" for n in range(999))).encode())
    with pytest.raises(InputError, match=r"1,000 rows x 1 channel.*--start"):
        look(content)
    assert len(look(content, start="2023-12-01", end="2023-12-03").frame) == 48


def test_reading_does_not_import_jax(write):
    code = "import sys, npil_jax.datasets.loaders; npil_jax.read(sys.argv[1]); sys.exit('jax' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code, write(GOOD)]).returncode == 0
