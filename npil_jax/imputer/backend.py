"""Run the model's one definition on JAX arrays, or at once on NumPy arrays.

XLA takes far longer to compile the model for a new shape than a CPU takes to fit one home. So each stage
works in the array library of its inputs, which it calls `xp`. These are the few operations that the two
libraries spell differently. JAX is imported only once something needs it.
"""

import importlib
import sys
from collections.abc import Callable, Iterable
from functools import cache
from types import ModuleType
from typing import TYPE_CHECKING, Any, TypeAlias, TypeVar

import numpy as np
from jaxtyping import Bool, Float, Int

from npil_jax.imputer.trees import leaves, map_leaves


class _ImportedOnUse:
    def __init__(self, module: str) -> None:
        self._module = module

    def __getattr__(self, name: str) -> Any:
        return getattr(importlib.import_module(self._module), name)


if TYPE_CHECKING:
    import jax
    import jax.numpy as jnp
else:
    jax, jnp = _ImportedOnUse("jax"), _ImportedOnUse("jax.numpy")

Array: TypeAlias = Any
Cells = Float[Array, " cell"]
Carry = TypeVar("Carry")

# Enough cells to amortise each operation's overhead, and few enough for their features to stay in cache.
CELLS_AT_ONCE = 4096
# Under `jit` the rounds of dropping negative weights must be a fixed number.
ACTIVE_SET_ROUNDS = 4
# Up to this many cells, even an unoptimised fit runs in a second or two.
UNOPTIMISED_CELLS = 5000


def namespace(*trees: Any) -> ModuleType:
    """Return `jax.numpy` if any leaf is a JAX array or a tracer, and otherwise `numpy`."""
    if "jax" not in sys.modules or (len(trees) == 1 and type(trees[0]) is np.ndarray):
        return np
    others = (leaf for leaf in leaves(trees) if type(leaf) is not np.ndarray)
    return jax.numpy if any(isinstance(leaf, jax.Array) for leaf in others) else np


def is_array(value: Any) -> bool:
    """Tell whether a value is an array of either library, or a tracer."""
    return isinstance(value, np.ndarray) or ("jax" in sys.modules and isinstance(value, jax.Array))


def is_traced(*trees: Any) -> bool:
    """Tell whether any leaf is out of reach of Python's checks."""
    return "jax" in sys.modules and any(isinstance(leaf, jax.core.Tracer) for leaf in leaves(trees))


def run(function: Callable[..., Any], *arguments: Any, size: int, like: Array = None) -> Any:
    """Call a stage at once if no argument holds a JAX array, and otherwise as one compiled program.

    The `size` of its table settles how far the program is optimised, which may take longer than running it.
    On a mesh with explicit axes, the results are divided `like` the given array, or else held whole.
    """
    if namespace(arguments) is np:
        return function(*arguments)
    compiled = _compile(function, 0 if size <= UNOPTIMISED_CELLS else 1)
    # Accelerators multiply in fewer bits by default, which normal equations cannot spare.
    with jax.default_matmul_precision("highest"):
        meshes = [jax.typeof(leaf).sharding.mesh for leaf in jax.tree.leaves(arguments)]
        explicit = [mesh for mesh in meshes if jax.sharding.AxisType.Explicit in mesh.axis_types]
        if not explicit:
            return compiled(*arguments)
        # The stages leave it to the compiler to say how each step is divided.
        spec = jax.sharding.PartitionSpec() if like is None else jax.typeof(like).sharding.spec
        with jax.sharding.use_abstract_mesh(explicit[0]):
            return jax.sharding.auto_axes(compiled, out_sharding=spec)(*arguments)


@cache
def _compile(function: Callable[..., Any], level: int) -> Callable[..., Any]:
    from npil_jax.core.compiling import jit_in_haste

    return jit_in_haste(function, level=level)


def row(tree: Any, index: Any) -> Any:
    """Index the leading axis of every leaf."""
    return map_leaves(lambda leaf: leaf[index], tree)


