"""What the three non-negative baselines share."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from npil_jax.core.entries import Entries
from npil_jax.errors import InputError


def require_non_negative(entries: Entries) -> Entries:
    """Refuse negative readings, which would turn a multiplicative update's signs."""
    lowest = entries.values.min()
    if not isinstance(lowest, jax.core.Tracer) and lowest < 0:
        raise InputError(f"A non-negative model cannot fit the reading {lowest:g}: scale to [0, 1] first.")
    return entries


def rescale(
    value: Float[Array, "*n"], pull: Float[Array, "*n"], push: Float[Array, "*n"]
) -> Float[Array, "*n"]:
    """Return value * pull / push, where the gradient is push - pull. A row that nothing acts on stays."""
    return jnp.where(push > 0, value * pull / jnp.where(push > 0, push, 1), value)
