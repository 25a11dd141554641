"""What all channels of one draw share."""

from typing import NamedTuple

from jaxtyping import Float, Int

from npil_jax.imputer.backend import Array, take
from npil_jax.imputer.calendar import Calendar
from npil_jax.imputer.draws.arrays import Scalar

# Random numbers that a gap's pieces, or a row's channels, must share are looked up by row in a table.
# Both sizes are prime, so that gaps at regular times do not meet the same numbers.
SHARED_NUMBERS, PURPOSE_STRIDE = 1021, 331

# One value for each piece, shaped to meet its candidates.
PerPiece = Int[Array, "piece 1"]
PerCandidate = Float[Array, "piece candidate"]


class Purpose:
    """What a shared random number decides. Each channel adds its number to `SWITCH`."""

    JOIN, DRIFT, BOOTSTRAP, SWITCH = range(4)


class DrawContext(NamedTuple):
    """What all channels of a draw share.

    Attributes:
        shift: the typical rows between a donor's time of day and its piece's.
        estimate_weight: from 0 to 1, how far donors are chosen and scaled to agree with the estimate.
        uniforms: random numbers, to be looked up by row.
    """

    calendar: Calendar
    shift: Scalar
    estimate_weight: Scalar
    uniforms: Float[Array, " shared"]

    def uniform(self, row: Array, purpose: int | Array) -> Array:
        """Look up a uniform number. Each purpose reads the table from another place."""
        return take(self.uniforms, (row + PURPOSE_STRIDE * purpose) % SHARED_NUMBERS)
