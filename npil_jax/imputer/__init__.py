"""The model behind `recover`, as pure functions on `(time, channel)` arrays. See `docs/model.md`."""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from npil_jax.imputer.public import Calendar, Model, Prediction, Stages, fit, predict, sample

__all__ = ["Calendar", "Model", "Prediction", "Stages", "fit", "predict", "sample"]


# Imported on first use, since they bring JAX, which takes longer to import than a home takes to fit.
def __getattr__(name: str) -> Any:
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(f"{__name__}.public"), name)


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
