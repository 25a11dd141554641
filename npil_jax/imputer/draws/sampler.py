"""Study a table once, and draw from it channel by channel."""

from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PRNGKeyArray

from npil_jax.errors import InputError
from npil_jax.imputer.backend import namespace, run
from npil_jax.imputer.calendar import Calendar
from npil_jax.imputer.draws.archive import make_archive
from npil_jax.imputer.draws.arrays import (
    Count,
    Key,
    Series,
    at,
    clip,
    either,
    in_batches,
    put,
    real,
    repeat,
    stack_each,
    uniform,
    whole,
)
from npil_jax.imputer.draws.channel import Channel
from npil_jax.imputer.draws.donors import Donors, choose_donors
from npil_jax.imputer.draws.habits import WEEK, find_habits
from npil_jax.imputer.draws.levels import find_levels
from npil_jax.imputer.draws.partners import Partners, find_partners
from npil_jax.imputer.draws.pasting import (
    EXACT,
    Company,
    agree,
    donor_rows,
    is_determined,
    make_room,
    paste,
    reference_rows,
    rest_rivals,
    settle,
)
from npil_jax.imputer.draws.pieces import cut
from npil_jax.imputer.draws.scaling import PARTS
from npil_jax.imputer.draws.setting import SHARED_NUMBERS, Setting
from npil_jax.imputer.prediction import Prediction

ByTime = Float[Array, "time channel"]
ByChannel = Float[Array, "channel time"]
# A piece is at most a day, and at most this share of the readings, so that it has several donors.
LONGEST_SHARE = 1 / 6
# A piece is short under half an hour, but always under the first number of rows and never from the second.
SHORT_ROWS = 4, 32
CELL_BATCH = 512
# What an exact relation implies may be off by this many standard deviations, since its slopes are fitted.
ROUNDING = 0.01


class Sampler(NamedTuple):
    """What `prepare` found. Its fields are internal.

    Attributes:
        sign: -1 for a channel that is never positive. It is turned over, so that its idle level is its floor.
        order: the channels by falling spread. A main meter thus chooses the donor that its parts then take.
    """

    readings: ByChannel
    estimate: ByChannel
    sign: Float[Array, "channel 1"]
    order: Int[Array, " channel"]
    channels: Channel
    partners: Partners | None
    calendar: Calendar
    shift: Float[Array, ""]
    lean: Float[Array, ""]


def prepare(
    values: ByTime,
    mask: Bool[Array, "time channel"],
    calendar: Calendar,
    prediction: Prediction,
    lean: ArrayLike = 1.0,
) -> Sampler:
    """Do the work that all draws of a table share. The arguments are those of `sample`."""
    xp = namespace(values)
    shapes = {
        np.shape(each) for each in (values, mask, prediction.estimate, prediction.lower, prediction.upper)
    }
    if len(shapes) > 1 or values.ndim != 2 or len(values) != len(calendar.slot):
        raise InputError(
            f"The values, the mask and the prediction must share one (time, channel) shape, with the "
            f"calendar's {len(calendar.slot)} rows, not {sorted(shapes)}."
        )
    mask = (mask.astype(bool) & xp.isfinite(values)).T
    readings = xp.where(mask, real(values.T), xp.nan)
    sign = real(xp.where((readings > 0).any(axis=1, keepdims=True), 1, -1))
    readings, estimate, lower, upper = (
        sign * real(each)
        for each in (readings, prediction.estimate.T, prediction.lower.T, prediction.upper.T)
    )
    fullest = mask.sum(axis=1, dtype=np.int32).max()
    longest = clip(whole(LONGEST_SHARE * fullest), 1, max(calendar.slots, WEEK))
    channels = stack_each(
        lambda each: _study(readings[each], estimate[each], lower[each], upper[each], calendar, longest),
        xp.arange(len(readings)),
    )
    # With few days to choose from, other hours must lend their stretches too.
    days = real(channels.archive.days.count.max())
    scarcity = 0.3 * xp.minimum(calendar.slots, 2 * fullest) / days**2
    return Sampler(
        readings=readings,
        estimate=estimate,
        sign=sign,
        order=xp.argsort(-channels.habits.spread),
        channels=channels,
        partners=find_partners(readings, calendar.slots) if len(readings) > 1 else None,
        calendar=calendar,
        shift=xp.maximum(channels.habits.shift.min(), scarcity),
        lean=real(xp.asarray(lean)),
    )


