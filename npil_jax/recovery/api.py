"""`recover`: check the request, prepare the readings, fill them, finish the fill and assemble the result."""

import warnings
from collections.abc import Hashable, Mapping
from dataclasses import replace
from datetime import timedelta
from typing import Any

import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

from npil_jax.errors import InputError
from npil_jax.joining.intervals import restore_intervals
from npil_jax.meters.blanks import Blanks, describe_zeros, guess_blanks, zero_blanks
from npil_jax.meters.duplicates import Duplicates
from npil_jax.meters.holidays import Holidays, holiday_dates
from npil_jax.meters.kinds import Kind
from npil_jax.meters.limits import Valid
from npil_jax.meters.periods import Stamps, interval_starts
from npil_jax.recovery import cautions
from npil_jax.recovery.filling import plain
from npil_jax.recovery.filling.learned import Learned
from npil_jax.recovery.filling.own_function import Fill, OwnFunction
from npil_jax.recovery.filling.record import fill_record
from npil_jax.recovery.filling.task import Method
from npil_jax.recovery.finishing import finish_bands
from npil_jax.recovery.preparing import intake, options
from npil_jax.recovery.preparing.channels import Ends, Policy, prepare
from npil_jax.recovery.preparing.covariates import (
    Covariates,
    align_covariates,
    covariate_warnings,
    load_covariates,
)
from npil_jax.recovery.record import Record
from npil_jax.recovery.result import Recovery
from npil_jax.recovery.self_test import audit

METHODS: dict[str, Method] = {"auto": Learned(), "npil": plain.npil, "linear": plain.linear}


def recover(
    frame: pd.DataFrame | pd.Series,
    *,
    method: options.MethodName | Fill = "auto",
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
    if not isinstance(frame, pd.DataFrame | pd.Series):
        raise InputError(
            f"recover takes a DataFrame or a Series, not a {type(frame).__name__}: for a file, call read."
        )
    blanks = blanks or frame.attrs.get("blanks", "auto")
    stamps = stamps or frame.attrs.get("stamps", "start")
    options.check_options(
        method=method, coverage=coverage, seed=seed, ends=ends, blanks=blanks, stamps=stamps, repair=repair
    )
    longest = options.parse_max_gap(max_gap)

    table = frame.to_frame() if isinstance(frame, pd.Series) else frame.copy(deep=False)
    table.attrs = {**frame.attrs, "stamps": stamps}
    table, flag_columns = intake.split_flags(table)
    table = intake.drop_invalid(table, missing, valid)
    pairs = options.stated_ties(table, ties)
    given = options.given_kinds(table.columns, kinds, pairs)
    table, cadence, flags, unstated, defaulted, lines = intake.on_grid(table, flag_columns, given, duplicates)
    settled, covered = table.attrs["kinds"], interval_starts(table.index, cadence, stamps)

    years = range(covered[0].year, covered[-1].year + 1)
    days_off = None if holidays is None else holiday_dates(holidays, years)
    loaded = load_covariates(covariates, method)
    helpers = align_covariates(*loaded, covered, cadence) if loaded else None
    if isinstance(chosen := METHODS[method] if isinstance(method, str) else OwnFunction(method), Learned):
        chosen = replace(chosen, holidays=days_off, covariates=helpers)

    meanings = guess_blanks(table, settled) if blanks == "auto" else {}
    table, zeros = zero_blanks(table, meanings)
    policy = Policy(np.inf if longest is None else longest // cadence, ends, repair)
    channels, suspect, tied = prepare(table, flags, pairs, policy)
    del flags
    record = Record(
        index=table.index,
        covered=covered,
        cadence=cadence,
        columns=table.columns,
        attrs=_corrected(frame.attrs, settled, stamps),
        series_name=[frame.name] if isinstance(frame, pd.Series) else [],
        channels=channels,
        ties=tied,
        kinds=[settled[name] for name in table],
        unstated=unstated,
        defaulted=defaulted,
        holidays=days_off,
        coverage=float(coverage),
        seed=int(seed),
        # A line or a low-rank tensor says less about a gap's total than the record's other days do.
        trusts_estimate=method == "auto",
    )
    lines += [*describe_zeros(meanings, zeros), *covariate_warnings(helpers, channels)]
    for line in [*lines, *cautions.reading_warnings(record, suspect, repair)]:
        warnings.warn(line, stacklevel=2)

    # Our matrices are small. BLAS's idle threads would only spin, and starve any other process.
    with threadpool_limits(None if callable(method) else 1, "blas"):
        tallies = fill_record(record, chosen, progress)
    finish_bands(channels, [channel.band for channel in channels])
    names = dict(enumerate(table.columns))
    for line in cautions.channel_warnings(record, names, is_padded=frame.attrs.get("padded", False)):
        warnings.warn(line, stacklevel=2)
    for label, channel in zip(table.columns, channels, strict=True):
        if earlier := frame.attrs.get("intervals", {}).get(label):
            restore_intervals(earlier, table.index, channel.flagged, channel.band)
        channel.release()

    filled, lower, upper = (record.table([channel.band[row] for channel in channels]) for row in range(3))
    estimated = record.table([channel.estimated_rows() for channel in channels])
    errors, gaps = audit.error_table(tallies, table.columns, cadence), _gap_table(record)
    name = chosen.name if isinstance(chosen, OwnFunction) else str(method)
    return Recovery(filled, estimated, lower, upper, errors, gaps, record.coverage, name, suspect, record)


def _corrected(
    attrs: dict[Hashable, Any], kinds: Mapping[Hashable, Kind], stamps: Stamps
) -> dict[Hashable, Any]:
    """Return a table's `attrs` with the kinds and stamps that it was found to have."""
    attrs = dict(attrs)
    if "kinds" in attrs:
        attrs["kinds"] = {name: kinds.get(name, kind) for name, kind in attrs["kinds"].items()}
    if "stamps" in attrs or stamps == "end":
        attrs["stamps"] = stamps
    return attrs


def _gap_table(record: Record) -> pd.DataFrame:
    gaps = [channel.gaps for channel in record.channels]
    starts, stops, filled = map(np.concatenate, zip(*gaps, strict=True))
    columns = {
        "channel": record.columns.to_flat_index().repeat([len(each.starts) for each in gaps]),
        "start": record.index[starts],
        "end": record.index[stops - 1],
        "length": (stops - starts) * record.cadence.to_timedelta64(),
        "filled": filled,
    }
    return pd.DataFrame(columns, copy=False)
