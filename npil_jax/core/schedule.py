"""The interface of an epoch schedule: the order in which eq. 11 meets the training entries."""

from typing import Any, NamedTuple, Protocol

from npil_jax.core.controllers import Controller, Errors, Memory
from npil_jax.core.entries import Entries
from npil_jax.core.memory import next_memory
from npil_jax.core.model import Params, Scalar
from npil_jax.core.pytree import with_floats_as

# A schedule's own arrangement of the training entries. It has their `values` and the tensor's `shape`.
Layout = Any


class Rule(NamedTuple):
    """The settings of eq. 11: the controller, eta and lambda."""

    controller: Controller
    learning_rate: Scalar
    regularization: Scalar


class Schedule(Protocol):
    """One pass over the training entries."""

    def arrange(self, entries: Entries) -> Layout:
        """Lay the entries out, once and outside `jit`."""

    def sweep(self, rule: Rule, params: Params, memory: Memory, layout: Layout) -> tuple[Params, Errors]:
        """Return the updated model, and the instant error that each entry had at its turn.

        An entry is met once, so its next memory follows from that error. Leaving this to the caller
        spares a swarm from storing the memories of the particles that lose.
        """


def epoch(
    schedule: Schedule, rule: Rule, params: Params, memory: Memory, layout: Layout
) -> tuple[Params, Memory]:
    """Apply eq. 10-11 to every training entry once."""
    rule = with_floats_as(params.a.dtype, rule)
    params, errors = schedule.sweep(rule, params, memory, layout)
    return params, next_memory(rule.controller, errors, memory, layout)
