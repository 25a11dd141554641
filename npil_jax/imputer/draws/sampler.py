"""Study a table once, and draw from it channel by channel."""

from functools import partial
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from npil_jax.errors import InputError
from npil_jax.imputer.backend import Array, is_traced, jax, namespace, run, take
from npil_jax.imputer.calendar import WEEK, Calendar
from npil_jax.imputer.draws.arrays import (
    Count,
    Key,
    Scalar,
    Series,
    as_float,
    as_int,
    clip,
    cond,
    draw_uniform,
    fori_loop,
    in_batches,
    lax_map,
    put,
)
from npil_jax.imputer.draws.channel import StudiedChannel
from npil_jax.imputer.draws.conditioning import (
    EXACT,
    PartnerValues,
    apply_exact_relation,
    condition_on_partners,
    is_determined,
    raise_mains,
    reference_rows,
    zero_exclusive_partners,
)
from npil_jax.imputer.draws.context import SHARED_NUMBERS, DrawContext, Purpose
from npil_jax.imputer.draws.donors import Donors, choose_donors
from npil_jax.imputer.draws.levels import find_levels
from npil_jax.imputer.draws.partners import Partners, find_partners
from npil_jax.imputer.draws.pasting import donor_rows, paste
from npil_jax.imputer.draws.pieces import cut
from npil_jax.imputer.draws.pool import make_pool
from npil_jax.imputer.draws.scaling import PARTS
from npil_jax.imputer.draws.statistics import find_statistics
from npil_jax.imputer.draws.timetable import find_timetable
from npil_jax.imputer.model import check_table
from npil_jax.imputer.prediction import Prediction
from npil_jax.imputer.trees import map_leaves

ByTime = Float[Array, "time channel"]
ByChannel = Float[Array, "channel time"]
# A piece is at most a day, and at most this share of the readings, so that it has several donors.
LONGEST_SHARE = 1 / 6
HALF_HOURS = 48
# A piece is long from half an hour on, but that limit is kept between these numbers of rows.
MIN_LONG_ROWS, MAX_LONG_ROWS = 4, 32
# With few days to choose from, donors come from other hours too: by this share of a day, over days squared.
SCARCITY_SHIFT = 0.3
# Missing rows are filled this many at a time.
CELL_BATCH = 512
# What an exact relation implies may be off by this many standard deviations, since its slopes are fitted.
ROUNDING = 0.01


class Sampler(NamedTuple):
    """What `prepare` found. Its fields are internal.

    Attributes:
        sign: -1 for a channel that is never positive. It is turned over, so that its idle level is its floor.
        order: the channels by falling deviation, so that a main meter chooses the donor that its parts take.
    """

    readings: ByChannel
    estimate: ByChannel
    sign: Float[Array, "channel 1"]
    order: Int[Array, " channel"]
    channels: StudiedChannel
    partners: Partners | None
    calendar: Calendar
    shift: Float[Array, ""]
    estimate_weight: Float[Array, ""]


def prepare(
    values: ByTime,
    mask: Bool[Array, "time channel"],
    calendar: Calendar,
    prediction: Prediction,
    estimate_weight: float | Scalar = 1.0,
) -> Sampler:
    """Do the work that all draws of a table share. The arguments are those of `sample`."""
    xp = namespace(values)
    mask = (mask & xp.isfinite(values)).T
    readings = xp.where(mask, as_float(values.T), xp.nan)
    sign = as_float(xp.where((readings > 0).any(axis=1, keepdims=True), 1, -1))
    readings, estimate, lower, upper = (
        sign * as_float(each)
        for each in (readings, prediction.estimate.T, prediction.lower.T, prediction.upper.T)
    )
    fullest = mask.sum(axis=1, dtype=np.int32).max()
    longest = clip(as_int(LONGEST_SHARE * fullest), 1, max(calendar.slots, WEEK))
    channels = lax_map(
        lambda each: _study(readings[each], estimate[each], lower[each], upper[each], calendar, longest),
        xp.arange(len(readings)),
    )
    days = as_float(channels.pool.days.count.max())
    scarcity = SCARCITY_SHIFT * xp.minimum(calendar.slots, 2 * fullest) / days**2
    return Sampler(
        readings=readings,
        estimate=estimate,
        sign=sign,
        order=xp.argsort(-channels.stats.deviation),
        channels=channels,
        partners=find_partners(readings, calendar.slots) if len(readings) > 1 else None,
        calendar=calendar,
        shift=xp.maximum(channels.stats.shift.min(), scarcity),
        estimate_weight=as_float(xp.asarray(estimate_weight)),
    )


