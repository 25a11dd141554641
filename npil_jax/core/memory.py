"""A controller's memory, as the schedules handle it.

A leaf of the memory that grows with the entries is their own, such as the PID buffers. Any other leaf, such
as a step count, is shared: every entry reads the same value, and it advances once in each epoch.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Int

from npil_jax.core.controller_checks import rehearse
from npil_jax.core.controllers import Controller, Errors, Memory

# The memory's leaves that belong to entries, with the entries' axes first. A shared leaf's place holds None.
OwnMemory = list[Array | None]
# `Controller.refine` on own memory. It returns the refined errors alone.
Refine = Callable[[Errors, OwnMemory], Errors]


def _entry_axes(controller: Controller) -> list[int | None]:
    """Find each leaf's axis of entries, by watching which one grows with them."""

    def shapes(count: int) -> list[tuple[int, ...]]:
        memory = jax.eval_shape(lambda: controller.init(jnp.zeros(count, jnp.float32)))
        return [leaf.shape for leaf in jax.tree.leaves(memory)]

    return [
        next((axis for axis, size in enumerate(few) if size != more[axis]), None)
        for few, more in zip(shapes(2), shapes(3), strict=True)
    ]


def split_memory(controller: Controller, memory: Memory, ndim: int) -> tuple[OwnMemory, Refine]:
    """Part the entries' own memory from what they share.

    Args:
        controller: made the memory.
        memory: of all the training entries.
        ndim: how many axes the layout's `values` has.

    Returns:
        The own memory, for a schedule to slice as it slices `values`, and a function that refines the errors
        of any such slice. The controller sees one entry at a time, so it acts alike under every schedule.

    Raises:
        InputError: if the controller loses its memory, or needs to see more than one entry.
    """
    # Rehearsing costs a little compiling, which the controllers of this package are spared.
    if not type(controller).__module__.startswith("npil_jax."):
        rehearse(controller, _entry_by_entry)
    return _split(controller, memory, ndim)


def _entry_by_entry(controller: Controller, errors: Errors, memory: Memory) -> Errors:
    own, refine = _split(controller, memory, errors.ndim)
    return refine(errors, own)


def _split(controller: Controller, memory: Memory, ndim: int) -> tuple[OwnMemory, Refine]:
    leaves, structure = jax.tree.flatten(memory)

    def refine(errors: Errors, own: OwnMemory) -> Errors:
        if errors.ndim:
            return jax.vmap(refine)(errors, own)
        whole = [shared if mine is None else mine for mine, shared in zip(own, leaves, strict=True)]
        return controller.refine(errors, jax.tree.unflatten(structure, whole))[0]

    def entries_first(leaf: Array, axis: int | None) -> Array | None:
        return None if axis is None else jnp.moveaxis(leaf, range(axis, axis + ndim), range(ndim))

    return list(map(entries_first, leaves, _entry_axes(controller))), refine


def in_entry_order(controller: Controller, memory: Memory, places: Int[Array, " entry"], ndim: int) -> Memory:
    """Take the memory out of a schedule's layout.

    Args:
        controller: made the memory.
        memory: laid out as the layout's `values`.
        places: where each entry is in the flattened `values`.
        ndim: how many axes `values` has.

    Returns:
        The memory with one axis of entries, in their given order and without padding.
    """

    def ordered(leaf: Array, axis: int | None) -> Array:
        if axis is None:
            return leaf
        return jnp.take(jax.lax.collapse(jnp.asarray(leaf), axis, axis + ndim), places, axis)

    leaves, structure = jax.tree.flatten(memory)
    return jax.tree.unflatten(structure, map(ordered, leaves, _entry_axes(controller)))


def next_memory(controller: Controller, errors: Errors, memory: Memory, layout: Any) -> Memory:
    """Advance the memory by one epoch.

    Args:
        controller: made the memory.
        errors: the error that each entry had at its turn, laid out as `layout.values`.
        memory: from before the epoch.
        layout: the schedule's arrangement of the entries.

    Returns:
        The memory after the epoch. A shared leaf is what `refine` returns for all the errors at once.
    """
    after = controller.refine(errors, memory)[1]
    axes, places = _entry_axes(controller), getattr(layout, "places", None)
    if places is None or None not in axes:
        return after
    # A shared statistic, such as the mean squared error, must not count the layout's padding.
    unpadded = controller.refine(
        errors.ravel()[places], in_entry_order(controller, memory, places, errors.ndim)
    )[1]
    leaves, structure = jax.tree.flatten(after)
    triples = zip(leaves, jax.tree.leaves(unpadded), axes, strict=True)
    return jax.tree.unflatten(structure, [shared if axis is None else own for own, shared, axis in triples])
