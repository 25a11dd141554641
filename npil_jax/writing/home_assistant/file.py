"""Write the statistics' hours in the columns, and with the times, that the import takes."""

import warnings
from functools import partial

import numpy as np
import pandas as pd

from npil_jax.errors import InputError
from npil_jax.files import write_text
from npil_jax.io.layout.value import as_layout
from npil_jax.io.numbers import as_sentinels
from npil_jax.io.options import listing
from npil_jax.joining.record import read_record
from npil_jax.meters.cadence import ONE_HOUR
from npil_jax.meters.runs import RowValues
from npil_jax.recovery.result import Recovery
from npil_jax.wording import flag
from npil_jax.writing.formats import format_of
from npil_jax.writing.home_assistant.hours import Channel, check_grid, counter_hours, level_hours
from npil_jax.writing.home_assistant.statistics import Statistic, find_statistics
from npil_jax.writing.record import filled_columns, readings_at, stamps_of, step_of
from npil_jax.writing.request import Request, Writer

_ADVICE = "Import it with the action import_statistics.import_from_file, and timezone_identifier: UTC."
_TIME_FORMAT = "%d.%m.%Y %H:%M"
# The import refuses a file with an hour that began more recently than this.
_YOUNGEST = pd.Timedelta(minutes=65)
# Far finer than any meter, and yet without the noise that sums and differences leave in the last digits.
_DECIMALS = 9


def plan_import(table: pd.DataFrame, request: Request) -> Writer:
    """Return the writer of a table's statistics, or refuse a table that cannot become any."""
    check_grid(table)
    statistics = find_statistics(table, request)
    if step_of(table) != ONE_HOUR and any("sum" in statistic.fields for statistic in statistics):
        raise InputError(f"Exported sums belong to whole hours: leave out {flag('cadence')}.")
    stored = [table.columns[at] for each in statistics if each.is_stored for at in each.fields.values()]
    if invented := [str(name) for name in stored if name in table.attrs.get("estimated", {})]:
        warnings.warn(
            f"{listing(invented)} came with estimates, as from a finer {flag('cadence')}. The import "
            "takes those for what Home Assistant stored, and replaces its true hours with them.",
            stacklevel=4,
        )
    return Writer(partial(_write, table=table, statistics=statistics, request=request), _ADVICE)


def _write(result: Recovery, table: pd.DataFrame, statistics: list[Statistic], request: Request) -> None:
    filled = (values.astype(float) for values in filled_columns(result, request.draw))
    stored = (
        _in_files(table, request) if any(each.is_stored and each.is_counter for each in statistics) else {}
    )
    channels = list(map(Channel, result._source.channels, filled, map(stored.get, table.columns)))
    parts = []
    for statistic in statistics:
        own = {field: channels[position] for field, position in statistic.fields.items()}
        rows = (counter_hours if statistic.is_counter else level_hours)(statistic, own, table)
        parts.append(rows[rows.index <= pd.Timestamp.now("UTC") - _YOUNGEST] * statistic.factor)

    # One file holds one set of fields. Sums leave a counter's resets as they are, so they beat deltas.
    choices = (["sum", "state"], ["delta"], ["mean", "min", "max"])
    fields = next(choice for choice in choices if all(choice[0] in rows for rows in parts))
    lines = pd.concat(_lines(each, rows[fields]) for each, rows in zip(statistics, parts, strict=True))
    if lines.empty:
        warnings.warn("No hour needs importing into Home Assistant, so the file has no rows.", stacklevel=3)
    separator = "\t" if format_of(request.path) == "tsv" else ","
    write_text(request.path, lines.to_csv(sep=separator, index=False, lineterminator="\n"))


def _in_files(table: pd.DataFrame, request: Request) -> dict[str, RowValues]:
    """Return each channel as its source has it, before any number is dropped as missing or not valid."""
    if not request.sources:
        return {}
    fields = as_layout(request.layout).to_dict()
    fields["missing"] = [mark for mark in fields.get("missing", ()) if not as_sentinels([mark])]
    fields["channels"] = {key: {**entry, "missing": ()} for key, entry in fields.get("channels", {}).items()}
    try:
        record = read_record(
            request.sources,
            layout=fields,
            tz=table.index.tz,
            cadence=step_of(table),
            channels=list(map(str, table.columns)),
            kinds={name: kind for name, kind in table.attrs.get("kinds", {}).items() if name in table},
            stamps=stamps_of(table),
        )
    except InputError as error:
        warnings.warn(
            f"If any stored number was dropped from the table, later sums change: {error}", stacklevel=4
        )
        return {}
    return readings_at(record.whole.frame, table.index)


def _lines(statistic: Statistic, rows: pd.DataFrame) -> pd.DataFrame:
    rows = rows.dropna()
    labels = {
        "statistic_id": statistic.id,
        "start": rows.index.strftime(_TIME_FORMAT),
        "unit": statistic.unit,
    }
    return pd.DataFrame(labels | {field: list(map(_as_text, rows[field])) for field in rows})


def _as_text(number: float) -> str:
    return np.format_float_positional(round(number, _DECIMALS) + 0.0, trim="-")
