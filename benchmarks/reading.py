"""Time and memory of `read` beside pandas, for fleets, and for part of a mains.dat. All data is synthetic.

    python benchmarks/reading.py [--days 28] [--meters 2000] [--mains-days 1460] [--folder DIR]

Every measurement is a fresh process, timed after its imports. The files take up to 4 GB, one at a time.
"""

import argparse
import io
import json
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv
from memory import peak_bytes

from npil_jax import read
from npil_jax.datasets.loaders import load_ukdale

START = 1_362_096_000  # 2013-03-01 UTC
SPELLINGS = (
    "ISO",
    "ISO with offset",
    "ISO, NULL cells",
    "day first",
    "day first, decimal comma",
    "Unix seconds",
)


class Cost(NamedTuple):
    seconds: float
    cpu_seconds: float
    peak_gb: float


def write(path: Path, spelling: str, days: int) -> int:
    """Write three channels at 1 Hz with 2% of the rows absent, and return the number of rows."""
    rng, rows = np.random.default_rng(0), 0
    options = pyarrow.csv.WriteOptions(
        include_header=False, delimiter=" " if spelling == "mains" else ",", quoting_style="none"
    )
    marks = bytes.maketrans(b",.", b";,") if "comma" in spelling else None
    with path.open("wb") as file:
        file.write(
            b""
            if spelling == "mains"
            else b"timestamp,active_power,apparent_power,voltage\n".translate(marks)
        )
        for day in range(days):
            seconds = START + 86_400 * day + np.flatnonzero(rng.random(86_400) > 0.02)
            power = rng.gamma(2, 200, len(seconds))
            values = [(100 * x).round() / 100 for x in (power, 1.1 * power, rng.normal(240, 2, len(seconds)))]
            if "NULL" in spelling:
                values[2] = pc.if_else(
                    rng.random(len(seconds)) < 0.01, "NULL", pa.array(values[2]).cast("str")
                )
            table = pa.table([_spell(seconds, spelling), *values], list("tpsv"))
            pyarrow.csv.write_csv(table, text := io.BytesIO(), options)
            file.write(text.getvalue().translate(marks))
            rows += len(seconds)
    return rows


def _spell(seconds: np.ndarray, spelling: str) -> pa.Array:
    if spelling == "Unix seconds":
        return pa.array(seconds)
    if spelling == "mains":  # A logger that drifts against the clock, so that bins collide and stay empty.
        return pa.array((10 * seconds + seconds // 50 % 10) / 10)
    text = pa.array(seconds, pa.timestamp("s")).cast(pa.string())
    if "day first" in spelling:
        return pc.replace_substring_regex(text, r"^(\d+)-(\d+)-(\d+)", r"\3/\2/\1")
    return pc.binary_join_element_wise(text, "+01:00", "") if "offset" in spelling else text


def with_pandas(path: str, spelling: str) -> pd.DataFrame:
    """The peer, which is told the spelling and builds no grid."""
    hints = {"Unix seconds": {"unit": "s"}, "day first": {"format": "%d/%m/%Y %H:%M:%S"}}
    frame = pd.read_csv(path, sep=";", decimal=",") if "comma" in spelling else pd.read_csv(path)
    frame["timestamp"] = pd.to_datetime(
        frame["timestamp"], **hints.get(spelling.split(",")[0], {"format": "ISO8601"})
    )
    return frame


JOBS = {
    "pandas": with_pandas,
    "read": lambda path, _: read(path),
    "ukdale": lambda path, first_day: load_ukdale(path, first_day=first_day or None),
}


def run_job(job: str, path: str, argument: str) -> None:
    wall, cpu = time.perf_counter(), time.process_time()
    JOBS[job](path, argument)
    peak = peak_bytes()
    print(json.dumps([time.perf_counter() - wall, time.process_time() - cpu, peak / 1e9]))


def measure(job: str, path: Path, argument: str = "", repeats: int = 1) -> Cost:
    command = [sys.executable, __file__, "--job", job, str(path), argument]
    return min(Cost(*json.loads(subprocess.check_output(command))) for _ in range(repeats))


def compare_with_pandas(path: Path, days: int) -> None:
    print("| spelling | days | rows | pandas, s | `read`, s | ratio | CPU ratio | pandas, GB | `read`, GB |")
    print("|---|--:|--:|--:|--:|--:|--:|--:|--:|")
    for spelling, length in [*((spelling, days) for spelling in SPELLINGS), ("ISO", 10 * days)]:
        rows = write(path, spelling, length)
        peer, ours = (measure(job, path, spelling, repeats=2) for job in ("pandas", "read"))
        print(
            f"| {spelling} | {length} | {rows:,} | {peer.seconds:.2f} | {ours.seconds:.2f} "
            f"| {ours.seconds / peer.seconds:.2f} | {ours.cpu_seconds / peer.cpu_seconds:.2f} "
            f"| {peer.peak_gb:.2f} | {ours.peak_gb:.2f} |",
            flush=True,
        )


def grow_fleet(path: Path, meters: int) -> None:
    """Time two weeks of hourly readings in a wide and a long table, for a quarter of the meters and all."""
    print("\n| table | meters | CPU s | CPU ms a meter |")
    print("|---|--:|--:|--:|")
    rng, hours = np.random.default_rng(0), pd.date_range("2024-04-01", periods=14 * 24, freq="h", name="time")
    for count in (meters // 4, meters):
        use = rng.gamma(3, 0.1, (len(hours), count)).round(3)
        use[rng.random(use.shape) < 0.02] = np.nan
        wide = pd.DataFrame(use, hours, pd.Index([f"home {at} kWh" for at in range(count)], name="meter"))
        for shape, table in (("wide", wide), ("long", wide.stack().rename("value"))):
            table.to_csv(path)
            seconds = measure("read", path).cpu_seconds
            print(f"| {shape} | {count:,} | {seconds:.2f} | {1000 * seconds / count:.2f} |", flush=True)


def take_days_from_mains(path: Path, days: int) -> None:
    rows = write(path, "mains", days)
    print(
        f"\n| 28 days of a mains.dat of {rows:,} rows ({path.stat().st_size / 1e9:.1f} GB) | s | CPU s | GB |"
    )
    print("|---|--:|--:|--:|")
    for title, first_day in (("best covered days", ""), ("first day given", "2013-03-02")):
        cost = measure("ukdale", path, first_day)
        print(f"| {title} | {cost.seconds:.0f} | {cost.cpu_seconds:.0f} | {cost.peak_gb:.2f} |", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--days", type=int, default=28, help="length of the CSV files; 0 skips them")
    parser.add_argument("--meters", type=int, default=2000, help="size of the fleet; 0 skips it")
    parser.add_argument("--mains-days", type=int, default=1460, help="length of mains.dat; 0 skips it")
    parser.add_argument("--folder", help="where to put the temporary files")
    parser.add_argument("--job", nargs=3, help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if arguments.job:
        run_job(*arguments.job)
        return
    with tempfile.TemporaryDirectory(dir=arguments.folder) as folder:
        path = Path(folder) / "mains.dat"
        if arguments.days:
            compare_with_pandas(path.with_name("meter.csv"), arguments.days)
            path.with_name("meter.csv").unlink()
        if arguments.meters:
            grow_fleet(path.with_name("fleet.csv"), arguments.meters)
        if arguments.mains_days:
            take_days_from_mains(path, arguments.mains_days)


if __name__ == "__main__":
    main()
