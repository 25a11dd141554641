"""Active disturbance rejection control, as a controller for the paper's first future direction."""

from typing import NamedTuple

import jax.numpy as jnp

from npil_jax.core.controllers import Errors, Gain


class AdrcMemory(NamedTuple):
    """The observer's state.

    Attributes:
        forecast: of each entry's next error.
        disturbance: the drift that other entries cause in it.
    """

    forecast: Errors
    disturbance: Errors


class Adrc(NamedTuple):
    """First-order ADRC. It models an entry's error as e <- e - plant_gain * refined + disturbance.

    An extended state observer, with both poles at 1 - bandwidth, estimates the disturbance z. Then

        refined = kp * fal(e) + z / plant_gain,    fal(e) = e * max(|e|, linear_zone) ** (power - 1).

    Attributes:
        kp: the proportional gain.
        power: below 1, it answers large errors less than in proportion.
        linear_zone: errors up to this size are answered in proportion.
        bandwidth: how fast the observer follows, from 0 to 1.
        plant_gain: the share of the refined error that an epoch is taken to remove.
    """

    kp: Gain = 4.0
    power: Gain = 0.75
    linear_zone: Gain = 0.25
    bandwidth: Gain = 0.03
    plant_gain: Gain = 0.5

    def init(self, zeros: Errors) -> AdrcMemory:
        """Make the observer.

        Args:
            zeros: one zero for each entry.

        Returns:
            Its state at 0.
        """
        return AdrcMemory(zeros, zeros)

    def refine(self, error: Errors, memory: AdrcMemory) -> tuple[Errors, AdrcMemory]:
        """Answer the errors, and cancel their estimated drift.

        Args:
            error: each entry's instant error.
            memory: from `init` or the last epoch.

        Returns:
            The refined error, and the next memory.
        """
        surprise = error - memory.forecast
        estimate = memory.forecast + self.bandwidth * (2 - self.bandwidth) * surprise
        disturbance = memory.disturbance + self.bandwidth**2 * surprise
        fal = error * jnp.maximum(jnp.abs(error), self.linear_zone) ** (self.power - 1)
        refined = self.kp * fal + disturbance / self.plant_gain
        return refined, AdrcMemory(estimate + disturbance - self.plant_gain * refined, disturbance)
