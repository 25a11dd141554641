"""What `fit` learns, and the view of a table that `fit` and `predict` share."""

from dataclasses import field
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from npil_jax.errors import InputError
from npil_jax.imputer import usual_day
from npil_jax.imputer.backend import Array, is_array, namespace, row
from npil_jax.imputer.calendar import Calendar, check_calendar
from npil_jax.imputer.coupling import Coupling
from npil_jax.imputer.features import Covariate
from npil_jax.imputer.network import Layers
from npil_jax.imputer.scaling import Standardisation
from npil_jax.imputer.tracks import Texture, Track, make_texture
from npil_jax.imputer.trees import STATIC, record


@record
class Stages:
    """The optional stages of the model, for ablations. All are on by default, and static under `jit`.

    Attributes:
        partners: let each channel borrow from the two channels that are most like it.
        low_rank: let each channel borrow from all the others at once, through a vector autoregression.
        network: correct the regression, and shape the intervals, with a small network.
    """

    partners: bool = field(default=True, metadata=STATIC)
    low_rank: bool = field(default=True, metadata=STATIC)
    network: bool = field(default=True, metadata=STATIC)


class Head(NamedTuple):
    """How each channel turns features into an estimate and an interval.

    Attributes:
        scale: the regression's error.
        traits: what the shared network is told about the channel.
        trust: the share of the network's correction that is applied.
        widening: the factor that gives the network's intervals their coverage.
    """

    coefficients: Float[Array, "channel depth regressor"]
    scale: Float[Array, "channel depth"]
    traits: Float[Array, "channel trait"]
    trust: Float[Array, "channel depth"]
    widening: Float[Array, "channel depth"]


@record
class Model:
    """What `fit` learned: an immutable pytree to pass to `predict`. Its fields may change between releases.

    Attributes:
        scaling: each channel's mean, deviation and floor.
        habits: each channel's usual day, and its memory of the days that were fitted.
        quietest: how far each channel's size and variation fell on its quietest days.
        partners: the channels that each channel borrows from directly.
        slopes: its correlation with each of them.
        coupling: the autoregression and its use, if that stage is used.
        heads: each channel's regression and calibration.
        layers: the weights of the network, for each fold.
        first_day: the first day that was fitted.
        rows: the number of rows that were fitted.
        slots: the rows in a day.
    """

    scaling: Standardisation
    habits: usual_day.Habit
    quietest: Float[Array, "channel 2"]
    partners: Int[Array, "channel partner"]
    slopes: Float[Array, "channel partner"]
    coupling: Coupling | None
    heads: Head
    layers: Layers
    first_day: Int[Array, ""]
    rows: int = field(metadata=STATIC)
    slots: int = field(metadata=STATIC)


class ChannelView(NamedTuple):
    """One standardised channel of a table, and where it borrows from."""

    values: Float[Array, " time"]
    mask: Bool[Array, " time"]
    track: Track
    binned: usual_day.Binned
    recent: Float[Array, "day bin"]
    partners: Int[Array, " partner"]
    slopes: Float[Array, " partner"]

    def surroundings(self, tracks: Track, grid: usual_day.Grid) -> tuple[Texture, list[Covariate]]:
        """Return what `describe` needs beside the track."""
        pairs = zip(self.partners, self.slopes, strict=True)
        covariates = [Covariate(row(tracks, partner), slope) for partner, slope in pairs]
        spread, recent = usual_day.spread(self.binned, grid), usual_day.to_rows(self.recent, grid)
        return make_texture(self.track, spread, recent, grid.clock), covariates


def check_table(values: Array, mask: Array, calendar: Calendar) -> None:
    """Refuse shapes that would otherwise broadcast, or fail deep inside a stage."""
    for array in (values, mask):
        if not is_array(array):
            raise InputError(
                f"The values and the mask must be NumPy or JAX arrays, not a {type(array).__name__}: "
                "convert them with np.asarray."
            )
    shape = values.shape
    if len(shape) != 2 or 0 in shape:
        raise InputError(
            f"The values need the shape (time, channel), not {shape}: for one channel, use [:, None]."
        )
    if mask.shape != shape or mask.dtype != bool:
        raise InputError(
            f"The mask must be boolean with the values' shape {shape}, not {mask.dtype} {mask.shape}."
        )
    check_calendar(calendar, shape[0])


def by_channel(
    values: Float[Array, "time channel"], mask: Bool[Array, "time channel"]
) -> tuple[Float[Array, "channel time"], Bool[Array, "channel time"]]:
    """Return float32 readings, with 0 elsewhere, and their mask. A value that is not finite is no reading."""
    xp = namespace(values, mask)
    mask = (mask & xp.isfinite(values)).T.copy()
    return xp.where(mask, values.T, 0).astype(np.float32).copy(), mask
