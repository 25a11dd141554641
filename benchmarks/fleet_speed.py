"""Time and peak memory of `recover` on one table of many meters, each size in a new process.

    python benchmarks/fleet_speed.py FOLDER [--meters 200 2000]

The homes are stand-ins: 56 days of the London homes (see corpus.py), taken in turn, with each copy's weeks
shuffled and its readings scaled. Each has outages of its own. The time is that of a warm process.
"""

import argparse
import multiprocessing
import time
import warnings
from pathlib import Path

import corpus
import numpy as np
import pandas as pd
from gaps import channel_down
from memory import peak_bytes

import npil_jax

WEEKS, ROWS_PER_DAY = 8, 48


def measure(folder: Path, meters: int) -> tuple[float, float]:
    warnings.simplefilter("ignore")
    rng = np.random.default_rng(0)
    (homes,) = corpus.tables(folder, corpus.Group(corpus.LONDON, "2013-01-07", 7 * WEEKS, 200, together=True))
    weeks = homes.to_numpy().T.reshape(homes.shape[1], WEEKS, -1)
    copies = [
        rng.permutation(weeks[meter % len(weeks)]).ravel() * rng.uniform(0.5, 2) for meter in range(meters)
    ]
    fleet = pd.DataFrame(np.transpose(copies), homes.index).mask(
        channel_down(rng, (len(homes), meters), ROWS_PER_DAY)
    )
    npil_jax.recover(fleet.iloc[:, :1])
    start = time.process_time()
    npil_jax.recover(fleet)
    return time.process_time() - start, peak_bytes() / 1e9


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--meters", type=int, nargs="+", default=[200, 2000])
    arguments = parser.parse_args()
    with multiprocessing.get_context("spawn").Pool(1, maxtasksperchild=1) as pool:
        rows = pool.starmap(measure, [(arguments.folder, meters) for meters in arguments.meters], chunksize=1)
    table = pd.DataFrame(rows, pd.Index(arguments.meters, name="meters"), ["CPU s", "peak GB"])
    print(
        table.assign(**{"time over the first": table["CPU s"] / table["CPU s"].iloc[0]}).to_markdown(
            floatfmt=".2f"
        )
    )


if __name__ == "__main__":
    main()