def _study(
    readings: Series,
    estimate: Series,
    lower: Series,
    upper: Series,
    calendar: Calendar,
    longest: Int[Array, ""],
) -> Channel:
    xp = namespace(readings)
    mask = ~xp.isnan(readings)
    wanted = ~mask & ~xp.isnan(estimate) & mask.any()
    habits = find_habits(readings, mask, calendar)
    # A load does not go below its base, but may pass its highest peak. A trend may leave the range too.
    lowest = xp.fmin(habits.floor, xp.where(wanted, estimate, xp.inf).min())
    highest = xp.fmax(habits.top, xp.where(wanted, xp.fmax(lower, upper), -xp.inf).max())
    archive = make_archive(readings, mask, estimate, calendar.slots, habits.is_smooth)
    by_value = whole(xp.argsort(archive.patched))
    return Channel(
        archive=archive,
        by_value=by_value,
        rank=put(xp.zeros_like(by_value), by_value, xp.arange(len(mask))),
        habits=habits,
        levels=find_levels(readings, mask, habits),
        pieces=cut(wanted, longest, min(max(calendar.slots // 48, SHORT_ROWS[0]), SHORT_ROWS[1])),
        lowest=xp.where(habits.floor >= 0, xp.maximum(lowest, 0), lowest),
        highest=highest,
    )


def draw(key: Key, sampler: Sampler) -> ByTime:
    """Draw one whole table from what `prepare` found. With NumPy arrays, the key is a NumPy generator."""
    xp, (channels, rows) = namespace(sampler.readings), sampler.readings.shape
    setting = Setting(sampler.calendar, sampler.shift, sampler.lean, uniform(key, 0, SHARED_NUMBERS))

    def draw_channel(turn: Count, state: tuple[ByChannel, Donors]) -> tuple[ByChannel, Donors]:
        (table, donors), number = state, sampler.order[turn]
        channel = jax.tree.map(lambda each: each[number], sampler.channels)
        donors = choose_donors(key, number, channel, setting, donors)
        fill = partial(_fill, sampler, number, channel, donors, setting)
        return in_batches(fill, table, channel.pieces.rows, CELL_BATCH), donors

    def settle_channel(turn: Count, table: ByChannel) -> ByChannel:
        number = sampler.order[turn]
        channel, partners = jax.tree.map(lambda each: each[number], (sampler.channels, sampler.partners))
        is_tied = (partners.explained > EXACT).any()
        rows = channel.pieces.rows._replace(count=is_tied * channel.pieces.rows.count)
        return in_batches(partial(_settle, sampler, number, channel, partners), table, rows, CELL_BATCH)

    nothing = Donors(xp.zeros(rows, np.int32), xp.zeros(rows, np.int32), xp.ones((rows, PARTS), np.float32))
    table, _ = repeat(draw_channel, xp.asarray(channels), (sampler.readings.copy(), nothing))
    if sampler.partners is not None:
        # A bound or an exclusion may keep the last channel of a sum from closing it. The others then yield.
        table = repeat(settle_channel, xp.asarray(channels), table)
    # A channel that was turned over would otherwise idle at -0.
    return xp.where(table == 0, 0, sampler.sign * table).T


def _fill(
    sampler: Sampler,
    number: Int[Array, ""],
    channel: Channel,
    donors: Donors,
    setting: Setting,
    table: ByChannel,
    targets: Int[Array, " cell"],
) -> ByChannel:
    """Write some of one channel's missing rows into the table."""
    xp = namespace(table)
    row = xp.minimum(targets, table.shape[1] - 1)
    habits = channel.habits

    def bounded(value: Float[Array, " cell"]) -> Float[Array, " cell"]:
        is_idle = habits.idle[sampler.calendar.slot[row]]
        return xp.where(is_idle, habits.floor, clip(value, channel.lowest, channel.highest))

    value = paste(channel, donors, setting, row)
    if sampler.partners is None:
        return put(table, (number, targets), bounded(value))

    partners = jax.tree.map(lambda each: each[number], sampler.partners)
    others = partners.channel[:, None]
    now = table[others, row]
    assumed = rest_rivals(partners, now, _is_one_way(sampler, channel, partners))
    source = reference_rows(partners, assumed, donor_rows(channel, donors, row))
    company = _company(sampler, partners, now, row, source)

    def agreed() -> Float[Array, " cell"]:
        # A doubt whether an appliance ran is settled afresh for each half hour.
        chance = setting.chance(row // max(sampler.calendar.slots // 48, 1), 3 + number)
        donor, estimate = at(channel.archive.patched, source), sampler.estimate[number, row]
        return agree(channel, partners, company._replace(now=assumed), value, donor, estimate, chance)

    final = bounded(either(partners.matter, agreed, lambda: value))
    base_load = xp.maximum(sampler.channels.habits.floor[others] - habits.floor, 0)
    table = put(table, (others, targets), make_room(partners, company, final, base_load))
    return put(table, (number, targets), final)


def _settle(
    sampler: Sampler,
    number: Int[Array, ""],
    channel: Channel,
    partners: Partners,
    table: ByChannel,
    targets: Int[Array, " cell"],
) -> ByChannel:
    """Rewrite some of one channel's drawn rows, now that all its partners are drawn."""
    xp, habits = namespace(table), channel.habits
    row = xp.minimum(targets, table.shape[1] - 1)
    source = at(partners.complete, row)
    company = _company(sampler, partners, table[partners.channel[:, None], row], row, source)
    value = settle(partners, company, table[number, row], at(channel.archive.patched, source))
    # Arithmetic may take a channel past its records, but not a load below its base.
    value = xp.maximum(value, xp.where(channel.lowest >= 0, channel.lowest, -xp.inf))
    # Only readings can wake a channel at an hour when it was always idle.
    readings = xp.where(company.is_measured, company.now, xp.nan)
    is_proven = is_determined(
        partners, rest_rivals(partners, readings, _is_one_way(sampler, channel, partners))
    )
    is_woken = is_proven & (value - habits.floor > ROUNDING * habits.spread)
    is_idle = habits.idle[sampler.calendar.slot[row]] & ~is_woken
    return put(table, (number, targets), xp.where(is_idle, habits.floor, value))


def _is_one_way(sampler: Sampler, channel: Channel, partners: Partners) -> Bool[Array, " partner"]:
    return (sampler.channels.lowest[partners.channel] >= 0) & (channel.lowest >= 0)


def _company(
    sampler: Sampler,
    partners: Partners,
    now: Float[Array, "partner cell"],
    row: Int[Array, " cell"],
    source: Int[Array, " cell"],
) -> Company:
    others = partners.channel[:, None]
    is_measured = ~namespace(now).isnan(sampler.readings[others, row])
    return Company(now, sampler.channels.archive.patched[others, source], is_measured)


def sample(
    key: PRNGKeyArray,
    values: ByTime,
    mask: Bool[Array, "time channel"],
    calendar: Calendar,
    prediction: Prediction,
    *,
    lean: ArrayLike = 1.0,
) -> ByTime:
    """Draw one plausible version of a table, with the switching events and peaks that an estimate lacks.

    Each gap takes a stretch of the same record from a like time and like surroundings, scaled so that
    draws average to about the estimate. For many draws, `vmap` over keys: the table is then studied once.
    With NumPy arrays it runs at once, without compiling, and takes other random numbers from the key.

    Args:
        key: the same key gives the same draw.
        values: the readings. Where `mask` is false they may be anything, NaN included.
        mask: true at the readings.
        calendar: where the rows lie in their days.
        prediction: what `predict` gave for the same arguments.
        lean: from 0 to 1, how far draws follow the estimate. Give 0 for one as crude as a straight line.

    Returns:
        The table, with the readings unchanged; in JAX, as float32. A cell stays NaN if its estimate is NaN,
        or if its channel has no readings.
    """
    table = values, mask, calendar, prediction, lean
    if isinstance(key, jax.core.Tracer) or namespace(table) is not np:
        return run(_sample, key, *table)
    with np.errstate(all="ignore"):
        return _sample(np.random.default_rng(np.asarray(jax.random.key_data(key))), *table)


def _sample(key: Key, *table: Any) -> ByTime:
    return draw(key, prepare(*table))
