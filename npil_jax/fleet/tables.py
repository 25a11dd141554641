"""A fleet's two tables: the readings, with a row for each meter and time, and the summary of each meter."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import pandas as pd
import pyarrow as pa

from npil_jax.errors import InputError
from npil_jax.fleet.reading import Fleet
from npil_jax.io.options import listing
from npil_jax.wording import flag

# Of the parts, the summary and the receipts. The parts' metadata has it as `fleet_version`.
FORMAT_VERSION = 1
AMOUNTS = ("measured", "added", "added_lower", "added_upper", "estimated_share")
# One meter's summary by column, as JSON can hold it. Its name is under METER, and what is absent is empty.
Row = dict[str, Any]
METER = ""


class Plan(NamedTuple):
    """A fleet, the arguments of `recover`, and those of `write`."""

    fleet: Fleet
    recovering: Mapping[str, Any]
    intervals: bool = False
    draw: bool = False
    totals: Any = None

    def check_names(self) -> None:
        """Refuse a fleet whose tables would have two columns of one name."""
        for names in (pd.Index(self.readings_schema().names), pd.Index(self.summary_schema().names)):
            if len(twice := names[names.duplicated()]):
                raise InputError(
                    f"Two columns would be called {listing(twice)}: rename one with {flag('layout')}."
                )

    def readings_schema(self) -> pa.Schema:
        """Return the meter's column, and then those that `write` gives one meter."""
        fleet, number = self.fleet, pa.float64()
        flags = ("_estimated", pa.bool_()) if self.totals is None else ("_estimated_share", number)
        ends = ("lower", "upper") if self.intervals or self.totals is not None else ()
        return self._schema(
            (fleet.time, self._times),
            *((channel, number) for channel in fleet.channels),
            *((channel + flags[0], flags[1]) for channel in fleet.channels),
            *((f"{channel}_{end}", number) for channel in fleet.channels for end in ends),
        )

    def summary_schema(self) -> pa.Schema:
        text, count = pa.string(), pa.int64()
        of_channel = {"kind": text, "unit": text, "amount_unit": text} | dict.fromkeys(AMOUNTS, pa.float64())
        return self._schema(
            ("start", self._times),
            ("end", self._times),
            ("step", text),
            *((name, count) for name in ("rows", "empty_rows", "suspect_rows")),
            *((f"{own}_{name}", type) for own in self.fleet.channels for name, type in of_channel.items()),
            ("warnings", text),
            ("failure", text),
        )

    def summary_frame(self, rows: Sequence[Row]) -> pd.DataFrame:
        """Return the meters' rows as a table."""
        schema = self.summary_schema()
        columns = {name: [row.get(name) for row in rows] for name in schema.names[1:]}
        for name in ("start", "end"):
            columns[name] = [time and pd.Timestamp(time) for time in columns[name]]
        arrays = [
            pa.array(cells, schema.field(name).type, from_pandas=True) for name, cells in columns.items()
        ]
        table = pa.table([self.names([row[METER] for row in rows]), *arrays], schema=schema)
        # A blank would otherwise make floats of whole numbers, and round a long name.
        whole = {pa.int64(): pd.Int64Dtype(), pa.uint64(): pd.UInt64Dtype(), pa.int32(): pd.Int32Dtype()}
        return table.to_pandas(types_mapper=whole.get)

    def names(self, meters: Sequence[str]) -> pa.Array:
        """Return meters' names in the type that the input has."""
        type = self.fleet.heading.schema.field(self.fleet.by).type
        return pa.array([name or None for name in meters], pa.string()).cast(type)

    @property
    def _times(self) -> pa.DataType:
        return pa.array(pd.DatetimeIndex([], tz=self.fleet.zone).as_unit("us")).type

    def _schema(self, *fields: tuple[str, pa.DataType]) -> pa.Schema:
        return pa.schema([self.fleet.heading.schema.field(self.fleet.by), *fields])
