"""What a folder's receipts say of a record: what was asked, and what came of it."""

import json
from typing import Any, NamedTuple

from npil_jax.cli.library_options import Settings
from npil_jax.cli.paths import Job
from npil_jax.fleet.receipts import Receipt, digest, receipt_beside

# The first receipts knew nothing of these settings. They still match if the defaults are left unsaid.
_UNSAID_DEFAULTS = {
    "ends": "fill",
    "repair": False,
    "ties": None,
    "holidays": None,
    "covariates": None,
    "draw": False,
    "totals": None,
    "format": None,
    "statistic_id": None,
    "statistic_unit": None,
}


class Counts(NamedTuple):
    """What the summary says of one record."""

    channels: str
    readings: int
    estimated: int
    empty: int


def receipt_of(job: Job, settings: Settings) -> Receipt:
    said = {"reading": settings.reading, "recovering": _without_defaults(settings.recovering)}
    said |= _without_defaults(settings.writing)
    if settings.aids:
        said["aids"] = {str(path): digest(path) for path in settings.aids}
    request = {
        "inputs": {path.name: digest(path) for path in job.inputs},
        # As text, since the order of kinds matters.
        "settings": json.dumps(said),
    }
    return Receipt(receipt_beside(job.table), request, job.outputs)


def find_finished(receipt: Receipt) -> Counts | None:
    """Return the earlier run's counts, if its receipt still holds."""
    try:
        channels, *numbers = Counts(**receipt.find())
        return Counts(str(channels), *map(int, numbers))
    except (ValueError, TypeError):
        return None


def _without_defaults(settings: dict[str, Any]) -> dict[str, Any]:
    return {name: value for name, value in settings.items() if (name, value) not in _UNSAID_DEFAULTS.items()}
