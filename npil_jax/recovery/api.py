"""`recover`: check the request, prepare the readings, fill them, finish the fill and assemble the result."""

import warnings
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import replace
from datetime import timedelta
from typing import Literal

import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

from npil_jax.errors import InputError
from npil_jax.joining.intervals import restore_intervals
from npil_jax.meters.blanks import Blanks, describe_zeros, guess_blanks, zero_blanks
from npil_jax.meters.duplicates import Duplicates
from npil_jax.meters.holidays import Days, Holidays, holiday_dates
from npil_jax.meters.kinds import Kind
from npil_jax.meters.limits import Valid
from npil_jax.meters.periods import Stamps, interval_starts
from npil_jax.meters.suspect import suspect_table
from npil_jax.recovery import cautions
from npil_jax.recovery.drawing.draws import DrawMaker, Recovered
from npil_jax.recovery.filling import plain, windows
from npil_jax.recovery.filling.learned import Learned
from npil_jax.recovery.filling.own_function import Fill, OwnFunction
from npil_jax.recovery.filling.record import fill_record
from npil_jax.recovery.filling.task import Method
from npil_jax.recovery.finishing.finish import finish_bands
from npil_jax.recovery.labels import Labels
from npil_jax.recovery.preparing import checks, intake
from npil_jax.recovery.preparing.channels import Ends, Policy, Prepared, prepare
from npil_jax.recovery.preparing.covariates import Covariates, align_covariates, covariate_warnings
from npil_jax.recovery.preparing.kinds import given_kinds
from npil_jax.recovery.result import Origin, Recovery
from npil_jax.recovery.self_test import audit
from npil_jax.wording import flag

METHODS: dict[str, Method] = {"auto": Learned(), "npil": plain.npil, "linear": plain.linear}


