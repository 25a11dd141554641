"""How far the default schedule's validation RMSE strays from the exact one's, in any of 15 epochs.

    python benchmarks/schedules_agree.py [CASE ...]

A case is "sample" (the shipped one, at 15%), a density of a synthetic 8640 x 3 x 28 tensor, "sparse" (5000 x
5000 x 100 with a million entries), or a file, at 15%. Both schedules get the same split and start.
"""

import sys
from pathlib import Path
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from tensors import named, planted, sparse

from npil_jax.core import Entries, Exact, NonlinearPid, Npil, Tiled, fit_fixed
from npil_jax.experiments import split_tensor

EPOCHS = 15
OTHERS = {"sign": 0.5, "normalised": 0.5, "clipped": 8.0, "momentum": 1.0, "Adam-like": 0.3}
# Each controller also runs with this many times its gain.
STRONGER = 3


class Other(NamedTuple):
    """The controller at position `kind` of `OTHERS`. They share a class so that they compile once."""

    kind: int
    gain: float

    def init(self, zeros: Array) -> tuple:
        return zeros, zeros, jnp.int32(0)

    def refine(self, error: Array, memory: tuple) -> tuple[Array, tuple]:
        mean, square, count = memory
        mean, square, count = 0.9 * mean + 0.1 * error, 0.999 * square + 0.001 * error**2, count + 1
        adam = mean / (1 - 0.9**count) / (jnp.sqrt(square / (1 - 0.999**count)) + 1e-8)
        answers = jnp.sign(error), error / (abs(error) + 0.01), jnp.clip(error, -0.05, 0.05), 10 * mean, adam
        return self.gain * jnp.stack(answers)[self.kind], (mean, square, count)


def entries(case: str) -> tuple[Entries, Entries]:
    if case == "sparse":
        return sparse()
    if case.replace(".", "").isdigit():
        return split_tensor(planted(slots=8640), density=float(case))[:2]
    return split_tensor(named(case))[:2]


def main() -> None:
    usual = [NonlinearPid(), *(Other(kind, gain) for kind, gain in enumerate(OTHERS.values()))]
    pid, *others = usual
    strong = [pid._replace(kp1=STRONGER * pid.kp1), *(Other(kind, STRONGER * gain) for kind, gain in others)]
    controllers = usual + strong
    print(f"| case | gain | nonlinear PID | {' | '.join(OTHERS)} |\n" + "|---" * (len(usual) + 2) + "|")
    for case in sys.argv[1:] or ["sample", "0.05", "0.15", "0.9", "sparse"]:
        train, validation = entries(case)
        curves = []
        for schedule in (Tiled(), Exact()):
            data = Npil(schedule=schedule).prepare(train, validation)
            solvers = [Npil(controller=controller, schedule=schedule) for controller in controllers]
            fits = [fit_fixed(solver, jax.random.key(0), data, iterations=EPOCHS) for solver in solvers]
            curves.append([result.history.rmse for result in fits])
        gaps = [max(gap, key=abs) for gap in np.divide(*curves) - 1]
        for factor, row in zip((1, STRONGER), np.reshape(gaps, (2, -1)), strict=True):
            cells = " | ".join(f"{gap:+.1%}" for gap in row)
            print(f"| {Path(case).name} | x {factor} | {cells} |", flush=True)


if __name__ == "__main__":
    main()
