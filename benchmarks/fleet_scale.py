"""Time and peak memory of `npil recover --by` on a long table of half-hourly home-years.

    python benchmarks/fleet_scale.py FOLDER [--meters 5000] [--runs tenth whole two]

The homes are stand-ins: the London homes of 2013 (see corpus.py), taken in turn, with each copy's weeks
shuffled and its readings scaled. Each has outages of its own, and every file holds meters of every batch.
The runs are a tenth of the meters on one core, all on one core, and all with --jobs 2. Each is a new process
with a warm cache. Memory is the peak of the largest process. Use an idle Linux machine.
"""

import argparse
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import corpus
import numpy as np
import pandas as pd
from cold_start import cpu_name
from gaps import outages
from memory import peak_bytes

from npil_jax.fleet.census import BATCH_METERS
from npil_jax.fleet.receipts import digest

WEEKS, ROWS_PER_DAY, LOST_SHARE, METERS_PER_FILE = 52, 48, 0.03, 100
# Each run's share of the meters, and its cores.
RUNS = {"tenth": (0.1, 1), "whole": (1, 1), "two": (1, 2)}


def write_fleet(homes: pd.DataFrame, meters: int, folder: Path) -> int:
    """Write the stand-ins, and return their number of rows."""
    folder.mkdir()
    weeks, files, rows = (
        homes.to_numpy().T.reshape(homes.shape[1], WEEKS, -1),
        -(-meters // METERS_PER_FILE),
        0,
    )
    for file in range(files):
        copies = {}
        for meter in range(file, meters, files):
            rng = np.random.default_rng(meter)
            use = (rng.permutation(weeks[meter % len(weeks)]).ravel() * rng.uniform(0.5, 2)).round(3)
            copies[f"M{meter:07d}"] = np.where(outages(rng, len(use), ROWS_PER_DAY, LOST_SHARE), np.nan, use)
        wide = pd.DataFrame(copies, homes.index.tz_localize("UTC"))
        long = wide.stack().dropna().rename_axis(["time", "meter_id"]).rename("kwh").reset_index()
        long.to_parquet(folder / f"{file:05d}.parquet", index=False)
        rows += len(long)
    return rows


def measure(source: Path, output: Path, cores: int) -> dict[str, float]:
    allowed = sorted(os.sched_getaffinity(0))[:cores]
    command = [sys.executable, "-m", "npil_jax", "recover", source, "--by", "meter_id", "-o", output, "-q"]
    started = time.perf_counter()
    process = subprocess.Popen(
        [*command, "--jobs", str(cores)], preexec_fn=lambda: os.sched_setaffinity(0, allowed)
    )
    _, status, usage = os.wait4(process.pid, 0)
    if status:
        sys.exit("The command failed.")
    return {
        "wall s": time.perf_counter() - started,
        "CPU s": usage.ru_utime + usage.ru_stime,
        "peak GB": peak_bytes(usage) / 1e9,
        "output GB": sum(path.stat().st_size for path in output.glob("*.parquet")) / 1e9,
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--meters", type=int, default=5000)
    parser.add_argument("--runs", nargs="+", choices=RUNS, default=list(RUNS))
    arguments = parser.parse_args()
    table = pd.read_parquet(arguments.folder / f"{corpus.LONDON}.parquet").drop(
        columns="temp_c", errors="ignore"
    )
    homes = table.tz_convert(None).iloc[: WEEKS * 7 * ROWS_PER_DAY]
    homes = homes.loc[:, homes.count() > 0.9 * len(homes)].astype(float)
    found, rows, digests = {}, {}, {}
    with tempfile.TemporaryDirectory() as name:
        scratch = Path(name)
        write_fleet(homes, 2, scratch / "warm")
        measure(scratch / "warm", scratch / "warmed", 1)
        for run in arguments.runs:
            share, cores = RUNS[run]
            if (meters := round(share * arguments.meters)) not in rows:
                rows[meters] = write_fleet(homes, meters, scratch / str(meters))
            found[run] = {"meters": meters, "million rows": rows[meters] / 1e6, "cores": cores}
            found[run] |= measure(scratch / str(meters), scratch / run, cores)
            digests[run] = [digest(path) for path in sorted((scratch / run).glob("*.parquet"))]

    print(f"{cpu_name()}, batches of {BATCH_METERS} meters\n")
    print(pd.DataFrame(found).T.to_markdown(floatfmt=".2f"), end="\n\n")
    if whole := found.get("whole"):
        if "tenth" in found:
            print(
                f"Ten times the meters take {whole['wall s'] / found['tenth']['wall s']:.1f} times as long."
            )
        if "two" in found:
            print(
                f"Two workers are {whole['wall s'] / found['two']['wall s']:.2f} times as fast as one core."
            )
            print(f"Their output is {'the same' if digests['two'] == digests['whole'] else 'DIFFERENT'}.")
        scale = 1e6 / whole["meters"]
        print(
            f"On paper, a million meters take {scale * whole['CPU s'] / 3600:,.0f} core-hours, and their "
            f"output {scale * whole['output GB']:,.0f} GB."
        )


if __name__ == "__main__":
    main()