def take(table: Array, places: Any) -> Array:
    """Look up along the first axis. A place beyond either end reads that end."""
    return table.take(places, axis=0, mode="clip")


def vmap(function: Callable[..., Any], *batches: Any) -> Any:
    """Return `jax.vmap(function)(*batches)`."""
    if namespace(batches) is not np:
        return jax.vmap(function)(*batches)
    size = len(next(leaves(batches)))
    return _stack((function(*row(batches, index)) for index in range(size)), size)


def _stack(trees: Iterable[Any], size: int) -> Any:
    """Stack the leaves of `size` trees, holding only one of them at a time."""
    stacked = None
    for index, tree in enumerate(trees):
        if stacked is None:
            stacked = map_leaves(lambda leaf: np.empty((size, *leaf.shape), leaf.dtype), tree)
        for whole, leaf in zip(leaves(stacked), leaves(tree), strict=True):
            whole[index] = leaf
    return stacked


def scan(step: Callable[[Carry, Any], tuple[Carry, Any]], carry: Carry, items: Array) -> tuple[Carry, Any]:
    """Return `jax.lax.scan(step, carry, items)`."""
    if namespace(items) is not np:
        return jax.lax.scan(step, carry, items)
    outputs = []
    for item in items:
        carry, output = step(carry, item)
        outputs.append(output)
    return carry, _stack(outputs, len(outputs))


