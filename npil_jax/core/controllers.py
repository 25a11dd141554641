"""Controllers turn an entry's instant error into the refined error that drives the updates.

A controller is a NamedTuple of gains with two elementwise methods, so its gains are traced and a swarm can
search them. Time, for a controller, is the epoch: each training entry has its own memory. Memory that does
not have the entries' shape, such as a step count, is shared by all of them, and advances once in an epoch.
"""

from typing import Any, NamedTuple, Protocol

import jax.numpy as jnp
from jaxtyping import Array, Float

from npil_jax.core.swarm import Range

Errors = Float[Array, "*entry"]
# A number; or a `Range` while the controller describes a search space.
Gain = Any
# Any pytree of arrays.
Memory = Any


class Controller(Protocol):
    """What the epoch schedules ask of a controller."""

    def init(self, zeros: Errors) -> Memory:
        """Make the memory.

        Args:
            zeros: one zero for each entry.

        Returns:
            The memory before the first epoch.
        """

    def refine(self, error: Errors, memory: Memory) -> tuple[Errors, Memory]:
        """Answer the errors, each on its own.

        Args:
            error: each entry's instant error.
            memory: from `init` or the last epoch.

        Returns:
            The refined error, and the next memory.
        """


class PidMemory(NamedTuple):
    """The two PID buffers. `Npil.memory_by_entry` puts them in the order of the training entries.

    Attributes:
        integral: the sum of each entry's errors so far.
        previous: its latest error.
    """

    integral: Errors
    previous: Errors


class NoController(NamedTuple):
    """Leave the error as it is, which gives plain SGD (eq. 9)."""

    def init(self, zeros: Errors) -> tuple[()]:
        """Make the memory.

        Args:
            zeros: one zero for each entry.

        Returns:
            An empty tuple.
        """
        return ()

    def refine(self, error: Errors, memory: tuple[()]) -> tuple[Errors, tuple[()]]:
        """Pass the errors through.

        Args:
            error: each entry's instant error.
            memory: from `init` or the last epoch.

        Returns:
            The refined error, and the next memory.
        """
        return error, memory


class LinearPid(NamedTuple):
    """kp e + ki sum(e) + kd (e - e_previous) (eq. 3). The sum includes the current error.

    Attributes:
        kp: the proportional gain.
        ki: the integral gain.
        kd: the derivative gain.
    """

    kp: Gain = 4.0
    ki: Gain = 0.0005
    kd: Gain = 0.0005

    def init(self, zeros: Errors) -> PidMemory:
        """Make the buffers.

        Args:
            zeros: one zero for each entry.

        Returns:
            Both buffers at 0.
        """
        return PidMemory(zeros, zeros)

    def refine(self, error: Errors, memory: PidMemory) -> tuple[Errors, PidMemory]:
        """Apply eq. 3.

        Args:
            error: each entry's instant error.
            memory: from `init` or the last epoch.

        Returns:
            The refined error, and the next memory.
        """
        integral = memory.integral + error
        refined = self.kp * error + self.ki * integral + self.kd * (error - memory.previous)
        return refined, PidMemory(integral, error)


class NonlinearPid(NamedTuple):
    """A PID whose three gains depend on the error (eq. 4, 10). The defaults are the middle of Table II.

        Kp = kp1 + kp2 (1 - sech(kp3 e))
        Ki = ki1 sech(ki2 e)
        Kd = kd1 + kd2 / (1 + kd3 exp(kd4 e))

    Attributes:
        kp1: the proportional gain at an error of 0.
        kp2: what it gains at large errors.
        kp3: how soon it does so.
        ki1: the integral gain at an error of 0.
        ki2: how soon it fades at large errors.
        kd1: the least derivative gain.
        kd2: what it gains at large negative errors.
        kd3: how far that is held back at an error of 0.
        kd4: how soon it changes with the error.
    """

    kp1: Gain = 4.0
    kp2: Gain = 0.2505
    kp3: Gain = 0.0055
    ki1: Gain = 0.0005
    ki2: Gain = 0.0055
    kd1: Gain = 0.0005
    kd2: Gain = 0.0055
    kd3: Gain = 0.2505
    kd4: Gain = 0.0055

    def init(self, zeros: Errors) -> PidMemory:
        """Make the buffers.

        Args:
            zeros: one zero for each entry.

        Returns:
            Both buffers at 0.
        """
        return PidMemory(zeros, zeros)

    def refine(self, error: Errors, memory: PidMemory) -> tuple[Errors, PidMemory]:
        """Apply eq. 10.

        Args:
            error: each entry's instant error.
            memory: from `init` or the last epoch.

        Returns:
            The refined error, and the next memory.
        """
        # Capped where the term has long vanished, so that neither it nor its gradient overflows.
        growth = jnp.exp(jnp.minimum(self.kd4 * error, 40.0))
        return LinearPid(
            kp=self.kp1 + self.kp2 * (1 - sech(self.kp3 * error)),
            ki=self.ki1 * sech(self.ki2 * error),
            kd=self.kd1 + self.kd2 / (1 + self.kd3 * growth),
        ).refine(error, memory)


def sech(x: Errors) -> Errors:
    """Evaluate the hyperbolic secant, from an exponential that cannot overflow.

    Args:
        x: any numbers.

    Returns:
        1 / cosh(x).
    """
    decay = jnp.exp(-jnp.abs(x))
    return 2 * decay / (1 + decay * decay)


TABLE_II = NonlinearPid(
    kp1=Range(2.0, 6.0),
    kp2=Range(0.001, 0.5),
    kp3=Range(0.001, 0.01),
    ki1=Range(0.0, 0.001),
    ki2=Range(0.001, 0.01),
    kd1=Range(0.0, 0.001),
    kd2=Range(0.001, 0.01),
    kd3=Range(0.001, 0.5),
    kd4=Range(0.001, 0.01),
)
