"""Milliseconds for an epoch through `fit`, beside the same at an earlier commit.

    python benchmarks/earlier_commit.py COMMIT [DENSITY ...]

The tensor is synthetic, of 86400 x 3 x 28. Each side has a process of its own. They take turns, and each
one's best time counts. A fit's time includes drawing the model and validating.
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

ROOT = Path(__file__).parents[1]
# The iterations of each solver's timed fit.
ITERATIONS = {"one model": 20, "a particle": 6}


def serve(path: str, contender: str) -> None:
    """Time one fit for each line on standard input, with no more of the package than every release has."""
    import jax

    from npil_jax.core import NonlinearPid, Npil, fit, observe

    solver = Npil(controller=NonlinearPid()) if contender == "one model" else Npil()
    with np.load(path) as saved:
        data = solver.prepare(*(observe(saved["tensor"], saved[part]) for part in ("train", "validation")))
    for _ in sys.stdin:
        wall, cpu = time.perf_counter(), time.process_time()
        result = fit(solver, jax.random.key(0), data, max_iterations=ITERATIONS[contender], tolerance=0.0)
        epochs = int(jax.block_until_ready(result).iterations) * solver.epochs_per_step
        seconds = time.perf_counter() - wall, time.process_time() - cpu
        print(json.dumps([1e3 * each / epochs for each in seconds]), flush=True)


def save_split(path: Path, density: float) -> None:
    from tensors import planted

    from npil_jax.experiments import split_tensor

    split, masks = split_tensor(tensor := planted(), density=density), {}
    for part in ("train", "validation"):
        entries, masks[part] = getattr(split, part), np.zeros(tensor.shape, bool)
        masks[part][entries.i, entries.j, entries.k] = True
        tensor[entries.i, entries.j, entries.k] = entries.values
    np.savez(path, tensor=tensor, **masks)


def best_times(trees: list[Path], data: Path, contender: str, rounds: int) -> np.ndarray:
    """Return the wall and the CPU milliseconds of an epoch, for the package in each of the `trees`."""

    def run(server: subprocess.Popen) -> list[float]:
        assert server.stdin and server.stdout
        print(file=server.stdin, flush=True)
        return json.loads(server.stdout.readline())

    command, pipes = [sys.executable, __file__, "--serve", str(data), contender], subprocess.PIPE
    servers = [
        subprocess.Popen(
            command, stdin=pipes, stdout=pipes, text=True, env=os.environ | {"PYTHONPATH": str(tree)}
        )
        for tree in trees
    ]
    try:
        # The first round compiles.
        return np.min([[run(server) for server in servers] for _ in range(rounds + 1)][1:], axis=0)
    finally:
        for server in servers:
            server.communicate()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("commit")
    parser.add_argument("densities", nargs="*", type=float, default=[0.05, 0.15, 0.9])
    parser.add_argument("--rounds", type=int, default=5)
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        archive = subprocess.check_output(["git", "archive", arguments.commit, "npil_jax"], cwd=ROOT)
        subprocess.run(["tar", "-xC", folder], input=archive, check=True)
        print(f"| density | epoch of | {arguments.commit}, ms | now, ms | ratio | CPU ratio |\n{'|---' * 6}|")
        for density in arguments.densities:
            save_split(data := Path(folder) / "split.npz", density)
            for contender in ITERATIONS:
                then, now = best_times([Path(folder), ROOT], data, contender, arguments.rounds)
                ratios = " | ".join(f"{ratio:.2f}" for ratio in now / then)
                print(
                    f"| {density:.0%} | {contender} | {then[0]:.1f} | {now[0]:.1f} | {ratios} |", flush=True
                )


if __name__ == "__main__":
    serve(*sys.argv[2:]) if sys.argv[1:2] == ["--serve"] else main()
