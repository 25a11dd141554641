"""Recover one batch: read each meter, fit each cohort, and take the result apart into meters again."""

import threading
import warnings
from collections.abc import Iterator, Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa

from npil_jax.errors import DivergenceError, InputError
from npil_jax.fleet.cohorts import common_grid, form_cohorts, has_open_end
from npil_jax.fleet.reading import Meter, split_meters
from npil_jax.fleet.tables import AMOUNTS, METER, Plan, Row
from npil_jax.meters.cadence import describe_step
from npil_jax.meters.periods import check_period, parse_period
from npil_jax.recovery.api import recover
from npil_jax.recovery.preparing.options import stated_ties
from npil_jax.recovery.result import MeterReport, report_on
from npil_jax.runtime import healing_cache
from npil_jax.writing.request import Request
from npil_jax.writing.tables.columns import Output, output_of

# Catching warnings and limiting BLAS act on a whole process, so its threads take turns.
_ONE_AT_A_TIME = threading.Lock()


class Outcome(NamedTuple):
    """One meter's summary, and its readings unless it failed."""

    row: Row
    readings: pa.Table | None = None


def recover_batch(plan: Plan, rows: pa.Table) -> tuple[pa.Table, list[Row]]:
    """Return a batch's readings and its summary, in the order of the meters' names.

    A meter that fails has a row in the summary, and no readings.
    """
    with _ONE_AT_A_TIME:
        meters, outcomes = _read(plan, rows)
        del rows
        pa.default_memory_pool().release_unused()  # NumPy cannot use what Arrow keeps for later.
        for cohort in form_cohorts(meters, partial(_may_pad, plan)):
            outcomes += _attempt(plan, cohort)
    outcomes.sort(key=lambda outcome: outcome.row[METER])
    tables = [outcome.readings for outcome in outcomes if outcome.readings is not None]
    return pa.concat_tables(tables or [plan.readings_schema().empty_table()]), [each.row for each in outcomes]


def _read(plan: Plan, rows: pa.Table) -> tuple[list[Meter], list[Outcome]]:
    meters, failures = [], []
    for name, own in split_meters(rows, plan.fleet.by):
        try:
            meter = plan.fleet.read(name, own, for_totals=plan.totals is not None)
            check_period(parse_period(plan.totals), meter.step)
            meters.append(meter)
        except MemoryError:
            raise
        except Exception as error:  # Not even a fault of ours may cost the other meters.
            failures.append(_failed(name, error))
    return meters, failures


def _may_pad(plan: Plan, meter: Meter) -> bool:
    """Padding stays empty, and so would a gap at the meter's own end, and the total of a period there."""
    if plan.totals is not None:
        return False
    try:
        repair = plan.recovering.get("repair", False)
        return plan.recovering.get("ends") == "leave" or not has_open_end(meter, repair=repair)
    except Exception:  # It comes again, and is reported, when the meter is recovered.
        return False


