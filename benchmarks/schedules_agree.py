"""The test RMSE of NPIL under the tiled schedule, over that under the exact one.

    python benchmarks/schedules_agree.py [FILE ...]

It runs the paper's protocol at 15% density on the shipped sample, on a synthetic low-rank tensor of the
paper's size, and on each FILE. Both schedules get the same splits, seeds and swarm.
"""

import sys
from pathlib import Path

import jax
import numpy as np
from tensors import named

from npil_jax.core import Exact, Npil, Tiled, fit, score
from npil_jax.experiments import Split, split_tensor

SEEDS = 3


def final_rmse(solver: Npil, split: Split, seed: int) -> float:
    result = fit(solver, jax.random.key(seed), solver.prepare(split.train, split.validation))
    return float(score(result.params, split.test).rmse)


def main() -> None:
    print("| data | learning rate | tiled | exact | tiled / exact, by seed |\n" + "|---" * 5 + "|")
    cases = [("sample", rate) for rate in (0.002, 0.004, 0.016)]
    for source, rate in cases + [(source, 0.002) for source in (*sys.argv[1:], "planted")]:
        tensor, errors = named(source), []
        for seed in range(SEEDS):
            split = split_tensor(tensor, seed=seed)
            solvers = [Npil(learning_rate=rate, schedule=schedule) for schedule in (Tiled(), Exact())]
            errors.append([final_rmse(solver, split, seed) for solver in solvers])
        tiled, exact = np.transpose(errors)
        ratios = ", ".join(f"{ratio:.3f}" for ratio in tiled / exact)
        print(f"| {Path(source).name} | {rate} | {tiled.mean():.4f} | {exact.mean():.4f} | {ratios} |")


if __name__ == "__main__":
    main()
