"""Particle swarm optimisation (eq. 12, 14, 15) as ask and tell. It knows nothing of tensors."""

import math
from collections.abc import Iterable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from npil_jax.core.model import Scalar
from npil_jax.core.pytree import pytree, static
from npil_jax.errors import InputError

# Any pytree. Its `Range` nodes are searched, in the order of its leaves; its other leaves stay as they are.
Space = Any


class Range(NamedTuple):
    """Stands where a number would, and asks the swarm to search for it.

    Attributes:
        low: the least value to try.
        high: the greatest.
    """

    low: Scalar
    high: Scalar


class SwarmState(NamedTuple):
    """The particles (eq. 12).

    Attributes:
        position: each one's coordinates, one for each `Range`.
        velocity: its last move.
        best_position: the best place that it has seen.
        best_cost: the cost there.
    """

    position: Float[Array, "particle dimension"]
    velocity: Float[Array, "particle dimension"]
    best_position: Float[Array, "particle dimension"]
    best_cost: Float[Array, " particle"]


def _is_range(node: Any) -> bool:
    return isinstance(node, Range)


def ranges(space: Space) -> list[Range]:
    """List the dimensions of a search space.

    Args:
        space: any pytree with `Range` nodes.

    Returns:
        Its ranges, in the order of its leaves.
    """
    return [node for node in jax.tree.leaves(space, is_leaf=_is_range) if _is_range(node)]


def settle(space: Space, position: Iterable[Scalar]) -> Space:
    """Pick a point in a search space.

    Args:
        space: any pytree with `Range` nodes.
        position: one coordinate for each range.

    Returns:
        The space, with each `Range` replaced by its coordinate.
    """
    coordinates = iter(position)
    return jax.tree.map(lambda node: next(coordinates) if _is_range(node) else node, space, is_leaf=_is_range)


def _bounds(space: Space) -> tuple[Float[Array, " dimension"], Float[Array, " dimension"]]:
    lows, highs = [low for low, _ in ranges(space)], [high for _, high in ranges(space)]
    return jnp.array(lows, jnp.float32), jnp.array(highs, jnp.float32)


def _uniform(key: PRNGKeyArray, shape: tuple[int, ...]) -> Float[Array, "*shape"]:
    # Drawn flat, because XLA takes a second to compile the generator for a small array of several axes.
    return jax.random.uniform(key, (math.prod(shape),), jnp.float32).reshape(shape)


@pytree
class Swarm:
    """A swarm that minimises a cost. The defaults are the paper's, but it gives no `max_speed`.

    Attributes:
        particles: how many there are.
        inertia: w in eq. 14, the share of its velocity that a particle keeps.
        cognitive: c1, the pull towards its own best place.
        social: c2, the pull towards the swarm's best place.
        max_speed: m in eq. 15, the longest move as a share of each range.
    """

    particles: int = static(default=5)
    inertia: Scalar = 0.729
    cognitive: Scalar = 2.0
    social: Scalar = 2.0
    max_speed: Scalar = 0.2

    def __post_init__(self) -> None:
        if self.particles < 1:
            raise InputError(f"A swarm needs at least 1 particle, not {self.particles}.")

    def init(self, key: PRNGKeyArray, space: Space) -> SwarmState:
        """Scatter the particles uniformly over the space.

        Args:
            key: a JAX random key.
            space: any pytree with `Range` nodes.

        Returns:
            The particles, at rest.
        """
        low, high = _bounds(space)
        position = low + (high - low) * _uniform(key, (self.particles, len(low)))
        unseen = jnp.full(self.particles, jnp.inf, jnp.float32)
        return SwarmState(position, jnp.zeros_like(position), position, unseen)

    def ask(self, state: SwarmState, space: Space) -> Space:
        """Get the points to try next.

        Args:
            state: the particles.
            space: any pytree with `Range` nodes.

        Returns:
            Every particle's point in the space, stacked on a leading axis for `vmap` or `scan`.
        """
        return jax.vmap(lambda position: settle(space, position))(state.position)

    def tell(
        self, key: PRNGKeyArray, state: SwarmState, space: Space, cost: Float[Array, " particle"]
    ) -> SwarmState:
        """Record each particle's cost, then move it (eq. 14, 15).

        v <- w v + c1 r1 (own best - s) + c2 r2 (swarm's best - s), and s <- s + v, both clamped.

        Args:
            key: a JAX random key.
            state: the particles.
            space: any pytree with `Range` nodes.
            cost: at each point from `ask`. NaN counts as the worst.

        Returns:
            The moved particles.
        """
        improved = cost < state.best_cost
        best_cost = jnp.where(improved, cost, state.best_cost)
        best_position = jnp.where(improved[:, None], state.position, state.best_position)
        r1, r2 = _uniform(key, (2, *state.position.shape))
        velocity = (
            self.inertia * state.velocity
            + self.cognitive * r1 * (best_position - state.position)
            + self.social * r2 * (best_position[jnp.argmin(best_cost)] - state.position)
        )
        low, high = _bounds(space)
        limit = self.max_speed * (high - low)
        velocity = jnp.clip(velocity, -limit, limit)
        return SwarmState(jnp.clip(state.position + velocity, low, high), velocity, best_position, best_cost)
