"""Decide which readings count: those of the period asked for, apart from totals and invalid ones."""

from collections import Counter

import numpy as np
import pandas as pd

from npil_jax.errors import InputError
from npil_jax.io.apply.account import Account
from npil_jax.io.layout.draft import Draft
from npil_jax.io.loading import Loaded, within
from npil_jax.io.options import listing, select
from npil_jax.io.readings import Quality, Readings, nanoseconds
from npil_jax.io.sniff.channels import Channels
from npil_jax.io.sniff.stamps import guess_stamps
from npil_jax.io.sniff.summaries import find_summaries
from npil_jax.meters.limits import outside, pad, parse_valid, rows_lacking
from npil_jax.wording import flag


def counted_readings(loaded: Loaded, draft: Draft) -> tuple[list[Readings], str, Account]:
    """Settle the kinds and the stamps. Return the readings that count, the stamps, and the account so far."""
    options, has_period = draft.options, (draft.options.start, draft.options.end) != (None, None)
    # From here on, no guess can depend on the order of the file's rows.
    channels, sensors = loaded.channels, [one.in_time_order() for one in loaded.sensors]
    plain = [_without_flagged(one.without_totals()) for one in sensors]
    spans = {name: span for one in plain if len(one.start) for span in [_span(one)] for name in one.values}
    # The few rows that are kept from far outside a period must not speak for it.
    judged = [one.take(within(one, options)) if has_period else one for one in plain]
    channels.settle_kinds(judged)
    filled = [one for one in judged if len(one.start)] or judged
    stamps = draft.settle("stamps", lambda: guess_stamps(filled, channels.kinds, spans))

    if has_period:
        sensors = [one.take(within(one, options, ends=stamps != "start")) for one in sensors]
    account, had_readings = Account(sensors), _any_reading(sensors)
    sensors = [_without_totals(one, account, draft) for one in sensors]
    sensors = [_obeying_flags(readings, account, draft) for readings in sensors if len(readings.start)]
    sensors = _within_valid_range(sensors, account, draft)
    if not _any_reading(sensors):
        if had_readings:
            raise InputError("The file's own flags call every reading invalid or missing.")
        if has_period and spans:
            first, last = (pd.Timestamp(end(map(end, spans.values()))) for end in (min, max))
            raise InputError(
                f"There are no readings in the period asked for: they run from {first} to {last}."
            )
        raise InputError("No column holds numeric readings.")
    return sensors, stamps, account


def wanted_channels(sensors: list[Readings], channels: Channels, draft: Draft) -> list[str]:
    """Return the channels that were asked for, or else all but those that are ignored or sum up others."""
    names = channels.in_layout_order([name for readings in sensors for name in readings.values])
    if draft.options.channels:
        asked = draft.options.channels
        wanted = draft.channels_named(asked, names) or select(asked, names, "channel")
        reasons = {name: "it was not asked for" for name in names if name not in wanted}
    else:
        is_open = not all(map(channels.is_listed, names))
        found = find_summaries(sensors, channels.kinds, draft.options) if is_open else {}
        reasons = {name: why for name, why in found.items() if not channels.is_listed(name)}
        draft.left_out |= reasons
        wanted = [name for name in names if name not in reasons and not channels.stated[name].get("ignored")]
    for name, reason in reasons.items():
        channels.record(name, "ignored", True, f"Left out, as {reason}.")
    for name in (name for name in wanted if channels.stated[name].get("ignored")):
        channels.record(name, "ignored", False, "It was asked for.")
    if not wanted:
        raise InputError("The layout's channels are all ignored.")
    return wanted


def whole_period(frame: pd.DataFrame, cadence: pd.Timedelta, draft: Draft) -> pd.DataFrame:
    """Pad the table out to the period asked for, or else warn that it is shorter."""
    before, after = rows_lacking(frame, cadence, draft.options.start, draft.options.end)
    if not before + after:
        return frame
    lack = f"The record lacks the first {before:,} and the last {after:,} row(s) of the period asked for"
    if not draft.options.pad:
        draft.warn(f"{lack}. To have them filled, pass {flag('pad', True)}.")
        return frame
    draft.note(f"{lack}, which count as gaps.")
    return pad(frame, cadence, before, after)


def _span(readings: Readings) -> tuple[int, int]:
    """Return the first and the last time by the local clock."""
    first, last = nanoseconds(readings.start[[0, -1]].tz_localize(None))
    return int(first), int(last)


def _without_flagged(readings: Readings) -> Readings:
    return readings.blanked({name: flags == Quality.INVALID for name, flags in readings.quality.items()})


def _without_totals(readings: Readings, account: Account, draft: Draft) -> Readings:
    for what, rows in readings.totals.items():
        if rows.any():
            account.leave_out(readings.take(rows).values, what)
            line = (
                f"Left out {rows.sum():,} row(s) that are {what} of other rows (first at "
                f"{readings.start[rows].min()})."
            )
            draft.doubt(line, "totals")
            draft.record(("totals",), True, line, in_doubt=not draft.given.totals)
    return readings.without_totals()


def _obeying_flags(readings: Readings, account: Account, draft: Draft) -> Readings:
    """Blank the invalid readings, and the estimates that a measurement of the same time replaces."""
    invalid, replaced = {}, {}
    for name, quality in readings.quality.items():
        present = ~np.isnan(readings.values[name])
        invalid[name] = present & (quality == Quality.INVALID)
        if draft.options.duplicates == "auto" and not readings.start.is_unique:
            measured = readings.start[present & (quality == Quality.MEASURED)]
            replaced[name] = present & (quality == Quality.ESTIMATED) & readings.start.isin(measured)
    for masks, reason, fate in (
        (invalid, "flagged as invalid", "are flagged as invalid or missing, and count as gaps"),
        (replaced, "replaced estimates", "are estimates for a time that was also measured, and are left out"),
    ):
        if counts := {name: int(mask.sum()) for name, mask in masks.items() if mask.any()}:
            line = f"{sum(counts.values()):,} reading(s) of {listing(counts)} {fate}."
            # Without a layout, the flags' words were only guessed at.
            (draft.note if draft.given.channels or draft.given.status else draft.warn)(line)
            account.leave_out({name: readings.values[name][mask] for name, mask in masks.items()}, reason)
            readings = readings.blanked(masks)
    return readings


def _within_valid_range(sensors: list[Readings], account: Account, draft: Draft) -> list[Readings]:
    """Blank the readings outside their valid range. This comes before binning, which would hide them."""
    names, wanted = [name for one in sensors for name in one.values], parse_valid(draft.options.valid)
    if not wanted or not _any_reading(sensors):
        return sensors
    bounds = {name: each for key, each in wanted.items() for name in draft.channels_named([str(key)], names)}
    kept, counts = [], Counter[str]()
    for one in sensors:
        masks = {name: outside(values, bounds[name]) for name, values in one.values.items() if name in bounds}
        account.leave_out({name: one.values[name][mask] for name, mask in masks.items()}, "not valid")
        counts += {name: int(mask.sum()) for name, mask in masks.items()}
        kept.append(one.blanked(masks))
    if not _any_reading(kept):
        raise InputError(f"No reading lies in the range of {flag('valid')}.")
    if counts:
        draft.note(f"{counts.total():,} reading(s) of {listing(counts)} are not valid, and count as gaps.")
    return kept


def _any_reading(sensors: list[Readings]) -> bool:
    return any(not np.isnan(values).all() for readings in sensors for values in readings.values.values())
