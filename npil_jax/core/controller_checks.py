"""Refuse a user's controller that would fail deep inside a loop, or quietly act as another."""

import contextlib
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from npil_jax.core.controllers import Controller, Errors, Memory
from npil_jax.core.pytree import is_traced
from npil_jax.errors import InputError

# Three epochs of errors of unlike sizes, since a reduction such as clipping by norm may act on only some.
_ERRORS = np.outer([1, 1e-2, 1e2], [0.3, -0.04, 1.7, 0.11, -0.8]).astype(np.float32)
_STAND_IN_GAIN = 0.7
_NOT_ELEMENTWISE = (
    "{}.refine must answer each error on its own, since a schedule shows it one entry at a time. To use a "
    "statistic of all entries, such as mean(error**2), return it as a scalar in the memory, and read it from "
    "there in the next epoch."
)


def check_is_pytree(controller: Controller) -> None:
    """Refuse a controller that could not pass through `jit`.

    Args:
        controller: as the user gave it.
    """
    if isinstance(controller, type):
        raise InputError(f"The controller is a class: call it, as in {controller.__name__}().")
    name = type(controller).__name__
    if controller is not None and not (hasattr(controller, "init") and hasattr(controller, "refine")):
        raise InputError(f"{name} needs two methods as a controller: init(zeros) and refine(error, memory).")
    for path, leaf in jax.tree.leaves_with_path(controller):
        if hasattr(leaf, "refine"):
            raise InputError(
                f"{type(leaf).__name__} is no pytree: make it a NamedTuple, or put @npil_jax.core.pytree "
                "above its class."
            )
        if callable(leaf) or isinstance(leaf, str):
            raise InputError(
                f"{name}{jax.tree_util.keystr(path)} is no number: put @npil_jax.core.pytree above the "
                "class, and declare that field with static()."
            )


def rehearse(controller: Controller, entry_by_entry: Callable[[Controller, Errors, Memory], Errors]) -> None:
    """Check that a controller keeps its memory, and answers alike however many errors it is shown.

    Args:
        controller: any gains of it that are being traced are replaced by numbers.
        entry_by_entry: refines errors as a schedule does.
    """
    name = type(controller).__name__
    controller = jax.tree.map(_stand_in, controller)
    # A controller that takes a traced value from around it cannot be run on numbers.
    with jax.core.eval_context(), contextlib.suppress(jax.errors.UnexpectedTracerError):
        memory = controller.init(jnp.zeros_like(_ERRORS[0]))
        for errors in map(jnp.asarray, _ERRORS):
            together, after = _checked_answer(name, controller.refine(errors, memory), errors, memory)
            try:
                apart = entry_by_entry(controller, errors, memory)
            except (IndexError, TypeError, ValueError) as error:
                raise InputError(_NOT_ELEMENTWISE.format(name)) from error
            if apart.shape != errors.shape or not _agree(apart, together):
                raise InputError(_NOT_ELEMENTWISE.format(name))
            memory = after


def _stand_in(gain: Any) -> Any:
    if not is_traced(gain):
        return gain
    if jax.dtypes.issubdtype(gain.dtype, jax.dtypes.prng_key):
        with jax.core.eval_context():
            return jnp.broadcast_to(jax.random.key(0), gain.shape)
    return np.full(gain.shape, _STAND_IN_GAIN).astype(gain.dtype)


def _checked_answer(name: str, answer: Any, errors: Errors, memory: Memory) -> tuple[Errors, Memory]:
    if not isinstance(answer, tuple | list) or len(answer) != 2:
        raise InputError(f"{name}.refine must return a pair: the refined error, and the next memory.")
    refined, after = answer
    if jax.tree.map(jnp.shape, refined) != errors.shape:
        raise InputError(_NOT_ELEMENTWISE.format(name))
    given, returned = (jax.tree.map(jnp.shape, each) for each in (memory, after))
    if jax.tree.flatten(given) != jax.tree.flatten(returned):
        raise InputError(
            f"{name}.refine must return its memory in the form that init gives it. For {len(errors)} "
            f"errors, it was given the shapes {given}, and returned {returned}."
        )
    return refined, after


def _agree(first: Errors, second: Errors) -> bool:
    size = np.abs(np.nan_to_num(second, posinf=0, neginf=0)).max()
    return np.allclose(first, second, rtol=1e-3, atol=1e-4 * size, equal_nan=True)
