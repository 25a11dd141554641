"""The paper's protocol, single runs and whole studies."""

from npil_jax.experiments.launcher import launch
from npil_jax.experiments.methods import Method
from npil_jax.experiments.protocol import Scaling, Split, split_tensor
from npil_jax.experiments.saved_model import SavedModel, load_model
from npil_jax.experiments.settings import default_config

__all__ = ["Method", "SavedModel", "Scaling", "Split", "default_config", "launch", "load_model", "split_tensor"]
