"""Run a command's tasks in this process, on local Dask workers, or on a cluster's."""

import contextlib
import functools
import io
import logging
import os
import sys
import threading
from collections.abc import Callable, Iterator, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple, TypeVar

from npil_jax.errors import InputError
from npil_jax.runtime import take_share, use_compilation_cache
from npil_jax.runtime.memory import reuse_freed_memory
from npil_jax.wording import flags_only

if TYPE_CHECKING:
    from distributed import Client

Item = TypeVar("Item")
Result = TypeVar("Result")

LOOPBACK = "127.0.0.1"
_LOCAL_SETTINGS: dict[str, Any] = {
    # Even without a dashboard, a scheduler and its workers serve pages.
    "distributed.scheduler.http.routes": [],
    "distributed.worker.http.routes": [],
    # Nobody can see the profile.
    "distributed.worker.profile.enabled": False,
    # Each of these timers takes the interpreter from a task that runs for a minute.
    "distributed.admin.tick.interval": "1s",
    "distributed.admin.system-monitor.interval": "10s",
    "distributed.admin.system-monitor.gil.enabled": False,
    "distributed.scheduler.active-memory-manager.start": False,
    # Dask's default also sets MALLOC_TRIM_THRESHOLD_, with which every large array gets fresh pages.
    "distributed.nanny.pre-spawn-environ": {
        "OMP_NUM_THREADS": 1,
        "MKL_NUM_THREADS": 1,
        "OPENBLAS_NUM_THREADS": 1,
    },
}
# The working folder and standard error belong to a whole process, so a worker's threads take turns.
_ONE_AT_A_TIME = threading.Lock()


class Workers(NamedTuple):
    """Who runs the tasks: without a `client`, this process. So many workers are `local`.

    Only if the tasks `use_jax` is it imported, and given its cache and a share of the devices.
    """

    client: "Client | None" = None
    local: int = 0
    use_jax: bool = False

    def run(
        self, task: Callable[[Item], Result], items: Sequence[Item]
    ) -> Iterator[tuple[int, Result | Exception]]:
        """Yield each item's position with its result or its error, as each ends.

        Dask gives a dead worker's tasks to another, so a task must be safe to do twice.
        """
        if self.client is None:
            yield from ((at, _attempt(task, item)) for at, item in enumerate(items))
            return
        from distributed import KilledWorker, as_completed

        remote = functools.partial(_as_command, task, os.getcwd(), self._replace(client=None))
        # Wrapped, since Dask would look into lists and tuples for tasks of its own.
        futures = self.client.map(remote, list(map(_Opaque, items)), key="npil", pure=False)
        positions = {future.key: at for at, future in enumerate(futures)}
        ending = as_completed(futures, loop=self.client.loop)
        del futures  # Each result is then dropped once it is handed on.
        for future in ending:
            try:
                result, said = future.result()
            except KilledWorker:
                result, said = InputError("Each worker that tried it died, perhaps for lack of memory."), ""
            except Exception as error:
                if self.client.status != "running" or future.cancelled():
                    raise InputError("The scheduler has gone. Run the command again to resume.") from error
                result, said = InputError(f"A worker could not run it: {error}"), ""
            _pass_on(said)
            yield positions[future.key], result


@contextlib.contextmanager
def start_workers(jobs: int | None, cluster: str | None, *, use_jax: bool = False) -> Iterator[Workers]:
    """Use the scheduler at `cluster`, or start so many local workers. One job is this process."""
    if cluster is None and (jobs or 1) == 1:
        yield Workers()
        return
    import dask
    from distributed import Client, LocalCluster

    with contextlib.ExitStack() as stack:
        if cluster is not None:
            try:
                client = stack.enter_context(Client(cluster, set_as_default=False))
            except (OSError, ValueError, TypeError, RuntimeError) as error:
                raise InputError(f"No Dask scheduler answers at {cluster}: {error}") from None
        else:
            stack.enter_context(dask.config.set(_LOCAL_SETTINGS))
            local = LocalCluster(
                n_workers=jobs,
                threads_per_worker=1,
                host=LOOPBACK,
                dashboard_address=None,
                scheduler_kwargs={"dashboard": False, "dashboard_address": f"{LOOPBACK}:0"},
                # Tasks keep nothing that Dask could spill, so a limit would only pause a worker for ever.
                memory_limit=0,
                silence_logs=logging.CRITICAL,
            )
            client = stack.enter_context(Client(stack.enter_context(local), set_as_default=False))
        yield Workers(client, jobs or 0, use_jax)


class _Opaque:
    def __init__(self, item: Any) -> None:
        self.item = item


def _attempt(task: Callable[[Item], Result], item: Item) -> Result | Exception:
    try:
        return task(item)
    except Exception as error:  # Not even a fault of ours may cost the other tasks.
        return error.with_traceback(None)  # Its frames may hold a whole table.


def _as_command(task: Callable[[Any], Any], folder: str, workers: Workers, given: _Opaque) -> tuple[Any, str]:
    """Run a task on a worker as the command itself would, and return what it printed too."""
    with (
        _ONE_AT_A_TIME,
        contextlib.chdir(folder),
        contextlib.redirect_stderr(io.StringIO()) as said,
        flags_only(),
    ):
        _prepare(workers.local, workers.use_jax)
        return _attempt(task, given.item), said.getvalue()


@functools.cache
def _prepare(local: int, use_jax: bool) -> None:
    from distributed import get_worker

    if use_jax:
        use_compilation_cache()
    if not local:  # A cluster's workers are somebody else's processes.
        return
    number = int(str(get_worker().name))
    reuse_freed_memory()
    # Libraries start a thread for each core that they may use, and the workers' would evict each other.
    if hasattr(os, "sched_setaffinity") and len(cores := sorted(os.sched_getaffinity(0))) >= local:
        os.sched_setaffinity(0, cores[number::local])
    if use_jax:
        take_share(local, number)


def _pass_on(said: str) -> None:
    from tqdm import tqdm

    if said:
        tqdm.write(said, file=sys.stderr, end="")
