"""Milliseconds for each particle's epoch through `fit`, beside a Numba per-entry loop.

    python benchmarks/epoch_speed.py [--exact] [CASE ...]

A case is a density of a synthetic 86400 x 3 x 28 tensor, or "sparse" for 5000 x 5000 x 100 with a million
entries. The solver is `Npil()`, and its time includes drawing the model and validating, which Numba's does
not. The contenders take turns, and each one's best time counts.
"""

import argparse
import time
from collections.abc import Callable

import jax
import numba_loop
import numpy as np
from tensors import planted, sparse

from npil_jax.core import Entries, Exact, Npil, fit
from npil_jax.experiments import split_tensor

ROUNDS = 3

Timer = Callable[[], float]


def timer(run: Callable[[], object], epochs: int) -> Timer:
    def milliseconds() -> float:
        start = time.perf_counter()
        jax.block_until_ready(run())
        return 1e3 * (time.perf_counter() - start) / epochs

    milliseconds()  # Compiles.
    return milliseconds


def fit_timer(solver: Npil, train: Entries, validation: Entries, iterations: int) -> Timer:
    key, data = jax.random.key(0), solver.prepare(train, validation)
    epochs = iterations * solver.epochs_per_step
    return timer(lambda: fit(solver, key, data, max_iterations=iterations, tolerance=0.0), epochs)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", default=["0.05", "0.15", "0.9", "sparse"])
    parser.add_argument("--exact", action="store_true", help="time the relay swarm on the exact schedule")
    arguments = parser.parse_args()
    solver, iterations = (Npil(form="relay", schedule=Exact()), 1) if arguments.exact else (Npil(), 10)
    print("| case | Numba, ms | `fit`, ms | Numba / `fit` |\n" + "|---" * 4 + "|")
    for case in arguments.cases:
        train, validation = sparse() if case == "sparse" else split_tensor(planted(), density=float(case))[:2]
        timers = [
            timer(numba_loop.prepare(train, solver), 1),
            fit_timer(solver, train, validation, iterations),
        ]
        numba, ours = np.min([[run() for run in timers] for _ in range(ROUNDS)], 0)
        print(f"| {case} | {numba:.0f} | {ours:.1f} | {numba / ours:.2f} |", flush=True)


if __name__ == "__main__":
    main()
