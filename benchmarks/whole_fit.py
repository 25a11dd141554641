"""Whole fits, each in a cold process: seconds with compiling, and peak memory.

    python benchmarks/whole_fit.py [CASE ...]

A case is "sample" (the shipped one), "planted" (synthetic, 86400 x 3 x 28) or a file, each at 15% density, or
"sparse" (synthetic, 5000 x 5000 x 100 with a million entries). The Numba loop gets the same number of
particle-epochs as `Npil()`, and does no validation.
"""

import multiprocessing
import sys
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

import jax
from memory import peak_bytes
from tensors import named, sparse

from npil_jax.core import Entries, Npil, fit
from npil_jax.experiments import split_tensor


def cold(function: Callable, *arguments: object) -> Any:
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()


def entries(case: str) -> tuple[Entries, Entries]:
    return sparse() if case == "sparse" else split_tensor(named(case))[:2]


def jax_fit(case: str) -> tuple[int, float, float, float]:
    solver, key, (train, validation) = Npil(), jax.random.key(0), entries(case)
    start = time.perf_counter()
    data = solver.prepare(train, validation)
    ticks = [time.perf_counter()]
    result = fit(solver, key, data, callback=lambda *_: ticks.append(time.perf_counter()))
    epochs = int(result.iterations) * solver.epochs_per_step
    return epochs, ticks[-1] - start, ticks[1] - ticks[0], peak_bytes() / 1e9


def numba_fit(case: str, epochs: int) -> float:
    import numba_loop

    train = entries(case)[0]
    start = time.perf_counter()
    run = numba_loop.prepare(train, Npil())
    for _ in range(epochs):
        run()
    return time.perf_counter() - start


def main() -> None:
    print("| case | particle-epochs | NPIL, s | of which compiling | Numba, s | NPIL's peak, GB |")
    print("|---" * 6 + "|")
    for case in sys.argv[1:] or ["sample", "planted", "sparse"]:
        epochs, seconds, compiling, peak = cold(jax_fit, case)
        numba = cold(numba_fit, case, epochs)
        name = Path(case).name
        print(
            f"| {name} | {epochs} | {seconds:.1f} | {compiling:.1f} | {numba:.1f} | {peak:.2f} |", flush=True
        )


if __name__ == "__main__":
    main()
