"""The biased CP model (eq. 2, 8) and its error measures (eq. 13, 22)."""

import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from npil_jax.core.compiling import jit_in_haste
from npil_jax.core.entries import Entries, Shape, checked_cells
from npil_jax.core.pytree import is_traced
from npil_jax.core.scaling import Scaling
from npil_jax.errors import InputError

Scalar = float | Float[Array, ""]

# Accelerators would otherwise multiply float32 matrices in 16 or 19 bits.
PRECISION = jax.lax.Precision.HIGHEST
# So few entries' rows stay in a CPU's cache.
_CHUNK = 2048
# Training has blown up when its error is this many times the size of the readings.
_DIVERGED = 10


class Params(NamedTuple):
    """The model's latent factors and linear biases.

    Attributes:
        a: the slots' factors.
        b: the channels' factors.
        c: the days' factors.
        u: the slots' biases.
        f: the channels' biases.
        d: the days' biases.
    """

    a: Float[Array, "slot rank"]
    b: Float[Array, "channel rank"]
    c: Float[Array, "day rank"]
    u: Float[Array, " slot"]
    f: Float[Array, " channel"]
    d: Float[Array, " day"]


class Score(NamedTuple):
    """A model's errors (eq. 22).

    Attributes:
        rmse: the root mean square error.
        mae: the mean absolute error.
    """

    rmse: Float[Array, "..."]
    mae: Float[Array, "..."]

    @property
    def blend(self) -> Float[Array, "..."]:
        """The generalised error I of eq. 13, with rho = mu = 0.5."""
        return 0.5 * self.rmse + 0.5 * self.mae


def check_rank(rank: int) -> None:
    """Refuse a model without factors.

    Args:
        rank: the number of latent factors.
    """
    if rank < 1:
        raise InputError(f"The rank must be at least 1, not {rank}.")


def check_rate(name: str, rate: object) -> None:
    """Refuse what cannot be a rate.

    Args:
        name: the setting's, for the message.
        rate: its value. Arrays pass, since they may be traced.
    """
    if isinstance(rate, tuple | list | str) or callable(rate):
        raise InputError(f"{name} is a number, or for Npil's swarm a Range(low, high), not {rate!r}.")
    if isinstance(rate, float | int) and not 0 <= rate < math.inf:
        raise InputError(f"{name} must be at least 0, not {rate}.")


def dot(left: Array, right: Array) -> Array:
    """Multiply matrices or vectors in full precision.

    Args:
        left: as for `jnp.matmul`.
        right: as for `jnp.matmul`.

    Returns:
        `left @ right`.
    """
    return jnp.matmul(left, right, precision=PRECISION)


def take(table: Array, rows: Int[Array, "..."]) -> Array:
    """Gather rows without the cost of checking them.

    Args:
        table: any array.
        rows: indices that are known to lie within its first axis.

    Returns:
        `table[rows]`.
    """
    return table.at[rows].get(mode="promise_in_bounds")


def init_params(key: PRNGKeyArray, shape: Shape, rank: int, scale: Scalar = 0.4) -> Params:
    """Draw an untrained model.

    Args:
        key: a JAX random key.
        shape: the numbers of slots, channels and days.
        rank: the number of latent factors.
        scale: the factors are uniform in [0, scale).

    Returns:
        The model, with biases of 0.
    """
    # One flat draw, because each draw compiles its own generator, and one of several axes compiles slowly.
    rows = scale * jax.random.uniform(key, (sum(shape) * rank,), jnp.float32).reshape(-1, rank)
    factors = jnp.split(rows, [shape[0], shape[0] + shape[1]])
    return Params(*factors, *(jnp.zeros(size, jnp.float32) for size in shape))


def khatri_rao(b: Float[Array, "channel rank"], c: Float[Array, "day rank"]) -> Float[Array, "column rank"]:
    """Multiply each row of one factor by each row of another.

    Args:
        b: the channels' factors.
        c: the days' factors.

    Returns:
        b_j * c_k in row j * days + k.
    """
    return (b[:, None] * c).reshape(-1, b.shape[1])


def predict(
    params: Params, entries: Entries | ArrayLike, scaling: Scaling | None = None
) -> Float[Array, "..."]:
    """Estimate the listed cells: sum_r a_ir b_jr c_kr + u_i + f_j + d_k (eq. 2, 8).

    Args:
        params: the model.
        entries: `Entries`, or integers of shape (..., 3) that give each cell's slot, channel and day.
        scaling: the one that the training readings went through, to get estimates in their own units.

    Returns:
        One estimate for each cell.

    Raises:
        InputError: if a cell lies outside the model. Traced cells cannot raise, and get NaN.
    """
    shape = _shape_of(params)
    if isinstance(entries, Entries):
        check_entries(shape, entries)
        i, j, k = entries.i, entries.j, entries.k
    else:
        cells = checked_cells(entries, shape)
        i, j, k = (cells[..., axis] for axis in range(3))
    a, b, c, u, f, d = map(jnp.asarray, params)
    estimates = (a[i] * b[j] * c[k]).sum(-1) + u[i] + f[j] + d[k]
    if scaling is not None:
        if np.shape(getattr(scaling, "span", 0)) != (shape[1],):
            raise InputError(f"scaling must be a Scaling for the model's {shape[1]} channels.")
        estimates = estimates * jnp.asarray(scaling.span)[j] + jnp.asarray(scaling.offset)[j]
    return jnp.where(_inside((i, j, k), shape), estimates, jnp.nan) if is_traced((i, j, k)) else estimates


