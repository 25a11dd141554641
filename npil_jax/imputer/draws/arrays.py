"""What the sampler needs of JAX and NumPy beyond `imputer.backend`: above all, lists of varying length."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
import scipy.special
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from npil_jax.imputer.backend import namespace, vmap

State = TypeVar("State")
Key = PRNGKeyArray | np.random.Generator
Scalar = Float[Array, ""]
Count = Int[Array, ""]
Series = Float[Array, " time"]
Mask = Bool[Array, " time"]
Rows = Int[Array, " time"]
TINY = 1e-30
# Uniform numbers stay this far from 0 and 1, so that their normal quantiles are finite.
MARGIN = 1e-6
# NumPy pays for each call and JAX for each padded place, so NumPy takes this many batches at once.
NUMPY_BATCHES = 32


def real(array: Any) -> Array:
    """Convert to the working precision: float32 in JAX, and float64 in NumPy."""
    return array.astype(jnp.float32 if namespace(array) is jnp else np.float64)


def whole(array: Any) -> Array:
    return array.astype(np.int32)


def clip(values: Any, low: Any, high: Any) -> Array:
    """Clip without the checks that make NumPy's own function slow on small arrays."""
    xp = namespace(values)
    return xp.minimum(xp.maximum(values, low), high)


def at(values: Array, places: Any) -> Array:
    """Look up along the first axis. A place beyond either end reads that end."""
    return values.take(places, axis=0, mode="clip")


def put(array: Any, places: Any, values: Any) -> Array:
    """Write at `places`, and drop those of a padded batch. A NumPy array is changed in place."""
    if namespace(array) is jnp:
        return array.at[places].set(values.astype(array.dtype), mode="drop")
    array[places] = values
    return array


def sum_by_group(values: Any, group: Any, groups: int) -> Float[Array, " group"]:
    """Sum in the working precision, so that the mean of equal readings is that reading."""
    if namespace(group) is jnp:
        return jax.ops.segment_sum(real(values), group, groups)
    return real(np.bincount(group, values, groups)[:groups])


def total_before(values: Array) -> Array:
    """Return the sum of the values before each place, and of them all."""
    xp = namespace(values)
    return xp.concatenate([xp.zeros(1, values.dtype), xp.cumsum(values, dtype=values.dtype)])


def uniform(key: Any, salt: Any, size: int) -> Float[Array, " size"]:
    """Draw uniform numbers. Each salt gives others with one JAX key, and a NumPy generator just moves on."""
    if isinstance(key, np.random.Generator):
        return key.uniform(MARGIN, 1 - MARGIN, size)  # type: ignore[return-value]
    return jax.random.uniform(jax.random.fold_in(key, salt), (size,), jnp.float32, MARGIN, 1 - MARGIN)


def normal_quantile(share: Any) -> Array:
    return jax.scipy.special.ndtri(share) if namespace(share) is jnp else scipy.special.ndtri(share)


def stack_each(function: Callable[[Any], State], items: Any) -> State:
    """Apply a function along the first axis, one item at a time, and stack its results."""
    return lax.map(function, items) if namespace(items) is jnp else vmap(function, items)


def repeat(step: Callable[[Any, State], State], count: Any, state: State) -> State:
    if namespace(count) is jnp:
        return lax.fori_loop(jnp.zeros_like(count), count, step, state)
    for number in range(count):
        state = step(number, state)
    return state


def either(condition: Any, if_true: Callable[[], Array], if_false: Callable[[], Array]) -> Array:
    """Compute only the branch that a scalar condition picks."""
    if namespace(condition) is jnp:
        return lax.cond(condition, lambda: real(if_true()), lambda: real(if_false()))
    return if_true() if condition else if_false()


class Listed(NamedTuple):
    """The first `count` of the `places` are those where a mask is true. The rest lie past its end."""

    places: Int[Array, " place"]
    count: Count  # type: ignore[assignment]


def listed(mask: Bool[Array, " place"]) -> Listed:
    xp, size = namespace(mask), len(mask)
    before = total_before(whole(mask))
    targets = xp.where(mask, before[:-1], size)
    return Listed(put(xp.full(size + 1, size, np.int32), targets, xp.arange(size))[:-1], before[-1])


def in_batches(update: Callable[[State, Array], State], state: State, items: Listed, batch: int) -> State:
    """Pass the listed places to `update`, at a cost that follows their number and not the room for them.

    JAX pads the last batch with a place past the end, which `put` drops.
    """
    places, count = items
    xp = namespace(places)
    batch *= 1 if xp is jnp else NUMPY_BATCHES

    def step(number: Count, state: State) -> State:
        if xp is np:
            return update(state, places[:count][number * batch : (number + 1) * batch].astype(np.intp))
        positions = number * batch + jnp.arange(batch, dtype=jnp.int32)
        return update(state, jnp.where(positions < count, at(places, positions), len(places)))

    return repeat(step, -(-count // batch), state)
