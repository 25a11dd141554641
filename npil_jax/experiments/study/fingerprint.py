"""A study's methods as plain data, so that a resumed study can tell whether they are still the same."""

import dataclasses
import hashlib
import inspect
import re
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

# Their code changes with releases, which must not strand a study.
_LIBRARIES = ("npil_jax", "optax", "jax", "numpy", "pandas")


def fingerprint(value: Any) -> Any:
    """Describe a value by its fields. The user's own functions and classes also count by their code."""
    if value is None or isinstance(value, str | bool | int | float):
        return value
    if isinstance(value, np.ndarray | np.generic | jax.Array):
        return value.tolist()
    if inspect.isfunction(value):
        return {"function": value.__name__, **_code(value.__module__, [value])}
    if dataclasses.is_dataclass(value) or hasattr(value, "_asdict"):
        fields = vars(value) if dataclasses.is_dataclass(value) else value._asdict()
        kind = type(value)
        own = [item for name, item in vars(kind).items() if not name.startswith("__")]
        methods = [item for item in own if inspect.isfunction(item)]
        return {"type": kind.__name__, **_code(kind.__module__, methods), **fingerprint(fields)}
    if isinstance(value, Mapping):
        # Where the particles run changes no result.
        return {str(key): fingerprint(item) for key, item in value.items() if key != "all_devices"}
    if isinstance(value, list | tuple | range):
        return [fingerprint(item) for item in value]
    return re.sub(r" at 0x[0-9a-fA-F]+", "", repr(value))


def _code(module: str | None, functions: list) -> dict[str, str]:
    if (module or "").partition(".")[0] in _LIBRARIES:
        return {}
    digest = hashlib.sha256()
    for function in functions:
        try:
            digest.update(inspect.getsource(function).encode())
        except OSError:  # Typed at a prompt, or generated.
            digest.update(repr(function.__code__.co_names).encode())
    return {"code": digest.hexdigest()[:16]}