def _study(
    readings: Series,
    estimate: Series,
    lower: Series,
    upper: Series,
    calendar: Calendar,
    longest: Int[Array, ""],
) -> StudiedChannel:
    xp = namespace(readings)
    mask = ~xp.isnan(readings)
    wanted = ~mask & ~xp.isnan(estimate) & mask.any()
    stats = find_statistics(readings, mask, calendar)
    # A load does not go below its base, but may pass its highest peak. A trend may leave the range too.
    lowest = xp.fmin(stats.floor, xp.where(wanted, estimate, xp.inf).min())
    highest = xp.fmax(stats.top, xp.where(wanted, xp.fmax(lower, upper), -xp.inf).max())
    pool = make_pool(readings, mask, estimate, calendar.slots, stats.is_smooth)
    by_value = as_int(xp.argsort(pool.patched))
    rank = put(xp.zeros_like(by_value), by_value, xp.arange(len(mask)))
    shortest_long = min(max(calendar.slots // HALF_HOURS, MIN_LONG_ROWS), MAX_LONG_ROWS)
    return StudiedChannel(
        pool=pool,
        by_value=by_value,
        rank=rank,
        timetable=find_timetable(readings > stats.floor, rank, mask, calendar),
        stats=stats,
        levels=find_levels(readings, mask, stats),
        pieces=cut(wanted, longest, shortest_long),
        lowest=xp.where(stats.floor >= 0, xp.maximum(lowest, 0), lowest),
        highest=highest,
    )


def draw(key: Key, sampler: Sampler) -> ByTime:
    """Draw one whole table from what `prepare` found. With NumPy arrays, the key is a NumPy generator."""
    xp, (channels, rows) = namespace(sampler.readings), sampler.readings.shape
    context = DrawContext(
        sampler.calendar, sampler.shift, sampler.estimate_weight, draw_uniform(key, 0, SHARED_NUMBERS)
    )

    def draw_channel(turn: Count, state: tuple[ByChannel, Donors]) -> tuple[ByChannel, Donors]:
        (table, donors), number = state, sampler.order[turn]
        channel = map_leaves(lambda each: each[number], sampler.channels)
        donors = choose_donors(key, number, channel, context, donors)
        fill = partial(_fill, sampler, number, channel, donors, context)
        return in_batches(fill, table, channel.pieces.rows, CELL_BATCH), donors

    def reconcile_channel(turn: Count, table: ByChannel) -> ByChannel:
        number = sampler.order[turn]
        channel, partners = map_leaves(lambda each: each[number], (sampler.channels, sampler.partners))
        is_tied = (partners.explained > EXACT).any()
        rows = channel.pieces.rows._replace(count=is_tied * channel.pieces.rows.count)
        return in_batches(partial(_reconcile, sampler, number, channel, partners), table, rows, CELL_BATCH)

    nothing = Donors(xp.zeros(rows, np.int32), xp.zeros(rows, np.int32), xp.ones((rows, PARTS), np.float32))
    table, _ = fori_loop(draw_channel, xp.asarray(channels), (sampler.readings.copy(), nothing))
    if sampler.partners is not None:
        # A bound or an exclusion may keep the last channel of a sum from closing it. The others then yield.
        table = fori_loop(reconcile_channel, xp.asarray(channels), table)
    # A channel that was turned over would otherwise idle at -0.
    return xp.where(table == 0, 0, sampler.sign * table).T


def _fill(
    sampler: Sampler,
    number: Int[Array, ""],
    channel: StudiedChannel,
    donors: Donors,
    context: DrawContext,
    table: ByChannel,
    targets: Int[Array, " cell"],
) -> ByChannel:
    """Write some of one channel's missing rows into the table."""
    xp = namespace(table)
    row = xp.minimum(targets, table.shape[1] - 1)
    stats = channel.stats

    def bounded(value: Float[Array, " cell"]) -> Float[Array, " cell"]:
        is_idle = channel.timetable.is_idle(sampler.calendar, row)
        return xp.where(is_idle, stats.floor, clip(value, channel.lowest, channel.highest))

    value = paste(channel, donors, context, row)
    if sampler.partners is None:
        return put(table, (number, targets), bounded(value))

    partners = map_leaves(lambda each: each[number], sampler.partners)
    columns = partners.channel[:, None]
    at_gap = table[columns, row]
    assumed = zero_exclusive_partners(partners, at_gap, _is_one_way(sampler, channel, partners))
    source = reference_rows(partners, assumed, donor_rows(channel, donors, row))
    partner_values = _partner_values(sampler, partners, at_gap, row, source)

    def conditioned() -> Float[Array, " cell"]:
        # A doubt whether an appliance ran is settled afresh for each half hour.
        half_hour = row // max(sampler.calendar.slots // HALF_HOURS, 1)
        uniform = context.uniform(half_hour, Purpose.SWITCH + number)
        donor, estimate = take(channel.pool.patched, source), sampler.estimate[number, row]
        others = partner_values._replace(at_gap=assumed)
        return condition_on_partners(channel, partners, others, value, donor, estimate, uniform)

    final = bounded(cond(partners.are_informative, conditioned, lambda: value))
    base_load = xp.maximum(sampler.channels.stats.floor[columns] - stats.floor, 0)
    table = put(table, (columns, targets), raise_mains(partners, partner_values, final, base_load))
    return put(table, (number, targets), final)


def _reconcile(
    sampler: Sampler,
    number: Int[Array, ""],
    channel: StudiedChannel,
    partners: Partners,
    table: ByChannel,
    targets: Int[Array, " cell"],
) -> ByChannel:
    """Rewrite some of one channel's drawn rows, now that all its partners are drawn."""
    xp, stats = namespace(table), channel.stats
    row = xp.minimum(targets, table.shape[1] - 1)
    source = take(partners.complete, row)
    partner_values = _partner_values(sampler, partners, table[partners.channel[:, None], row], row, source)
    value = apply_exact_relation(
        partners, partner_values, table[number, row], take(channel.pool.patched, source)
    )
    # Arithmetic may take a channel past its records, but not a load below its base.
    value = xp.maximum(value, xp.where(channel.lowest >= 0, channel.lowest, -xp.inf))
    # Only readings can show that a channel ran at an hour when it was always idle.
    readings = xp.where(partner_values.is_measured, partner_values.at_gap, xp.nan)
    readings = zero_exclusive_partners(partners, readings, _is_one_way(sampler, channel, partners))
    is_proven = is_determined(partners, readings)
    is_running = is_proven & (value - stats.floor > ROUNDING * stats.deviation)
    is_idle = channel.timetable.is_idle(sampler.calendar, row) & ~is_running
    return put(table, (number, targets), xp.where(is_idle, stats.floor, value))


def _is_one_way(sampler: Sampler, channel: StudiedChannel, partners: Partners) -> Bool[Array, " partner"]:
    """Mark the partners for which neither they nor the channel are ever negative."""
    return (sampler.channels.lowest[partners.channel] >= 0) & (channel.lowest >= 0)


def _partner_values(
    sampler: Sampler,
    partners: Partners,
    at_gap: Float[Array, "partner cell"],
    row: Int[Array, " cell"],
    source: Int[Array, " cell"],
) -> PartnerValues:
    columns = partners.channel[:, None]
    is_measured = ~namespace(at_gap).isnan(sampler.readings[columns, row])
    return PartnerValues(at_gap, sampler.channels.pool.patched[columns, source], is_measured)


def sample(
    key: Key,
    values: ByTime,
    mask: Bool[Array, "time channel"],
    calendar: Calendar,
    prediction: Prediction,
    *,
    estimate_weight: float | Scalar = 1.0,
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
        estimate_weight: how far draws follow the estimate, from 0 to 1. Give 0 for an estimate as crude as a
            straight line, and draws then follow the record's other days alone.

    Returns:
        The table, with the readings unchanged; in JAX, as float32. A cell stays NaN if its estimate is NaN,
        or if its channel has no readings.

    Raises:
        InputError: if the shapes do not fit together, or the weight is no share.
    """
    check_table(values, mask, calendar)
    if (shapes := [np.shape(band) for band in prediction]) != [values.shape] * len(Prediction._fields):
        raise InputError(f"The prediction must be for values of the shape {values.shape}, not for {shapes}.")
    if not is_traced(estimate_weight) and not 0 <= estimate_weight <= 1:
        raise InputError(f"estimate_weight is a share from 0 to 1, not {estimate_weight!r}.")
    table = values, mask, calendar, Prediction(*prediction), estimate_weight
    if is_traced(key) or namespace(table) is not np:
        drawn = run(_sample, key, *table, size=values.size, like=values)
        # Channels are drawn in turn, so a compiler that may choose would leave them all on every device.
        is_divided = isinstance(values, jax.Array) and not is_traced(values, drawn) and values.committed
        return jax.device_put(drawn, values.sharding) if is_divided else drawn
    with np.errstate(all="ignore"):
        return _sample(np.random.default_rng(np.asarray(jax.random.key_data(key))), *table)


def _sample(key: Key, *table: Any) -> ByTime:
    return draw(key, prepare(*table))
