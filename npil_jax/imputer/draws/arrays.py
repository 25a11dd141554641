"""What the sampler needs of JAX and NumPy beyond `imputer.backend`: above all, lists of varying length."""

from collections.abc import Callable, Sequence
from statistics import NormalDist
from typing import Any, NamedTuple, TypeVar

import numpy as np
from jaxtyping import Bool, Float, Int

from npil_jax.imputer.backend import Array, jax, jnp, namespace, segment_sum, take, vmap

State = TypeVar("State")
Key = Any  # A JAX key, or a NumPy generator.
Scalar = Float[Array, ""]
Count = Int[Array, ""]
Series = Float[Array, " time"]
Mask = Bool[Array, " time"]
RowIndex = Int[Array, " time"]
HOURS = 24
# Keeps a divisor above 0, whatever the readings' unit.
TINY = 1e-30
# Uniform numbers stay this far from 0 and 1, so that their normal quantiles are finite.
MARGIN = 1e-6
# NumPy pays for each call and JAX for each padded place, so NumPy takes this many batches at once.
NUMPY_BATCHES = 32


def as_float(array: Any) -> Array:
    """Convert to the working precision: float32 in JAX, and float64 in NumPy."""
    return array.astype(jnp.float32 if namespace(array) is not np else np.float64)


def as_int(array: Any) -> Array:
    """Truncate to the integers that rows are numbered with."""
    return array.astype(np.int32)


def clip(values: Any, low: Any, high: Any) -> Array:
    """Clip without the checks that make NumPy's own function slow on small arrays."""
    xp = namespace(values)
    return xp.minimum(xp.maximum(values, low), high)


def masked_mean(values: Array, mask: Array) -> Scalar:
    """Average the values where the mask is true, which gives 0 if it never is."""
    xp = namespace(values)
    return xp.where(mask, values, 0).sum() / xp.maximum(as_float(mask.sum()), 1)


def put(array: Any, places: Any, values: Any) -> Array:
    """Write at `places`, and drop those of a padded batch. A NumPy array is changed in place."""
    if namespace(array) is not np:
        return array.at[places].set(values.astype(array.dtype), mode="drop")
    array[places] = values
    return array


def group_sums(terms: Sequence[Array], group: Array, groups: int) -> Sequence[Array]:
    """Sum each of the terms within each group. JAX does all in one scatter, since each is slow to compile."""
    if namespace(terms, group) is np:
        return [segment_sum(term, group, groups) for term in terms]
    return list(jax.ops.segment_sum(jnp.stack(list(map(as_float, terms)), axis=1), group, groups).T)


def prefix_sums(values: Array) -> Array:
    """Return the sum of the values before each place, and of them all."""
    xp = namespace(values)
    return xp.concatenate([xp.zeros(1, values.dtype), xp.cumsum(values, dtype=values.dtype)])


def draw_uniform(key: Any, salt: Any, size: int) -> Float[Array, " size"]:
    """Draw uniform numbers. Each salt gives others with one JAX key, and a NumPy generator just moves on."""
    if isinstance(key, np.random.Generator):
        return key.uniform(MARGIN, 1 - MARGIN, size)
    return jax.random.uniform(jax.random.fold_in(key, salt), (size,), jnp.float32, MARGIN, 1 - MARGIN)


def normal_quantile(share: Any) -> Array:
    """Turn uniform numbers into standard normal ones."""
    if namespace(share) is not np:
        return jax.scipy.special.ndtri(share)
    # There are few of them, and SciPy is slow to import.
    return np.reshape(list(map(NormalDist().inv_cdf, share.ravel().tolist())), share.shape)


def lax_map(function: Callable[[Any], State], items: Any) -> State:
    """Apply a function along the first axis, one item at a time, and stack its results."""
    return jax.lax.map(function, items) if namespace(items) is not np else vmap(function, items)


def fori_loop(step: Callable[[Any, State], State], count: Any, state: State) -> State:
    """Return `lax.fori_loop(0, count, step, state)`."""
    if namespace(count) is not np:
        return jax.lax.fori_loop(jnp.zeros_like(count), count, step, state)
    for number in range(count):
        state = step(number, state)
    return state


def cond(condition: Any, if_true: Callable[[], Array], if_false: Callable[[], Array]) -> Array:
    """Compute only the branch that a scalar condition picks."""
    if namespace(condition) is not np:
        return jax.lax.cond(condition, lambda: as_float(if_true()), lambda: as_float(if_false()))
    return if_true() if condition else if_false()


class Indices(NamedTuple):
    """The first `count` of the `places` are those where a mask is true. The rest lie past its end."""

    places: Int[Array, " place"]
    count: Count  # type: ignore[assignment]


def nonzero(mask: Bool[Array, " place"]) -> Indices:
    """List the true places, in an array whose shape does not depend on their number."""
    xp, size = namespace(mask), len(mask)
    before = prefix_sums(as_int(mask))
    targets = xp.where(mask, before[:-1], size)
    # The false places all land in one extra cell, which is cut off.
    places = put(xp.full(size + 1, size, np.int32), targets, xp.arange(size))[:-1]
    return Indices(places, before[-1])


def in_batches(update: Callable[[State, Array], State], state: State, items: Indices, batch: int) -> State:
    """Pass the listed places to `update`, at a cost that follows their number and not the room for them.

    JAX pads the last batch with a place past the end, which `put` drops.
    """
    places, count = items
    xp = namespace(places)
    batch *= 1 if xp is not np else NUMPY_BATCHES

    def step(number: Count, state: State) -> State:
        if xp is np:
            return update(state, places[:count][number * batch : (number + 1) * batch].astype(np.intp))
        positions = number * batch + jnp.arange(batch, dtype=jnp.int32)
        return update(state, jnp.where(positions < count, take(places, positions), len(places)))

    return fori_loop(step, -(-count // batch), state)
