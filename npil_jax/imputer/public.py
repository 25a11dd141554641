"""The public names, ready for JAX's transformations. `recover` takes them from their own modules."""

from npil_jax.core.pytree import register
from npil_jax.imputer.calendar import Calendar
from npil_jax.imputer.draws import sample
from npil_jax.imputer.fitting import fit
from npil_jax.imputer.model import Model, Stages
from npil_jax.imputer.prediction import Prediction, predict

__all__ = ["Calendar", "Model", "Prediction", "Stages", "fit", "predict", "sample"]

register(Calendar)
register(Model)
register(Stages)
