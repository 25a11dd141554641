"""The interface of an epoch schedule: the order in which eq. 11 meets the training entries."""

from typing import Any, NamedTuple, Protocol

from npil_jax.core.controller_checks import check_is_pytree
from npil_jax.core.controllers import Controller, Errors, Memory
from npil_jax.core.entries import Entries
from npil_jax.core.memory import next_memory
from npil_jax.core.model import Params, Scalar
from npil_jax.core.pytree import with_floats_as

# A schedule's own arrangement of the training entries. It has their `values` and the tensor's `shape`. It may
# have `places`, each entry's index in the flattened `values`, which lets users read the memory by entry.
Layout = Any


class Rule(NamedTuple):
    """The settings of eq. 11.

    Attributes:
        controller: refines each error.
        learning_rate: eta.
        regularization: lambda.
    """

    controller: Controller
    learning_rate: Scalar
    regularization: Scalar


class Schedule(Protocol):
    """One pass over the training entries."""

    def arrange(self, entries: Entries) -> Layout:
        """Lay the entries out, once and outside `jit`.

        Args:
            entries: the training entries.

        Returns:
            The layout for `sweep`.
        """

    def sweep(self, rule: Rule, params: Params, memory: Memory, layout: Layout) -> tuple[Params, Errors]:
        """Apply eq. 10-11 to every entry once, and leave the memory as it is.

        An entry is met once, so its next memory follows from its error. Leaving this to the caller spares a
        swarm from storing the memories of the particles that lose.

        Args:
            rule: the controller and the two rates.
            params: the model.
            memory: the controller's, laid out as `layout.values`.
            layout: from `arrange`.

        Returns:
            The updated model, and the error that each entry had at its turn.
        """


def epoch(
    schedule: Schedule, rule: Rule, params: Params, memory: Memory, layout: Layout
) -> tuple[Params, Memory]:
    """Apply eq. 10-11 to every training entry once.

    Args:
        schedule: the order of the updates.
        rule: the controller and the two rates.
        params: the model.
        memory: `controller.init(jnp.zeros_like(layout.values))` at first, then the last epoch's.
        layout: from `schedule.arrange`.

    Returns:
        The updated model and memory.
    """
    check_is_pytree(rule.controller)
    rule = with_floats_as(params.a.dtype, rule)
    params, errors = schedule.sweep(rule, params, memory, layout)
    return params, next_memory(rule.controller, errors, memory, layout)