def recover(
    frame: pd.DataFrame | pd.Series,
    *,
    method: Literal["auto", "npil", "linear"] | Fill = "auto",
    max_gap: str | timedelta | None = None,
    coverage: float = 0.9,
    kinds: Mapping[Hashable, Kind] | Kind | None = None,
    stamps: Stamps | None = None,
    ends: Ends = "fill",
    repair: bool = False,
    blanks: Blanks | None = None,
    missing: intake.Missing = (),
    valid: Valid | None = None,
    duplicates: Duplicates = "auto",
    ties: Mapping[Hashable, Hashable] | None = None,
    holidays: Holidays | None = None,
    covariates: Covariates | None = None,
    seed: int = 0,
    progress: bool = False,
) -> Recovery:
    """Fill the gaps in a table of meter readings. Measured readings come back unchanged.

    Args:
        frame: readings under a DatetimeIndex. A gap is NaN or absent rows. It is not modified.
            A boolean column `NAME_estimated` marks the rows of `NAME` that the source estimated.
        method: "auto" learns from the table itself, "npil" is the paper's tensor model with this package's
            defaults, and "linear" draws straight lines. Or give a function that takes a DataFrame with NaN
            in its gaps and returns it filled. It is called several times, with further readings hidden.
        max_gap: leave longer gaps wholly empty, such as "6h". By default every gap is filled.
        coverage: the share of true values that the intervals should hold.
        kinds: "level", "energy" or "register", for all channels or by name. For a channel not named
            here, the kind that `read` found, or else "register" if it keeps rising and "level" if not.
        stamps: "start" or "end", for where each stamp lies in the time that its reading covers. By default,
            what `read` found, or else "start". The stamps come back as they are.
        ends: "leave" keeps the rows before a channel's first reading and after its last empty.
        repair: turn suspect readings into gaps, and share each catch-up over its outage.
        blanks: "auto" makes 0 of the blanks that mean zero, such as solar power at night, and "gaps" fills
            them all. By default, as `read` was told, or else "auto".
        missing: numbers that mark a missing reading, such as -1, for all channels or by name.
        valid: the range outside which a reading is a gap, such as (0, 25) or "0:", for all or by name.
        duplicates: what becomes of rows that share a time and disagree, as for `read`.
        ties: for interval energy, the register that counts the same, such as {"use": "meter"}. Its readings
            then bind the fill, however few they are. By default, what the layout stated or the readings show.
        holidays: days that count as Sundays: a code such as "DE" or "DE-BY", a file of dates, or the dates.
        covariates: a table or a file, at any step, of channels that help "auto", such as the temperature.
            They are neither filled nor returned.
        seed: the same seed gives the same result.
        progress: show a progress bar.

    Returns:
        The filled table, with its flags, intervals, gaps, suspect readings and measured errors. It also
        gives draws and totals.

    Raises:
        InputError: if the table, an option or the result of a method's function cannot be used.
    """
    checks.check_options(frame, method, METHODS, coverage, seed)
    blanks = blanks or frame.attrs.get("blanks", "auto")
    stamps = stamps or frame.attrs.get("stamps", "start")
    checks.check_choices(ends, repair, blanks, stamps)
    longest = checks.parse_max_gap(max_gap)

    table = frame.to_frame() if isinstance(frame, pd.Series) else frame.copy(deep=False)
    table.attrs = {**frame.attrs, "stamps": stamps}
    table, flag_columns = intake.split_flags(table)
    table = intake.drop_invalid(table, missing, valid)
    pairs = checks.stated_ties(table, ties)
    given = given_kinds(table.columns, kinds, pairs)
    table, flags, facts, settled = intake.on_grid(table, flag_columns, given, duplicates)
    kinds, covered = settled.used, interval_starts(table.index, facts.cadence, stamps)

    years = range(covered[0].year, covered[-1].year + 1)
    days_off = None if holidays is None else holiday_dates(holidays, years)
    helpers = None if covariates is None else align_covariates(covariates, covered, facts.cadence)
    chosen, name = _choose_method(method, days_off, helpers)

    meanings = guess_blanks(table, kinds) if blanks == "auto" else {}
    table, zeros = zero_blanks(table, meanings)
    policy = Policy(None if longest is None else longest // facts.cadence, ends, repair)
    channels, findings, tied = prepare(table, flags, pairs, policy)
    suspect = suspect_table(findings, table.columns, table.index)
    clock = () if table.index.equals(frame.index) else cautions.clock_warnings(frame.index)
    for line in [
        *clock,
        *facts.warnings,
        *settled.warnings,
        *describe_zeros(meanings, zeros),
        *cautions.channel_warnings(table, channels, settled.unstated),
        *cautions.jump_warnings(table, channels),
        *cautions.tie_warnings(table.columns, tied),
        *cautions.unbound_warnings(table, channels, pairs),
        *covariate_warnings(helpers, channels),
        *cautions.suspect_warnings(suspect, channels, findings, repair),
    ]:
        warnings.warn(line, stacklevel=2)

    histories = [channel.history for channel in channels]
    spec = windows.FillSpec(
        chosen, table.columns, facts.cadence, histories, tied.found, float(coverage), method == "linear"
    )
    # If nothing is to be estimated, no model need be fitted to what stands in for suspect readings.
    is_whole = not any(len(channel.gaps.starts) or len(channel.flagged) for channel in channels)
    readings = [channel.kept if is_whole else channel.trusted for channel in channels]
    # Our matrices are small. BLAS's idle threads would only spin, and starve any other process.
    with threadpool_limits(None if callable(method) else 1, "blas"):
        bands, tallies = fill_record(spec, readings, covered, int(seed), progress)
    finish_bands(channels, bands)
    earlier = frame.attrs.get("intervals", {})
    for label, channel, band in zip(table.columns, channels, bands, strict=True):
        if label in earlier:
            restore_intervals(earlier[label], table.index, channel.flagged, band)
    # A long stretch at an end is the usual cause of a large fill, so the two make one warning.
    at_ends = cautions.end_warnings(table, channels, facts.cadence)
    fills = [band[0] for band in bands]
    if lines := [*at_ends, *cautions.fill_warnings(table.columns, channels, fills)]:
        warnings.warn(" ".join(lines), stacklevel=2)
    for line in cautions.conflict_warnings(table, channels, tied.found, fills):
        warnings.warn(line, stacklevel=2)

    labels, recovered = Labels.of(frame, table, covered), list(map(Recovered.of, channels, bands))
    filled, lower, upper = (labels.table([band[row] for band in bands]) for row in range(3))
    estimated = labels.table([channel.estimated_rows() for channel in recovered])
    errors = audit.error_table(tallies, table.columns, facts.cadence)
    gaps = _gap_table(table, channels, facts.cadence)
    # A line or a low-rank tensor says less about a gap's total than the record's other days do.
    maker = DrawMaker(recovered, labels, trusts_estimate=method == "auto", holidays=days_off)
    origin = Origin(maker, [kinds[each] for each in table], settled.unstated, facts.cadence, int(seed))
    return Recovery(filled, estimated, lower, upper, errors, gaps, float(coverage), name, suspect, origin)


def _choose_method(
    method: str | Fill, holidays: Days | None, covariates: pd.DataFrame | None
) -> tuple[Method, str]:
    """Return the method, and what the result calls it."""
    if isinstance(chosen := METHODS[method] if isinstance(method, str) else OwnFunction(method), Learned):
        return replace(chosen, holidays=holidays, covariates=covariates), str(method)
    if covariates is not None:
        raise InputError(f"Only {flag('method', 'auto')} can use covariates.")
    return chosen, chosen.name if isinstance(chosen, OwnFunction) else str(method)


def _gap_table(table: pd.DataFrame, channels: Sequence[Prepared], cadence: pd.Timedelta) -> pd.DataFrame:
    starts, stops, filled = map(np.concatenate, zip(*(channel.gaps for channel in channels), strict=True))
    columns = {
        "channel": table.columns.to_flat_index().repeat([len(each.gaps.starts) for each in channels]),
        "start": table.index[starts],
        "end": table.index[stops - 1],
        "length": (stops - starts) * cadence.to_timedelta64(),
        "filled": filled,
    }
    return pd.DataFrame(columns, copy=False)