def _shape_of(params: Params) -> Shape:
    return len(params.a), len(params.b), len(params.c)


def _inside(indices: tuple, shape: Shape) -> Bool[Array, "..."]:
    slot, channel, day = ((index >= 0) & (index < size) for index, size in zip(indices, shape, strict=True))
    return slot & channel & day


def check_entries(shape: Shape, entries: Entries) -> None:
    """Refuse entries that are not of a model of this shape.

    Args:
        shape: the model's.
        entries: the readings to check.
    """
    if shape != entries.shape:
        raise InputError(f"The model has shape {shape}, but the entries have {entries.shape}.")


def _predict_in_chunks(params: Params, entries: Entries) -> Float[Array, " entry"]:
    """`predict`, with so few rows gathered at a time that they stay in cache. Its gradient is much slower."""
    a, b, c, u, f, d = map(jnp.asarray, params)
    count = len(entries.i)
    # One gather can serve a channel and a day, where their pairs are fewer than the entries.
    paired = (khatri_rao(b, c), (f[:, None] + d).ravel()) if len(b) * len(c) <= count else None

    def estimate(chunk: tuple[Array, ...]) -> Array:
        i, j, k = chunk
        if paired:
            weights, offsets = (take(table, j * len(c) + k) for table in paired)
        else:
            weights, offsets = take(b, j) * take(c, k), take(f, j) + take(d, k)
        # On a CPU, a product with ones is twice as fast as a sum.
        return dot(take(a, i) * weights, jnp.ones_like(a[0])) + take(u, i) + offsets

    indices = tuple(index.astype(jnp.uint32) for index in (entries.i, entries.j, entries.k))
    if count <= _CHUNK:
        return estimate(indices)
    chunks = tuple(jnp.pad(index, (0, -count % _CHUNK)).reshape(-1, _CHUNK) for index in indices)
    return jax.lax.map(estimate, chunks).ravel()[:count]


def reconstruct(params: Params) -> Float[Array, "slot channel day"]:
    """Estimate every cell. For a tensor too large to hold, use `predict`.

    Args:
        params: the model.

    Returns:
        The whole tensor, on the scale of the training entries.
    """
    a, b, c, u, f, d = params
    return dot(a, khatri_rao(b, c).T).reshape(_shape_of(params)) + u[:, None, None] + f[:, None] + d


def loss(params: Params, entries: Entries, regularization: Scalar = 0.0) -> Float[Array, ""]:
    """Evaluate the objective of eq. 8.

    Args:
        params: the model.
        entries: the readings to fit.
        regularization: lambda. As in eq. 8, a row is penalised once for each entry that uses it.

    Returns:
        Half the sum of the squared errors and the penalties.
    """
    errors = entries.values - predict(params, entries)
    a, b, c, u, f, d = params
    penalty = sum(
        ((factor**2).sum(-1) + bias**2)[index]
        for factor, bias, index in ((a, u, entries.i), (b, f, entries.j), (c, d, entries.k))
    )
    return 0.5 * jnp.sum(errors**2 + regularization * penalty)


def score(params: Params, entries: Entries) -> Score:
    """Measure a model's error (eq. 22).

    Args:
        params: the model.
        entries: the readings to compare with, on the scale of the training entries.

    Returns:
        The RMSE and the MAE.
    """
    check_entries(_shape_of(params), entries)
    return _score(params, entries)


@functools.partial(jit_in_haste, level=1)
def _score(params: Params, entries: Entries) -> Score:
    return score_of(entries.values - _predict_in_chunks(params, entries))


def score_of(errors: Float[Array, " entry"]) -> Score:
    """Sum up errors (eq. 22).

    Args:
        errors: each entry's reading less its estimate.

    Returns:
        The RMSE and the MAE.
    """
    return Score(jnp.sqrt(jnp.mean(errors**2)), jnp.mean(jnp.abs(errors)))


def has_diverged(measured: Score, entries: Entries) -> Bool[Array, "..."]:
    """Tell whether training has blown up.

    Args:
        measured: the score of one model, or of several.
        entries: what it was measured on.

    Returns:
        True where the error is NaN, or so far above the readings' own size that it soon will be.
    """
    return ~(measured.rmse < _DIVERGED * (1 + jnp.sqrt(jnp.mean(entries.values**2))))
