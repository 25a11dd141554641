"""Real processes that share a folder."""

import os
import signal
import subprocess
import sys
import warnings
from pathlib import Path

import pytest

from npil_jax.recovery import api
from npil_jax.runtime import cache

# The command, except that it pauses in the middle of writing its second table until it is told to go on.
PAUSING_COMMAND = """
import sys
import jax, pyarrow.csv
from npil_jax.cli import main

calls, write_csv = [], pyarrow.csv.write_csv

def pausing(*arguments):
    calls.append(None)
    if len(calls) == 2:
        print("paused with", jax.process_count(), jax.numpy.arange(4).sum(), flush=True)
        sys.stdin.readline()
    write_csv(*arguments)

pyarrow.csv.write_csv = pausing
sys.exit(main())
"""


@pytest.fixture
def start():
    """Start processes, and see to it that none outlives the test."""
    started = []

    def start_all(count, *program, open_mpi=False):
        pipes = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.PIPE)
        for index in range(count):
            # Nothing listens on the coordinator's port. Older scripts name one, and must still work.
            flags = f"--coordinator 127.0.0.1:0 --processes {count} --process-id {index}"
            env = dict(os.environ)
            if open_mpi:
                place = {"SIZE": count, "RANK": index, "LOCAL_RANK": index}
                flags = "--distributed"
                env |= {f"OMPI_COMM_WORLD_{name}": str(value) for name, value in place.items()}
            command = [sys.executable, *program, *f"recover in -o out --method linear {flags}".split()]
            started.append(subprocess.Popen(command, text=True, env=env, **pipes))
        return started[-count:]

    yield start_all
    for process in started:
        with process:
            process.kill()


def tables(folder):
    return {path.name: path.read_bytes() for path in Path(folder).glob("[!.]*")}


@pytest.fixture
def expected(npil, meter):
    for seed, name in enumerate("abcdef"):
        meter(f"in/{name}.csv", seed=seed)
    npil("recover in -o alone")
    return tables("alone")


def test_killing_the_first_spares_the_other_and_a_rerun_finishes(start, expected):
    first, second = start(2, "-c", PAUSING_COMMAND)
    assert first.stdout.readline() == second.stdout.readline() == "paused with 1 6\n"
    first.kill()
    first.wait()
    summary, log = second.communicate("go on\n", timeout=120)
    assert second.returncode == 0 and "3 done, 0 skipped" in summary, log
    assert tables("out") == {name: expected[name] for name in ("a.csv", "b.csv", "d.csv", "f.csv")}

    first, second = start(2, "-m", "npil_jax", open_mpi=True)
    assert "2 done, 1 skipped" in first.communicate(timeout=120)[0]
    assert "0 done, 3 skipped" in second.communicate(timeout=120)[0]
    assert first.returncode == second.returncode == 0
    assert tables("out") == expected
    assert not list(Path("out").rglob(".partial*"))


def test_one_may_finish_early_and_the_other_still_obeys_sigterm(start, expected, npil):
    first, second = start(2, "-c", PAUSING_COMMAND)
    assert second.stdout.readline().startswith("paused")
    first.communicate("go on\n", timeout=120)
    assert first.returncode == 0 and second.poll() is None
    second.terminate()
    assert second.wait(timeout=30) == -signal.SIGTERM
    assert "2 done, 4 skipped" in npil("recover in -o out").out
    assert tables("out") == expected


def test_the_command_heals_its_cache_in_silence(npil, meter, monkeypatch, tmp_path):
    entry = tmp_path / "cache" / "jit_fit-0-cache"
    entry.parent.mkdir()
    entry.write_text("damaged")
    real_recover = api.recover

    def recover(*arguments, **options):
        warnings.warn("Error reading persistent compilation cache entry for 'jit_fit': damaged", stacklevel=1)
        return real_recover(*arguments, **options)

    monkeypatch.setattr(cache, "_own_folder", lambda: entry.parent)
    monkeypatch.setattr(cache, "_is_own_folder_in_use", lambda: True)
    monkeypatch.setattr(api, "recover", recover)
    meter("in.csv")
    done = npil("recover in.csv -o out.csv")
    assert done.status == 0 and "cache" not in done.err and not entry.exists()