def _attempt(plan: Plan, cohort: Sequence[Meter]) -> list[Outcome]:
    """Recover a cohort, or else its halves, until the meters that cannot be recovered stand alone."""
    try:
        return list(_recover(plan, cohort))
    except MemoryError:  # It says nothing of the meters, and halving would make the result depend on it.
        raise
    except Exception as error:
        if len(cohort) == 1:
            return [_failed(cohort[0].name, error)]
    return _attempt(plan, cohort[: len(cohort) // 2]) + _attempt(plan, cohort[len(cohort) // 2 :])


def _failed(name: str, error: Exception) -> Outcome:
    is_expected = isinstance(error, InputError | DivergenceError)
    cause = str(error) if is_expected else f"A fault in npil ({type(error).__name__}: {error})."
    return Outcome({METER: name, "failure": cause.replace(_label(0, ""), "")})


def _label(position: int, channel: str) -> str:
    """Name a channel in its cohort. The meter's own name might be taken for a unit or a kind."""
    return f"#{position} {channel}"


def _recover(plan: Plan, cohort: Sequence[Meter]) -> Iterator[Outcome]:
    table, options = _side_by_side(cohort), dict(plan.recovering)
    options["ties"] = {
        _label(at, meter.frame.columns[energy]): _label(at, meter.frame.columns[register])
        for at, meter in enumerate(cohort)
        for energy, register in _own_ties(plan, meter).items()
    }
    if any(len(meter.frame) < len(table) for meter in cohort):
        options["ends"] = "leave"
    heard: list[str] = []
    with warnings.catch_warnings():
        warnings.simplefilter("always", UserWarning)
        warnings.showwarning = healing_cache(
            lambda message, category, *_, **__: heard.extend([str(message)] * (category is UserWarning))
        )
        result = recover(table, kinds=table.attrs["kinds"], **options)
        request = Request(Path(), "parquet", intervals=plan.intervals, draw=plan.draw, totals=plan.totals)
        output = output_of(result, request)
    # A warning that names channels speaks of several meters at once, so `report_on` words those anew.
    shared = [line for line in heard if not any(repr(label) in line for label in table)]
    first = 0
    for at, meter in enumerate(cohort):
        report, first = report_on(result, meter.frame, first), first + meter.frame.shape[1]
        lines = dict.fromkeys([*meter.warnings, *shared, *report.warnings])
        row = _summary(meter, report) | {"warnings": " ".join(lines) or None}
        yield Outcome(row, _readings(plan, meter, at, output))


def _own_ties(plan: Plan, meter: Meter) -> dict[int, int]:
    ties, lacking = plan.recovering.get("ties"), set(plan.fleet.channels) - set(meter.frame)
    if isinstance(ties, Mapping):
        ties = {energy: register for energy, register in ties.items() if not lacking & {energy, register}}
    return stated_ties(meter.frame, ties)


def _side_by_side(cohort: Sequence[Meter]) -> pd.DataFrame:
    grid, columns = common_grid(cohort), {}
    for at, meter in enumerate(cohort):
        rows = _own_rows(meter, grid)
        for channel, values in zip(meter.frame, meter.frame.to_numpy(float).T, strict=True):
            # A float32 reading is exact as it is, and says how much rounding to expect.
            columns[_label(at, channel)] = padded = np.full(len(grid), np.nan, meter.frame.dtypes[channel])
            padded[rows] = values
    table = pd.DataFrame(columns, grid, copy=False)
    by_channel = {
        fact: {
            _label(at, channel): value
            for at, meter in enumerate(cohort)
            for channel, value in meter.frame.attrs.get(fact, {}).items()
        }
        for fact in ("kinds", "units", "estimated")
    }
    table.attrs = cohort[0].frame.attrs | by_channel
    return table


def _own_rows(meter: Meter, grid: pd.DatetimeIndex) -> slice:
    return grid.slice_indexer(meter.frame.index[0], meter.frame.index[-1])


def _readings(plan: Plan, meter: Meter, position: int, output: Output) -> pa.Table:
    rows = _own_rows(meter, output.index) if plan.totals is None else slice(None)
    times, schema, found = output.index[rows], plan.readings_schema(), dict(output.columns)
    columns = [pa.repeat(plan.names([meter.name])[0], len(times)), pa.array(times).cast(schema[1].type)]
    for field in list(schema)[2:]:
        if (values := found.get(_label(position, field.name))) is not None:
            columns.append(pa.array(values[rows], from_pandas=True).cast(field.type))
        else:  # The meter lacks this channel.
            columns.append(
                pa.repeat(pa.scalar(False if field.type == pa.bool_() else None, field.type), len(times))
            )
    return pa.table(columns, schema=schema)


def _summary(meter: Meter, report: MeterReport) -> Row:
    index, attrs = meter.frame.index, meter.frame.attrs
    row = {
        METER: meter.name,
        "start": index[0].isoformat(),
        "end": index[-1].isoformat(),
        "step": describe_step(meter.step.value),
        "rows": len(index),
        "empty_rows": report.empty_rows,
        "suspect_rows": report.suspect_rows,
    }
    for name, kind, amount in zip(meter.frame, report.kinds, report.amounts, strict=True):
        figures = amount.measured, amount.added, amount.lower, amount.upper, amount.share
        own = dict(zip(AMOUNTS, figures, strict=True)) | {
            "kind": kind,
            "unit": attrs["units"].get(name),
            "amount_unit": (f"mean {amount.unit}".strip() if amount.is_mean else amount.unit) or None,
        }
        row |= {f"{name}_{key}": value for key, value in own.items()}
    return row
