"""Start the task that a config names: one fit, a study or the benchmark."""

from pathlib import Path

from ml_collections import ConfigDict

from npil_jax.errors import InputError
from npil_jax.experiments.benchmark.runner import run_benchmark
from npil_jax.experiments.config import check_config
from npil_jax.experiments.dataset import describe, load_dataset
from npil_jax.experiments.screen import say
from npil_jax.experiments.single_run import run_once
from npil_jax.experiments.study.catalogue import select_rows
from npil_jax.experiments.study.runner import run_study
from npil_jax.files import FilePath, probe_folder
from npil_jax.runtime import Share


def launch(config: ConfigDict, workdir: FilePath) -> None:
    """Run one fit, a study or the benchmark, print its results, and write them to a folder.

    Args:
        config: `default_config()` with any changes. Its `task` is "fit", "study" or "benchmark".
        workdir: the folder, which is made if need be. A study that it already holds is resumed.
            `load_model` and `load_study` open what is written there.

    Raises:
        InputError: if a setting or the data cannot be used, or the folder holds a different study.
        DivergenceError: if the fit blew up, or a study's method did at every point of its grid.
    """
    launch_share(config, Path(workdir), Share(0, 1))


def launch_share(config: ConfigDict, workdir: Path, share: Share) -> None:
    """Do what `launch` does, as one of several processes."""
    check_config(config)
    if config.task != "fit":
        select_rows(config)  # Refuses an unknown name before the data is read.
    if config.task != "study" and share.count > 1:
        raise InputError("Only a study divides among processes. For one fit, set config.swarm.all_devices.")
    dataset = load_dataset(config)
    workdir = workdir.expanduser()
    _make_workdir(workdir)
    say(describe(dataset))
    if config.task == "study":
        run_study(config, dataset, workdir, share)
    elif config.task == "benchmark":
        run_benchmark(config, dataset, workdir)
    else:
        run_once(config, dataset, workdir)
    say(f"The results for {dataset.title} are in {workdir}.")


def _make_workdir(workdir: Path) -> None:
    """Find out before the slow work whether results can be written."""
    try:
        workdir.mkdir(parents=True, exist_ok=True)
        probe_folder(workdir)
    except OSError as error:
        raise InputError(f"{workdir}: Cannot write to the workdir ({error.strerror}).") from None
