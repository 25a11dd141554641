"""The interface that NPIL, its variants and the baselines share."""

from typing import Any, NamedTuple, Protocol

from jaxtyping import PRNGKeyArray

from npil_jax.core.entries import Entries
from npil_jax.core.model import Score
from npil_jax.core.schedule import Layout

# Any pytree with a `params` attribute.
State = Any


class Data(NamedTuple):
    """The training entries as a solver laid them out, and the validation entries."""

    train: Layout
    validation: Entries


class Solver(Protocol):
    """A way to train the model. It is a pytree, so new hyper-parameters do not recompile."""

    @property
    def epochs_per_step(self) -> int:
        """How many passes over the training entries one step takes."""

    def prepare(self, train: Entries, validation: Entries) -> Data:
        """Lay the data out, once and outside `jit`."""

    def init(self, key: PRNGKeyArray, data: Data) -> State:
        """Return the state before the first iteration."""

    def step(self, key: PRNGKeyArray, state: State, data: Data) -> tuple[State, Score]:
        """Run one iteration, and score its model on the validation entries."""
