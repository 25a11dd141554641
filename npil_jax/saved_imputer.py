"""An imputer's model on disk. `npil_jax.imputer` itself touches no files."""

from functools import partial
from pathlib import Path
from typing import Any

import jax
import numpy as np

from npil_jax import imputer
from npil_jax.errors import InputError
from npil_jax.files import FilePath
from npil_jax.stored import open_arrays, write_arrays

# Weights mean nothing without the features that they were fitted to, so a change to those is a new version.
FORMAT_VERSION = 1


def save_imputer(model: imputer.Model, path: FilePath) -> None:
    """Write a model as a NumPy archive of plain arrays, with a format version and without pickle.

    Args:
        model: what `imputer.fit` returned.
        path: the file to write or replace, such as "home.npz".

    Raises:
        InputError: if it is not one model, or the file cannot be written.
    """
    if not isinstance(model, imputer.Model):
        raise InputError(f"save_imputer takes the Model from imputer.fit, not a {type(model).__name__}.")
    if np.ndim(model.first_day):
        raise InputError("This is a batch of models. Save each one: jax.tree.map(lambda x: x[i], models).")
    about = {
        "format_version": FORMAT_VERSION,
        "rows": int(model.rows),
        "slots": int(model.slots),
        "coupled": model.coupling is not None,
    }
    try:
        write_arrays(Path(path).expanduser(), about, _by_name(model))
    except OSError as error:
        raise InputError(f"{path}: The model cannot be written there ({error.strerror}).") from None


def load_imputer(path: FilePath) -> imputer.Model:
    """Open a model that `save_imputer` wrote. No code in the file is ever run.

    Args:
        path: the file.

    Returns:
        The model, of NumPy arrays, for `imputer.predict`.

    Raises:
        InputError: if the file is absent, damaged, or from a later release.
    """
    with open_arrays(Path(path).expanduser(), FORMAT_VERSION, "a saved imputer") as (about, arrays):
        blank, leaves = _blank_model(about, *arrays["partners"].shape), []
        for name, wanted in _by_name(blank).items():
            leaves.append(found := arrays[name])
            if (found.shape, found.dtype.kind) != (wanted.shape, wanted.dtype.kind):
                raise ValueError(f"{name} is {found.dtype} {found.shape}, not {wanted.dtype} {wanted.shape}")
        return jax.tree.unflatten(jax.tree.structure(blank), leaves)


def _by_name(model: imputer.Model) -> dict[str, Any]:
    leaves = jax.tree.leaves_with_path(model)
    return {jax.tree_util.keystr(path, simple=True, separator="."): leaf for path, leaf in leaves}


def _blank_model(about: dict[str, Any], channels: int, partners: int) -> imputer.Model:
    """Return the shapes that `fit` gives to a model of such a table, without fitting one."""
    rows, slots = about["rows"], about["slots"]
    if min(rows, slots, channels) < 1:
        raise ValueError("it describes an empty table")
    stages = imputer.Stages(partners=partners > 0, low_rank=bool(about["coupled"]), network=False)
    table = (jax.ShapeDtypeStruct((rows, channels), dtype) for dtype in (np.float32, bool))
    fit = partial(imputer.fit, calendar=imputer.Calendar.regular(rows, slots), stages=stages)
    return jax.eval_shape(fit, jax.random.key(0), *table)
