"""Process-wide JAX settings. Commands call these functions; importing the package never does."""

import os
import re
import signal
import socket
import threading
import warnings
from collections.abc import Iterable
from typing import NamedTuple, TypeVar

import platformdirs

from npil_jax.errors import InputError

Item = TypeVar("Item")


class Share(NamedTuple):
    """One process's part of a list of independent jobs. `Share(0, 1)` is the lone process."""

    index: int  # type: ignore[assignment]
    count: int  # type: ignore[assignment]

    def mine(self, items: Iterable[Item]) -> list[Item]:
        """Return this process's items. Every process must pass the same items in the same order."""
        return list(items)[self.index :: self.count]


def use_compilation_cache() -> None:
    """Keep compiled programs in the user's cache folder, unless the user has set up JAX's cache."""
    import jax

    settings = jax.config.values
    if settings["jax_compilation_cache_dir"] is not None or not settings["jax_enable_compilation_cache"]:
        return
    try:
        folder = platformdirs.user_cache_path("npil-jax", appauthor=False) / "jax"
        # JAX runs what it finds there, so nobody else may write to it.
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
    except (OSError, RuntimeError):
        return
    if not os.access(folder, os.R_OK | os.W_OK | os.X_OK):
        return
    jax.config.update("jax_compilation_cache_dir", str(folder))
    if "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS" not in os.environ:
        # JAX's own threshold of a second would leave out most of our programs.
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    # A full disk or a damaged entry costs only a compilation.
    warnings.filterwarnings("ignore", "Error (reading|writing) persistent compilation cache")


def join_processes(
    coordinator: str | None = None, processes: int | None = None, process_id: int | None = None
) -> Share:
    """Meet the other processes through `jax.distributed`, and return this one's share of the work.

    With no values, JAX detects a Slurm, Open MPI or TPU cluster. Call this before any JAX computation.

    The processes part again at once. Their jobs are independent, whereas JAX's heartbeats and its
    shutdown barrier would end all of them when one is killed or finishes early.
    """
    import jax

    # The public `jax.process_index()` would start a backend that stays tied to the other processes.
    from jax._src.distributed import global_state

    given = (coordinator, processes, process_id)
    detect = all(value is None for value in given)
    arguments = {} if detect else _explicit_arguments(*given)
    on_terminate = signal.getsignal(signal.SIGTERM)
    try:
        jax.distributed.initialize(**arguments)
    except (ValueError, RuntimeError) as error:
        cause = " ".join(str(error).split())
        if detect and isinstance(error, ValueError):
            raise InputError(
                f"No Slurm, Open MPI or TPU cluster was found ({cause}): "
                "give the coordinator, the number of processes and the process id."
            ) from None
        raise InputError(f"The processes could not meet: {cause}") from None
    share = Share(global_state.process_id, global_state.num_processes)
    jax.distributed.shutdown()
    global_state.process_id, global_state.num_processes = 0, 1
    if on_terminate is not None and threading.current_thread() is threading.main_thread():
        # JAX's preemption service took over SIGTERM, and would go on swallowing it.
        signal.signal(signal.SIGTERM, on_terminate)
    return share


def _explicit_arguments(coordinator: str | None, processes: int | None, process_id: int | None) -> dict:
    if coordinator is None or processes is None or process_id is None:
        raise InputError("Give the coordinator, the number of processes and the process id: all or none.")
    address = re.fullmatch(r"(\S+):([0-9]{1,5})", coordinator)
    if not address or not 0 < int(address[2]) < 2**16:
        raise InputError(
            f"The coordinator is process 0's HOST:PORT, such as node1:7700, not {coordinator!r}."
        )
    if processes < 1:
        raise InputError(f"The number of processes is 1 or more, not {processes}.")
    if not 0 <= process_id < processes:
        raise InputError(f"The process id runs from 0 to {processes - 1}, not {process_id}.")
    is_loopback = re.fullmatch(r"localhost|127(\.\d+){3}|\[::1\]", address[1])
    if process_id == 0:
        _check_port(address[1].strip("[]") if is_loopback else "", int(address[2]))
    return {
        "coordinator_address": coordinator,
        "num_processes": processes,
        "process_id": process_id,
        "cluster_detection_method": "deactivate",
        # JAX would listen on every interface.
        "coordinator_bind_address": coordinator if is_loopback else None,
    }


def _check_port(host: str, port: int) -> None:
    """Try the coordinator's port first, since JAX crashes on one that is taken."""
    try:
        with socket.socket(socket.AF_INET6 if ":" in host else socket.AF_INET) as probe:
            # A port that the last run has only just closed is free.
            probe.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
            probe.bind((host, port))
    except OSError as error:
        raise InputError(
            f"The coordinator cannot listen on port {port}: {error.strerror}. Choose another."
        ) from None