def evaluate_where(
    wanted: Bool[Array, " time"],
    function: Callable[[Int[Array, " cell"]], Float[Array, "3 cell"]],
    elsewhere: Float[Array, " time"],
) -> Float[Array, "3 time"]:
    """Return `function` of the times that are wanted, taken a few at once to bound the memory."""
    length = len(wanted)
    if namespace(wanted) is not np:
        chunks = -(-length // CELLS_AT_ONCE)
        times = jnp.minimum(jnp.arange(length + -length % chunks), length - 1).reshape(chunks, -1)
        results = jax.lax.map(jax.checkpoint(function), times).swapaxes(0, 1).reshape(3, -1)
        return jnp.where(wanted, results[:, :length], elsewhere)
    results, needed = np.tile(elsewhere, (3, 1)), np.flatnonzero(wanted)
    for start in range(0, len(needed), CELLS_AT_ONCE):
        part = needed[start : start + CELLS_AT_ONCE]
        results[:, part] = function(part)
    return results


def solve(matrix: Float[Array, "*batch n n"], vector: Float[Array, "*batch n"]) -> Float[Array, "*batch n"]:
    """Solve positive definite systems."""
    return solve_columns(matrix, vector[..., None])[..., 0]


def solve_columns(
    matrix: Float[Array, "*batch n n"], columns: Float[Array, "*batch n m"]
) -> Float[Array, "*batch n m"]:
    """Solve positive definite systems for several right-hand sides.

    JAX's own solver cannot divide a batch among devices, and on a CPU with as few cores as devices its
    batched LAPACK calls wait for each other for ever (jaxlib 0.10). Plain elimination has neither fault.
    """
    if namespace(matrix, columns) is np:
        return np.linalg.solve(matrix, columns)
    size = matrix.shape[-1]

    def eliminate(pivot: Int[Array, ""], system: Float[Array, "*batch n n+m"]) -> Array:
        unit_row = system[..., pivot, None, :] / system[..., pivot, pivot, None, None]
        is_pivot = jnp.arange(size)[:, None] == pivot
        return jnp.where(is_pivot, unit_row, system - system[..., pivot, None] * unit_row)

    return jax.lax.fori_loop(0, size, eliminate, jnp.concatenate([matrix, columns], axis=-1))[..., size:]


def conjugate_gradients(
    product: Callable[[Array], Array], target: Array, diagonal: Array, steps: Array, tolerance: Array
) -> Array:
    """Solve `product(x) = target` for a symmetric positive map, with its `diagonal` as the preconditioner.

    It stops after `steps`, or once the residual's squares over the diagonal add up to `tolerance`.
    """
    xp = namespace(target)

    def solve_for(product: Callable[[Array], Array], target: Array, tolerance: Array) -> Array:
        def step(state: tuple) -> tuple:
            number, found, residual, direction, size = state
            bent = product(direction)
            length = size / xp.vdot(direction, bent)
            residual = residual - length * bent
            scaled = residual / diagonal
            left = xp.vdot(residual, scaled)
            return number + 1, found + length * direction, residual, scaled + left / size * direction, left

        def goes_on(state: tuple) -> Array:
            return (state[0] < steps) & (state[-1] > tolerance)

        state = 0, xp.zeros_like(target), target, target / diagonal, xp.vdot(target, target / diagonal)
        if xp is not np:
            return jax.lax.while_loop(goes_on, step, state)[1]
        while goes_on(state):
            state = step(state)
        return state[1]

    if xp is np:
        return solve_for(product, target, tolerance)
    # A derivative solves the same system for another target, whose size is arbitrary, to the same digits.
    share = jax.lax.stop_gradient(tolerance / (jnp.vdot(target, target / diagonal) + 1e-30))
    return jax.lax.custom_linear_solve(
        product, target, lambda _, b: solve_for(product, b, share * jnp.vdot(b, b / diagonal)), symmetric=True
    )


def solve_nonnegative(gram: Float[Array, "n n"], moments: Float[Array, " n"]) -> Float[Array, " n"]:
    """Solve normal equations without negative weights, by dropping those that turn negative."""
    xp = namespace(gram, moments)
    identity, free = xp.eye(len(gram), dtype=gram.dtype), xp.ones(len(gram), bool)
    for _ in range(ACTIVE_SET_ROUNDS):
        weights = solve(xp.where(free & free[:, None], gram, identity), free * moments)
        if xp is np and (free == (weights > 0)).all():
            break
        free = weights > 0
    return free * weights


def segment_sum(values: Float[Array, " item"], segments: Int[Array, " item"], count: int) -> Array:
    """Sum the values in each of `count` segments, as float32 in JAX and float64 in NumPy. Drop the rest."""
    if namespace(values, segments) is not np:
        return jax.ops.segment_sum(values.astype(np.float32), segments, count)
    return np.bincount(segments, values, count)[:count]


def running_total(values: Float[Array, " item"]) -> Float[Array, " item"]:
    """Return the sum up to each item. NumPy adds one by one, so it needs float64. XLA adds as a tree."""
    return jnp.cumsum(values) if namespace(values) is not np else np.cumsum(values, dtype=np.float64)


def running_max(values: Int[Array, " item"]) -> Int[Array, " item"]:
    """Return the largest value up to each item."""
    return jax.lax.cummax(values) if namespace(values) is not np else np.maximum.accumulate(values)


def nearest_true(mask: Bool[Array, "item ..."]) -> tuple[Array, Array]:
    """Return the last true place at or before each place along the first axis, and the next at or after it.

    Where there is none, the place lies a whole length beyond the end.
    """
    xp, size = namespace(mask), len(mask)
    place = xp.arange(size, dtype=np.int32).reshape(-1, *[1] * (mask.ndim - 1))
    before = running_max(xp.where(mask, place, -size))
    return before, -running_max(xp.where(mask, -place, -2 * size)[::-1])[::-1]


def divide(top: Array, bottom: Array) -> Array:
    """Return a float32 ratio of sums or counts, which is 0 where there is nothing to divide by."""
    return top.astype(np.float32) / (bottom.astype(np.float32) + 1e-12)


def decay(distance: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """Return exp(-distance), kept clear of the subnormal numbers that slow a CPU down."""
    xp = namespace(distance)
    return xp.exp(-xp.minimum(distance, 20).astype(np.float32))
