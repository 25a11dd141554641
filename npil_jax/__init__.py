"""Recover missing readings in electricity meter data.

`read`, `recover` and `write` work on tables. The paper's method, in pure JAX, is in `npil_jax.core`.
"""

import importlib
from typing import TYPE_CHECKING, Any

from npil_jax.errors import DivergenceError, InputError

if TYPE_CHECKING:
    from npil_jax.datasets.sample import load_sample
    from npil_jax.fleet.api import recover_fleet
    from npil_jax.io.layout.value import Layout
    from npil_jax.io.reader import sniff
    from npil_jax.joining.api import read
    from npil_jax.recovery.api import recover
    from npil_jax.recovery.result import Recovery
    from npil_jax.recovery.totalling.by_period import Totals
    from npil_jax.saved_imputer import load_imputer, save_imputer
    from npil_jax.writing.api import write

__all__ = [
    "DivergenceError",
    "InputError",
    "Layout",
    "Recovery",
    "Totals",
    "load_imputer",
    "load_sample",
    "read",
    "recover",
    "recover_fleet",
    "save_imputer",
    "sniff",
    "write",
]

# Imported on first use, so that `npil --help` waits for neither JAX nor pandas.
_HOMES = {
    "Layout": "io.layout.value",
    "Recovery": "recovery.result",
    "Totals": "recovery.totalling.by_period",
    "load_imputer": "saved_imputer",
    "load_sample": "datasets.sample",
    "read": "joining.api",
    "recover": "recovery.api",
    "save_imputer": "saved_imputer",
    "recover_fleet": "fleet.api",
    "sniff": "io.reader",
    "write": "writing.api",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(f"{__name__}.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
