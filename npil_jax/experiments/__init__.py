"""The paper's protocol, single runs and whole studies."""

from npil_jax.experiments.dataset import Dataset, load_dataset
from npil_jax.experiments.fillers import Filler
from npil_jax.experiments.launcher import launch
from npil_jax.experiments.methods import Method
from npil_jax.experiments.protocol import Scaling, Split, split_tensor
from npil_jax.experiments.saved_model import SavedModel, load_model
from npil_jax.experiments.settings import default_config
from npil_jax.experiments.study_files import load_study

__all__ = [
    "Dataset",
    "Filler",
    "Method",
    "SavedModel",
    "Scaling",
    "Split",
    "default_config",
    "launch",
    "load_dataset",
    "load_model",
    "load_study",
    "split_tensor",
]
