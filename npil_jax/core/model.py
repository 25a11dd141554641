"""The biased CP model (eq. 2, 8) and its error measures (eq. 13, 22)."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from npil_jax.core.entries import Entries, Shape
from npil_jax.errors import InputError

Scalar = float | Float[Array, ""]

# Accelerators would otherwise multiply float32 matrices in 16 or 19 bits.
PRECISION = jax.lax.Precision.HIGHEST
_CHUNK = 1024


class Params(NamedTuple):
    """The latent factors A, B, C and the linear biases u, f, d."""

    a: Float[Array, "slot rank"]
    b: Float[Array, "channel rank"]
    c: Float[Array, "day rank"]
    u: Float[Array, " slot"]
    f: Float[Array, " channel"]
    d: Float[Array, " day"]


class Score(NamedTuple):
    """Root mean square and mean absolute error (eq. 22)."""

    rmse: Float[Array, "..."]
    mae: Float[Array, "..."]

    @property
    def blend(self) -> Float[Array, "..."]:
        """The generalised error I of eq. 13, with rho = mu = 0.5."""
        return 0.5 * self.rmse + 0.5 * self.mae


def check_rank(rank: int) -> None:
    """Refuse a model without factors."""
    if rank < 1:
        raise InputError(f"The rank must be at least 1, not {rank}.")


def check_rate(name: str, rate: object) -> None:
    """Refuse what cannot be a rate. Arrays pass, since they may be traced."""
    if isinstance(rate, tuple | list | str) or callable(rate):
        raise InputError(f"{name} is a number, or for Npil's swarm a Range(low, high), not {rate!r}.")
    if isinstance(rate, float | int) and not 0 <= rate < math.inf:
        raise InputError(f"{name} must be at least 0, not {rate}.")


def init_params(key: PRNGKeyArray, shape: Shape, rank: int, scale: Scalar = 0.4) -> Params:
    """Draw the factors uniformly from [0, scale), and start the biases at 0."""
    # One draw, because each one compiles its own generator.
    rows = scale * jax.random.uniform(key, (sum(shape), rank), jnp.float32)
    factors = jnp.split(rows, [shape[0], shape[0] + shape[1]])
    return Params(*factors, *(jnp.zeros(size, jnp.float32) for size in shape))


def khatri_rao(b: Float[Array, "channel rank"], c: Float[Array, "day rank"]) -> Float[Array, "column rank"]:
    """Return b_j * c_k in row j * days + k."""
    return (b[:, None] * c).reshape(-1, b.shape[1])


def predict(params: Params, entries: Entries) -> Float[Array, " entry"]:
    """Estimate the listed cells: sum_r a_ir b_jr c_kr + u_i + f_j + d_k (eq. 2, 8)."""
    _check_shape(params, entries)
    a, b, c, u, f, d = map(jnp.asarray, params)
    i, j, k = entries.i, entries.j, entries.k
    return (a[i] * b[j] * c[k]).sum(-1) + u[i] + f[j] + d[k]


def _predict_in_chunks(params: Params, entries: Entries) -> Float[Array, " entry"]:
    """`predict`, with so few rows gathered at a time that they stay in cache. Its gradient is much slower."""
    _check_shape(params, entries)
    a, b, c, u, f, d = map(jnp.asarray, params)
    weights, offsets = khatri_rao(b, c), (f[:, None] + d).ravel()
    count = len(entries.i)

    def take(table: Array, index: Array) -> Array:
        return table.at[index].get(mode="promise_in_bounds")

    def estimate(chunk: tuple[Array, Array]) -> Array:
        row, column = chunk
        # On a CPU, a product with ones is twice as fast as a sum.
        product = jnp.matmul(take(a, row) * take(weights, column), jnp.ones_like(a[0]), precision=PRECISION)
        return product + take(u, row) + take(offsets, column)

    row, column = (
        jnp.pad(index.astype(jnp.uint32), (0, -count % _CHUNK)).reshape(-1, _CHUNK)
        for index in (entries.i, entries.j * len(c) + entries.k)
    )
    return jax.lax.map(estimate, (row, column)).ravel()[:count]


def _check_shape(params: Params, entries: Entries) -> None:
    shape = tuple(len(factor) for factor in params[:3])
    if shape != entries.shape:
        raise InputError(f"The model has shape {shape}, but the entries have {entries.shape}.")


def reconstruct(params: Params) -> Float[Array, "slot channel day"]:
    """Estimate every cell."""
    a, b, c, u, f, d = params
    product = jnp.matmul(a, khatri_rao(b, c).T, precision=PRECISION).reshape(len(a), len(b), len(c))
    return product + u[:, None, None] + f[:, None] + d


def loss(params: Params, entries: Entries, regularization: Scalar = 0.0) -> Float[Array, ""]:
    """Return the objective of eq. 8. As there, a row is penalised once for each entry that uses it."""
    a, b, c, u, f, d = params
    penalty = sum(
        ((factor**2).sum(-1) + bias**2)[index]
        for factor, bias, index in ((a, u, entries.i), (b, f, entries.j), (c, d, entries.k))
    )
    return 0.5 * jnp.sum((entries.values - predict(params, entries)) ** 2 + regularization * penalty)


@jax.jit
def score(params: Params, entries: Entries) -> Score:
    """Measure the model's error on `entries` (eq. 22)."""
    errors = entries.values - _predict_in_chunks(params, entries)
    return Score(jnp.sqrt(jnp.mean(errors**2)), jnp.mean(jnp.abs(errors)))


def has_diverged(measured: Score, entries: Entries) -> Bool[Array, "..."]:
    """Tell whether an error is NaN, or so far above the readings' own size that it soon will be."""
    return ~(measured.rmse < 10 * (1 + jnp.sqrt(jnp.mean(entries.values**2))))
