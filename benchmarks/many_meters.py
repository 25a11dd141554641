"""What each further home in a folder costs, beside one home in a cold process.

    python benchmarks/many_meters.py [--homes 50]

The homes are stand-ins, all made from the shipped sample (one real home, 28 days x 3 channels at 1 min):
its days are rotated, its power is rescaled, and each home gets random gaps of its own.
"""

import argparse
import os
import re
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
import psutil
from memory import peak_bytes

import npil_jax

MINUTES_PER_DAY = 1440


class Mark(NamedTuple):
    """A process's totals at one moment."""

    seconds: float
    cpu_seconds: float
    megabytes: float  # Resident now, or at the peak for a process that has ended.


def make_home(sample: pd.DataFrame, rng: np.random.Generator) -> pd.DataFrame:
    values = np.roll(sample.to_numpy(), MINUTES_PER_DAY * rng.integers(28), axis=0)
    values[:, :2] *= rng.uniform(0.5, 2)
    for length in rng.lognormal(2, 1.5, rng.integers(10, 200)).astype(int) + 1:
        start = rng.integers(len(values))
        values[start : start + length, slice(None) if rng.random() < 0.7 else rng.integers(3)] = np.nan
    return pd.DataFrame(values.round(2), sample.index, sample.columns)


def run(source: Path, output: Path) -> list[Mark]:
    """Run the command. Return a mark after each file of a folder, and one at the end."""
    command = [sys.executable, "-m", "npil_jax", "recover", str(source), "-o", str(output)]
    started, marks, log = time.perf_counter(), [], []

    def mark(cpu_seconds: float, size: float) -> None:
        marks.append(Mark(time.perf_counter() - started, cpu_seconds, size / 1e6))

    with psutil.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.PIPE, text=True) as process:
        for line in process.stderr:
            log.append(line)
            if re.match(r"\[\d+/\d+\] .*: done", line):
                mark(sum(process.cpu_times()[:2]), process.memory_info().rss)
        _, status, usage = os.wait4(process.pid, 0)
    if status:
        sys.exit("".join(log))
    mark(usage.ru_utime + usage.ru_stime, peak_bytes(usage))
    return marks


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--homes", type=int, default=50, help="at least 2")
    count = max(2, parser.parse_args().homes)
    sample, rng = npil_jax.load_sample(), np.random.default_rng(0)
    with tempfile.TemporaryDirectory() as name:
        scratch = Path(name)
        homes, first = scratch / "homes", scratch / "homes" / "home_0000.csv"
        homes.mkdir()
        for number in range(count):
            make_home(sample, rng).to_csv(homes / f"home_{number:04}.csv")
        cold = Mark(*np.median([run(first, scratch / "one.csv")[0] for _ in range(3)], axis=0))
        *marks, whole = run(homes, scratch / "out")
        [rerun] = run(homes, scratch / "out")
        megabytes = [
            sum(path.stat().st_size for path in folder.glob("*.csv")) / count / 1e6
            for folder in (homes, scratch / "out")
        ]

    later = np.diff(np.array(marks)[:, :2], axis=0)
    rows = {
        "one home, cold process": cold[:2],
        "folder: first home": marks[0][:2],
        "folder: each later home, median": np.median(later, axis=0),
        "folder: each later home, slowest": later.max(axis=0),
        f"folder: all {count} homes": whole[:2],
        "folder: rerun, all skipped": rerun[:2],
    }
    print("| run | wall s | CPU s | wall / cold | CPU / cold |\n|---|--:|--:|--:|--:|")
    for label, (wall, cpu) in rows.items():
        print(
            f"| {label} | {wall:.1f} | {cpu:.1f} | {wall / cold.seconds:.2f} | {cpu / cold.cpu_seconds:.2f} |"
        )
    shown = sorted({1, *np.linspace(0, count, 6).astype(int).tolist()} - {0})
    print(f"\n| after home | {' | '.join(map(str, shown))} |\n|---|{'--:|' * len(shown)}")
    print(f"| resident memory, MB | {' | '.join(f'{marks[at - 1].megabytes:.0f}' for at in shown)} |")
    print(f"\nPeak memory: {cold.megabytes:.0f} MB for one home, {whole.megabytes:.0f} MB for the folder.")
    print(f"A home's CSV: {megabytes[0]:.1f} MB in, {megabytes[1]:.1f} MB out.")


if __name__ == "__main__":
    main()
