"""Whole fits at 15% density, each in a cold process: seconds with compiling, and peak memory.

    python benchmarks/whole_fit.py [FILE]

NPIL runs beside the Numba loop, which gets the same number of particle-epochs and does no validation. It
runs on a synthetic tensor of the paper's size, and on FILE if given. Then come ten times the days, at a
fixed number of iterations, and the five baselines.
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
from tensors import named

from npil_jax import baselines
from npil_jax.core import Npil, Solver, fit
from npil_jax.experiments import split_tensor


def cold(function: Callable, *arguments: object) -> Any:
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()


def jax_fit(solver: Solver, source: str, days: int, stop: dict) -> tuple[int, float, float]:
    split = split_tensor(named(source, days))
    start = time.perf_counter()
    result = fit(solver, jax.random.key(0), solver.prepare(split.train, split.validation), **stop)
    epochs, seconds = int(result.iterations) * solver.epochs_per_step, time.perf_counter() - start
    peak = peak_bytes()
    return epochs, seconds, peak / 1e9


def numba_fit(source: str, epochs: int) -> float:
    import numba_loop

    train = split_tensor(named(source)).train
    start = time.perf_counter()
    run = numba_loop.prepare(train, Npil())
    for _ in range(epochs):
        run()
    return time.perf_counter() - start


def main() -> None:
    print("| data | particle-epochs | NPIL, s | Numba, s | time ratio | NPIL peak, GB |\n" + "|---" * 6 + "|")
    for source in ["planted", *sys.argv[1:]]:
        epochs, seconds, peak = cold(jax_fit, Npil(), source, 28, {})
        numba = cold(numba_fit, source, epochs)
        name = Path(source).name
        print(f"| {name} | {epochs} | {seconds:.1f} | {numba:.1f} | {seconds / numba:.2f} | {peak:.2f} |")

    print("\n| solver, 20 iterations | days | seconds | peak, GB |\n" + "|---" * 4 + "|")
    stop = {"max_iterations": 20, "tolerance": 0.0}
    others = [(getattr(baselines, name)(), 28) for name in baselines.__all__]
    for solver, days in [(Npil(), 28), (Npil(), 280), *others]:
        _, seconds, peak = cold(jax_fit, solver, "planted", days, stop)
        print(f"| {type(solver).__name__} | {days} | {seconds:.1f} | {peak:.2f} |", flush=True)


if __name__ == "__main__":
    main()
