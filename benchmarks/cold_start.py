"""`npil recover home.csv -o whole.csv` beside a script of pandas and LightGBM, each in a new process.

    python benchmarks/cold_start.py [FILE ...] [--rounds 3]

A FILE is a CSV of whole days, with the time first and blanks in the gaps. The default homes are stand-in
years, made as for recover_speed.py. The two take turns after one run that is not timed, and the median of the
wall times counts. To use one core, start it with `taskset -c 0`.
"""

import argparse
import platform
import re
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd
from recover_speed import stand_in

# Each year's step and number of channels.
YEARS = [("1h", 1), ("30min", 1), ("15min", 3), ("1min", 3)]


def write_stand_ins(folder: Path) -> Iterator[Path]:
    for cadence, channels in YEARS:
        path = folder / f"{channels} x {cadence}.csv"
        stand_in(365, cadence, 0).iloc[:, :channels].round(2).rename_axis("timestamp").to_csv(path)
        yield path


def seconds(*words: str | Path) -> float:
    start = time.perf_counter()
    done = subprocess.run([sys.executable, *words], capture_output=True, text=True)
    if done.returncode:
        sys.exit(done.stderr)
    return time.perf_counter() - start


def race(home: Path, output: Path) -> tuple[float, float]:
    ours = seconds("-m", "npil_jax", "recover", home, "-o", output)
    return ours, seconds(Path(__file__).with_name("boosted.py"), home, output)


def cpu_name() -> str:
    listing = Path("/proc/cpuinfo")
    found = re.search(r"model name\s*: (.*)", listing.read_text() if listing.exists() else "")
    return found[1] if found else platform.processor() or "An unknown CPU"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("files", nargs="*", type=Path, metavar="FILE")
    parser.add_argument("--rounds", type=int, default=3)
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        homes, output = arguments.files or list(write_stand_ins(Path(scratch))), Path(scratch, "whole.csv")
        race(homes[0], output)
        rows = {
            home.stem: np.median([race(home, output) for _ in range(arguments.rounds)], axis=0)
            for home in homes
        }
    table = pd.DataFrame(rows, ["npil, s", "LightGBM, s"]).T
    print(f"{cpu_name()}\n")
    print(table.assign(ratio=table.iloc[:, 0] / table.iloc[:, 1]).to_markdown(floatfmt=".2f"))


if __name__ == "__main__":
    main()
