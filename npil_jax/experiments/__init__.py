"""The paper's protocol, single runs and whole studies."""

from npil_jax.core import Scaling
from npil_jax.experiments.config import default_config
from npil_jax.experiments.dataset import Dataset, load_dataset
from npil_jax.experiments.fillers import Filler
from npil_jax.experiments.protocol import Split, split_tensor
from npil_jax.experiments.saved_model import SavedModel, load_model
from npil_jax.experiments.study.methods import Method
from npil_jax.experiments.study.storage import load_study
from npil_jax.experiments.tasks import launch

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
