"""CPU seconds for the first and the second call of `imputer.fit` and `imputer.predict`, by kind of array.

    python benchmarks/compile_imputer.py [--cadence 1h] [--days 14]

Each kind runs in a new process, on the shipped sample.
"""

import argparse
import multiprocessing
import time
from concurrent.futures import ProcessPoolExecutor

import jax
import numpy as np
import pandas as pd

import npil_jax
from npil_jax import imputer


def time_calls(kind: str, cadence: str, days: int) -> dict[str, float]:
    slots = pd.Timedelta(days=1) // pd.Timedelta(cadence)
    values = npil_jax.load_sample().resample(cadence).mean().to_numpy(np.float32)[: days * slots]
    arrays = values, ~np.isnan(values) & (np.random.default_rng(0).random(values.shape) > 0.1)
    table = (
        *(jax.device_put(arrays) if kind == "JAX" else arrays),
        imputer.Calendar.regular(len(values), slots),
    )
    seconds = {}
    for call in ("first", "second"):
        start = time.process_time()
        model = jax.block_until_ready(imputer.fit(jax.random.key(0), *table))
        fitted = time.process_time()
        jax.block_until_ready(imputer.predict(model, *table))
        seconds |= {f"{call} fit": fitted - start, f"{call} predict": time.process_time() - fitted}
    return seconds


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--cadence", default="1h")
    parser.add_argument("--days", type=int, default=14)
    arguments = parser.parse_args()
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn"), max_tasks_per_child=1) as pool:
        rows = {
            kind: pool.submit(time_calls, kind, arguments.cadence, arguments.days).result()
            for kind in ("NumPy", "JAX")
        }
    table = pd.DataFrame(rows)
    print(table.assign(ratio=table["JAX"] / table["NumPy"]).to_markdown(floatfmt=".2f"))


if __name__ == "__main__":
    main()
