"""The model behind `recover`, as pure functions on `(time, channel)` arrays. See `docs/model.md`."""

from npil_jax.imputer.calendar import Calendar
from npil_jax.imputer.draws import sample
from npil_jax.imputer.fitting import fit
from npil_jax.imputer.model import Model, Stages
from npil_jax.imputer.prediction import Prediction, predict

__all__ = ["Calendar", "Model", "Prediction", "Stages", "fit", "predict", "sample"]
