"""Find the writer that can give a table's source back."""

from collections.abc import Callable
from pathlib import Path

import pandas as pd

from npil_jax.errors import InputError
from npil_jax.wording import flag
from npil_jax.writing.request import Request, Writer
from npil_jax.writing.same.delimited.file import plan_delimited
from npil_jax.writing.same.nem12 import plan_nem12

# Each returns None for a source that is not its own, and refuses one of its own that it cannot give back.
_PLANNERS: dict[str, Callable[[Path, pd.DataFrame, Request], Writer | None]] = {
    "NEM12": plan_nem12,
    "delimited text": plan_delimited,
}


def plan_same(table: pd.DataFrame, request: Request) -> Writer:
    """Return the writer for the file that the table was read from."""
    same = flag("format", "same")
    if not request.sources:
        raise InputError("The format 'same' needs the file that the table was read from: pass it as source.")
    if len(request.sources) > 1:
        raise InputError(f"{same} gives one file back, and the table was read from {len(request.sources)}.")
    (source,) = request.sources
    if not source.exists():
        raise InputError(f"{source}: There is no such file.")
    if source.is_file():
        for planner in _PLANNERS.values():
            if writer := planner(source, table, request):
                return writer
    raise InputError(
        f"{source} cannot be written back: {same} is for {' and '.join(_PLANNERS)} in a plain file, outside "
        "any archive. Leave it out to get a table."
    )
