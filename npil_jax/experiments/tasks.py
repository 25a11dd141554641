"""From a config to a filled workdir."""

import tempfile
from pathlib import Path

from ml_collections import ConfigDict

from npil_jax.errors import InputError
from npil_jax.experiments.config import check_config
from npil_jax.experiments.dataset import load_dataset
from npil_jax.experiments.single_run import run_once
from npil_jax.experiments.study.catalogue import select_rows
from npil_jax.experiments.study.runner import run_study
from npil_jax.files import FilePath
from npil_jax.runtime import Share


def launch(config: ConfigDict, workdir: FilePath) -> None:
    """Run the fit or the study that `config` describes, print its results, and write them to `workdir`."""
    launch_share(config, Path(workdir), Share(0, 1))


def launch_share(config: ConfigDict, workdir: Path, share: Share) -> None:
    """`launch`, as one of several processes."""
    check_config(config)
    if config.task == "study":
        select_rows(config)  # Refuses an unknown name before the data is read.
    elif share.count > 1:
        raise InputError("Only a study divides among processes. For one fit, set config.swarm.all_devices.")
    dataset = load_dataset(config)
    workdir = workdir.expanduser()
    try:
        workdir.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=workdir).close()
    except OSError as error:
        raise InputError(f"{workdir}: Cannot write to the workdir ({error.strerror}).") from None
    print("\n".join(filter(None, [dataset.notice, repr(dataset)])), flush=True)
    if config.task == "study":
        run_study(config, dataset, workdir, share)
    else:
        run_once(config, dataset, workdir)
    print(f"The results for {dataset.title} are in {workdir}.")
