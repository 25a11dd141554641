"""Real schedulers and worker processes, all on loopback."""

import os
import signal
import socket
import subprocess
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import nullcontext
from pathlib import Path

import dask
import dask.dataframe as dd
import pandas as pd
import psutil
import pytest

import npil_jax
from npil_jax.cli import commands
from npil_jax.fleet.workers import start_workers

OWN_THRESHOLD = os.getenv("MALLOC_TRIM_THRESHOLD_")
# The command with the tests' small batches, for a process of its own.
COMMAND = """
import sys
from npil_jax.cli import main
from npil_jax.fleet import census
census.BATCH_METERS = census.SAMPLE_METERS = 3
sys.exit(main(sys.argv[1:]))
"""


@pytest.fixture(scope="module")
def workers():
    """A scheduler and two worker processes, just as --jobs 2 starts them."""
    with start_workers(2, None) as started:
        yield started


@pytest.fixture
def address(workers):
    return workers.client.scheduler.address


@pytest.fixture
def expected(npil, long, contents):
    npil("long.parquet --by meter -o expected --intervals")
    return contents("expected")


@pytest.fixture
def held(workers, tmp_path):
    """Make the first worker that has fitted the last batch wait. Return a function that gives its process."""
    sign = tmp_path / "held"

    def hold():
        from npil_jax.fleet import batch

        recover_batch = batch.recover_batch

        def slowly(plan, rows):
            result = recover_batch(plan, rows)
            if "e" in rows["meter"].to_pylist() and sign.with_name("armed").exists():
                sign.with_name("armed").write_text(str(os.getpid()))
                sign.with_name("armed").rename(sign)
                while sign.exists():
                    time.sleep(0.02)
                raise RuntimeError("This attempt never ends well.")
            return result

        batch.recover_batch = slowly

    def wait(is_running, *paths):
        deadline = time.monotonic() + 600
        while not all(path.exists() for path in (sign, *paths)):
            assert is_running() and time.monotonic() < deadline
            time.sleep(0.02)
        return int(sign.read_text())

    workers.client.wait_for_workers(2)
    workers.client.run(hold)
    sign.with_name("armed").touch()
    yield wait
    sign.unlink(missing_ok=True)


def test_local_workers_listen_only_on_loopback_and_have_no_dashboard(workers):
    others = set(workers.client.run(os.getpid).values())
    assert len(others - {os.getpid()}) == 2
    sockets = [each for pid in (os.getpid(), *others) for each in psutil.Process(pid).net_connections()]
    listening = [each.laddr for each in sockets if each.status == psutil.CONN_LISTEN]
    assert {each.ip for each in listening} == {"127.0.0.1"} and 8787 not in [each.port for each in listening]
    assert not hasattr(workers.client.cluster.scheduler.http_application, "bokeh")
    assert not workers.client.cluster.scheduler.http_application.wildcard_router.rules[1:]


@pytest.mark.skipif(not hasattr(os, "sched_getaffinity"), reason="Only Linux divides cores.")
def test_local_workers_run_tasks_on_cores_of_their_own(workers):
    allowed = os.sched_getaffinity(0)
    shares = {frozenset(cores) for _, cores in workers.run(os.sched_getaffinity, [0] * 8)}
    assert shares <= (
        {frozenset(sorted(allowed)[at::2]) for at in (0, 1)} if len(allowed) > 1 else {frozenset(allowed)}
    )


def test_local_workers_keep_the_allocator_that_the_command_has(workers):
    assert set(workers.client.run(os.getenv, "MALLOC_TRIM_THRESHOLD_").values()) == {OWN_THRESHOLD}


def test_a_folder_on_workers_gives_the_same_files_warnings_and_receipts(npil, meter, workers, monkeypatch):
    Path("in").mkdir()
    meter("a").to_csv("in/a.csv", index=False)
    meter("b", lost=range(10, 80)).to_csv("in/b.csv", index=False)
    Path("in/c.csv").touch()
    alone = npil("in -o alone -q")
    asked = []
    with monkeypatch.context() as patch:
        patch.setattr(
            commands, "start_workers", lambda *flags, **_: asked.append(flags) or nullcontext(workers)
        )
        shared = npil("in -o out -q --jobs 2")
    assert asked == [(2, None)] and shared.status == 1 and "warning: b.csv" in shared.err
    assert sorted(shared.err.splitlines()) == sorted(alone.err.splitlines())
    assert Path("out/b.csv").read_bytes() == Path("alone/b.csv").read_bytes()
    assert "0 done, 2 skipped" in npil("in -o out").out


def test_a_dask_dataframe_is_recovered_on_workers(workers, long, expected):
    frame = dd.from_pandas(long.sample(frac=1, random_state=0), npartitions=3, sort=False)
    with dask.config.set(scheduler=workers.client):
        readings = npil_jax.recover_fleet(frame, "meter", method="linear", intervals=True).compute()
    written = pd.read_parquet("expected").astype({"meter": readings["meter"].dtype})
    pd.testing.assert_frame_equal(readings.reset_index(drop=True), written, check_exact=True)


def test_a_killed_command_resumes_with_the_same_output(npil, held, address, expected, contents):
    line = f"long.parquet --by meter -o out --intervals --method linear --cluster {address}"
    with subprocess.Popen([sys.executable, "-c", COMMAND, "recover", *line.split()]) as command:
        try:
            held(lambda: command.poll() is None, Path("out/.npil/part-000000.parquet.json"))
        finally:
            command.kill()
    assert list(contents("out")) == ["part-000000.parquet"]
    Path("held").unlink()
    run = npil(line)
    assert run.status == 0 and "1 of 2 batch(es) were finished" in run.out and contents("out") == expected


def test_a_killed_workers_batch_is_redone(npil, held, address, expected, contents):
    ended = threading.Event()
    with ThreadPoolExecutor(1) as pool:
        killing = pool.submit(lambda: os.kill(held(lambda: not ended.is_set()), signal.SIGKILL))
        try:
            run = npil(f"long.parquet --by meter -o out --intervals --cluster {address}")
        finally:
            ended.set()
    killing.result()
    assert run.status == 0 and contents("out") == expected


def test_an_address_without_a_scheduler_is_refused(npil, long):
    with socket.socket() as silent, dask.config.set({"distributed.comm.timeouts.connect": "0.1s"}):
        silent.bind(("127.0.0.1", 0))
        run = npil(f"long.parquet --by meter -o out --cluster 127.0.0.1:{silent.getsockname()[1]}")
    assert run.status == 1 and "No Dask scheduler answers" in run.err
