"""Divide independent jobs among processes.

A process needs only its own number and their count. It never joins JAX's distributed runtime, whose
heartbeats and shutdown barrier would end every process when one is killed or finishes early.
"""

import importlib.util
import os
import subprocess
import sys
import warnings
from collections.abc import Iterable
from typing import Any, NamedTuple, TypeVar

from npil_jax.errors import InputError

Item = TypeVar("Item")


class Share(NamedTuple):
    """One process's part of a list of independent jobs. `Share(0, 1)` is the lone process."""

    index: int  # type: ignore[assignment]
    count: int  # type: ignore[assignment]

    def mine(self, items: Iterable[Item]) -> list[Item]:
        """Return this process's items. Every process must pass the same items in the same order."""
        return list(items)[self.index :: self.count]


class _Place(NamedTuple):
    """A process's number, the count of processes, and its number among those on its own machine."""

    process_id: int
    processes: int
    local_id: int


# A variable that shows who started the process, and the variables that hold its `_Place`.
_STARTERS = {
    # Open MPI comes first, since its processes inherit the variables of a Slurm job around them.
    "OMPI_COMM_WORLD_SIZE": ("OMPI_COMM_WORLD_RANK", "OMPI_COMM_WORLD_SIZE", "OMPI_COMM_WORLD_LOCAL_RANK"),
    # Only srun sets this one. A batch script has the other three too, but is a single process.
    "SLURM_STEP_NODELIST": ("SLURM_PROCID", "SLURM_NTASKS", "SLURM_LOCALID"),
}

_ASK_JAX = """
import jax
jax.config.update("jax_platforms", "cpu")
jax.config.update("jax_cpu_collectives_implementation", None)
jax.distributed.initialize()
print(jax.process_index(), jax.process_count())
"""

_GPU_MEMORY_SETTINGS = {"XLA_PYTHON_CLIENT_MEM_FRACTION", "XLA_CLIENT_MEM_FRACTION"}


def asks_to_share(flags: Any) -> bool:
    """Return whether a command's parsed flags make it one of several processes."""
    return flags.distributed or flags.processes is not None or flags.process_id is not None


def take_share(processes: int | None = None, process_id: int | None = None) -> Share:
    """Return this process's share of the work, and leave room on the machine's devices for the others.

    Call this before any JAX computation.

    Args:
        processes: how many processes there are. With neither argument, the cluster is asked.
        process_id: which of them this is, from 0.

    Raises:
        InputError: if the numbers are impossible, or none are given and there is no cluster.
    """
    if processes is None and process_id is None:
        place = _read_environment() or _ask_jax()
    elif processes is None or process_id is None:
        raise InputError("--processes and --process-id go together: give both.")
    else:
        place = _Place(process_id, processes, local_id=process_id)
    if place.processes < 1:
        raise InputError(f"The number of processes is 1 or more, not {place.processes}.")
    if not 0 <= place.process_id < place.processes:
        raise InputError(f"The process id runs from 0 to {place.processes - 1}, not {place.process_id}.")
    if place.processes > 1:
        _share_devices(place.local_id)
    return Share(place.process_id, place.processes)


def _read_environment() -> _Place | None:
    for sign, names in _STARTERS.items():
        if sign in os.environ:
            try:
                return _Place(*(int(os.environ[name]) for name in names))
            except (KeyError, ValueError):
                raise InputError(
                    f"{sign} is set, but {', '.join(names)} are not all numbers: "
                    "give --processes and --process-id."
                ) from None
    return None


def _ask_jax() -> _Place:
    """Let JAX detect a Cloud TPU or Kubernetes cluster, in a child, so that this process stays alone."""
    child = subprocess.run([sys.executable, "-P", "-c", _ASK_JAX], capture_output=True, errors="replace")
    if child.returncode:
        cause = child.stderr.strip().rpartition("\n")[2]
        raise InputError(
            f"No Slurm, Open MPI, Cloud TPU or Kubernetes cluster answered ({cause}): "
            "give --processes and --process-id."
        )
    process_id, processes = map(int, child.stdout.split()[-2:])
    return _Place(process_id, processes, local_id=0)


def _share_devices(local_id: int) -> None:
    if not _GPU_MEMORY_SETTINGS & os.environ.keys():
        # Each process would otherwise reserve 75% of a GPU's memory.
        os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
    has_chosen_platform = bool(os.environ.get("JAX_PLATFORMS"))
    import jax

    if importlib.util.find_spec("libtpu") and not has_chosen_platform:
        warnings.warn(
            "Running on the CPU, since a TPU serves one process and a pod's hosts wait for each other. "
            "If this process has a TPU to itself, set JAX_PLATFORMS=tpu.",
            stacklevel=3,
        )
        jax.config.update("jax_platforms", "cpu")
    devices = jax.local_devices()
    if len(devices) > 1:
        jax.config.update("jax_default_device", devices[local_id % len(devices)])
