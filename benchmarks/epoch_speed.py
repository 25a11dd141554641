"""One epoch of each schedule, and one swarm step, beside a Numba per-entry loop.

    python benchmarks/epoch_speed.py [DENSITY ...]

The tensor is synthetic, 86400 x 3 x 28, and the rank is 20. JAX's steps are timed inside a `lax.scan`, as
`fit` runs them. The contenders take turns, and each one's best time counts.
"""

import sys
import time
from collections.abc import Callable

import jax
import numba_loop
import numpy as np
from tensors import planted

from npil_jax.core import Exact, NonlinearPid, Npil, epoch
from npil_jax.experiments import Split, split_tensor

KEY = jax.random.key(0)
ROUNDS = 5

Timer = Callable[[], float]


def timer(run: Callable[[], object], repeats: int) -> Timer:
    def milliseconds() -> float:
        start = time.perf_counter()
        jax.block_until_ready(run())
        return 1e3 * (time.perf_counter() - start) / repeats

    milliseconds()  # Compiles.
    return milliseconds


def scanned(solver: Npil, split: Split, repeats: int, validate: bool = False) -> Timer:
    @jax.jit
    def run(solver, state, data):
        def advance(state, key):
            if validate:
                return solver.step(key, state, data)
            params, memory = epoch(solver.schedule, solver.space, state.params, state.memory, data.train)
            return state._replace(params=params, memory=memory), None

        return jax.lax.scan(advance, state, jax.random.split(KEY, repeats))

    data = solver.prepare(split.train, split.validation)
    state = jax.jit(solver.init)(KEY, data)
    return timer(lambda: run(solver, state, data), repeats)


def main() -> None:
    tensor, fixed = planted(), Npil(controller=NonlinearPid())
    print(
        "| density | Numba, ms | tiled, ms | exact, ms | swarm step, ms | Numba / tiled | exact / Numba "
        "| swarm step / epoch | swarm step / validated epoch |\n" + "|---" * 9 + "|"
    )
    for density in map(float, sys.argv[1:] or (0.05, 0.15, 0.9)):
        split = split_tensor(tensor, density=density)
        timers = [
            timer(numba_loop.prepare(split.train, fixed), 1),
            scanned(fixed, split, 20),
            scanned(Npil(controller=NonlinearPid(), schedule=Exact()), split, 3),
            scanned(Npil(), split, 10, validate=True),
            scanned(fixed, split, 20, validate=True),
        ]
        numba, tiled, exact, swarm, validated = np.min([[run() for run in timers] for _ in range(ROUNDS)], 0)
        print(
            f"| {density:.0%} | {numba:.0f} | {tiled:.1f} | {exact:.0f} | {swarm:.0f} | {numba / tiled:.1f}x "
            f"| {exact / numba:.2f} | {swarm / tiled:.2f} | {swarm / validated:.2f} |",
            flush=True,
        )


if __name__ == "__main__":
    main()
