"""A study's methods as plain data, so that a resumed study can tell whether they are still the same."""

import dataclasses
import hashlib
import inspect
import math
import re
from collections.abc import Mapping
from types import FunctionType
from typing import Any

import jax
import numpy as np

# Their code changes with releases, which must not strand a study.
_LIBRARIES = ("npil_jax", "optax", "jax", "numpy", "pandas")
_Constant = str | bool | int | float | None


def fingerprint(value: Any) -> Any:
    """Describe a value by its fields. The user's own functions and classes also count by their code."""
    if isinstance(value, np.ndarray | np.generic | jax.Array):
        return fingerprint(value.tolist())
    if isinstance(value, float) and not math.isfinite(value):
        return str(value)  # JSON has no such numbers.
    if isinstance(value, _Constant):
        return value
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


def _code(module: str | None, functions: list[FunctionType]) -> dict[str, Any]:
    if (module or "").partition(".")[0] in _LIBRARIES:
        return {}
    return {
        "code": _digest("".join(map(_source, functions))),
        "constants": {function.__name__: _constants(function) for function in functions},
    }


def _source(function: FunctionType) -> str:
    try:
        return inspect.getsource(function)
    except OSError:  # Typed at a prompt, or generated.
        return repr(function.__code__.co_names)


def _constants(function: FunctionType) -> dict[str, str]:
    """Return the plain values that a function takes from around it, as digests, since one may be a secret."""
    outer, parameters = inspect.getclosurevars(function), inspect.signature(function).parameters
    defaults = {name: parameter.default for name, parameter in parameters.items()}
    values = {**outer.globals, **outer.nonlocals, **defaults}
    return {name: _digest(repr(value)) for name, value in values.items() if _is_constant(value)}


def _is_constant(value: Any) -> bool:
    # A list or an array may be a function's own workspace, which changes as it runs.
    return all(map(_is_constant, value)) if isinstance(value, tuple) else isinstance(value, _Constant)


def _digest(text: str) -> str:
    return hashlib.sha256(text.encode()).hexdigest()[:16]
