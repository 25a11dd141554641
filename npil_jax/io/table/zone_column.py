"""A column that gives the zone, or the UTC offset, of the times beside it."""

import re
from collections.abc import Iterable, Mapping
from datetime import tzinfo
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from npil_jax.errors import InputError
from npil_jax.io.options import Log, listing
from npil_jax.io.time.stamps import DAY_US, FARTHEST_US, Stamps, central_time, offset_of
from npil_jax.io.time.zone_names import OFFSET_NUMBER, hours_ahead, place_named, tidy_offset
from npil_jax.io.time.zones import as_index, common_zone_of, offsets_at, sampled_rows, zone_of_offsets
from npil_jax.meters import lexicon
from npil_jax.meters.lexicon import words
from npil_jax.wording import flag

# These mean a zone under any name, unlike "West", "EST" for an estimate, or "+1".
_UNMISTAKABLE = re.compile(
    r"(?i)[-+]\d\d:(00|30|45)(:00)?|(utc|gmt).*|[a-z]+/.+|[ce]es?t|mes?z|bst|[ecmp]dt|[mp]st|(ae|nz)[sd]t"
)
# More different cells than this are no zones, however large the fleet.
_MOST_ZONES = 40
# Offsets are those of the user's zone if this share agrees. Rows near a clock change may not.
_AGREEING = 0.9


class RowZones(NamedTuple):
    """What the column says of each row."""

    column: str
    cells: pd.Categorical
    offsets: Float[np.ndarray, " row"] | None  # Hours ahead of UTC; None for zones such as Europe/Berlin.

    def zone_of(self, rows: np.ndarray | slice, stamps: Stamps) -> tzinfo | None:
        """Return the zone in which one sensor's `rows`, with these `stamps`, were written, if all tell it."""
        if self.offsets is not None:
            offsets = self.offsets[rows]
            changes = (pd.Series(offsets).groupby(stamps.ticks // DAY_US).nunique() > 1).to_numpy()
            if (changes[1:] & changes[:-1]).any():
                raise InputError(
                    f"{self.column!r} seems to give UTC offsets, but changes day after day: if it holds "
                    "something else, such as a tariff, rename it."
                )
            return None if np.isnan(offsets).any() else zone_of_offsets(stamps, Log())
        names = [name for name in self.cells[rows].unique() if name]
        if len(names) > 1:
            raise InputError(
                f"One channel's rows have the zones {listing(names)} in {self.column!r}: export them in one."
            )
        return place_named(names[0]) if names else None

    def changes_by_utc(self, ticks: Int[np.ndarray, " row"]) -> bool:
        """Return whether the offsets change when a zone's do only if the times beside them are UTC."""
        if self.offsets is None or np.isnan(self.offsets).any() or not np.ptp(self.offsets):
            return False
        ticks = ticks.clip(-FARTHEST_US, FARTHEST_US)
        return not common_zone_of(Stamps(ticks, self.offsets)) and bool(
            common_zone_of(Stamps.from_utc(ticks, self.offsets))
        )


def holds_zones(name: str, cells: Iterable[str]) -> bool:
    """Return whether a column's name or its cells say that it gives the zone of each row's time."""
    labels = set(cells) - {""}
    if not 0 < len(labels) <= _MOST_ZONES:
        return False
    if words(name) == "tz" and len(labels) > 2 and all(map(OFFSET_NUMBER.fullmatch, labels)):
        return False  # A temperature, perhaps.
    if lexicon.ZONE_COLUMN.fullmatch(words(name)):
        return True
    if words(name) == "offset" and len(labels) <= 2 and all(map(OFFSET_NUMBER.fullmatch, labels)):
        return all(re.fullmatch(r"[-+]?\d+0", label) and abs(hours_ahead(label)) >= 1 for label in labels)
    return any(map(_UNMISTAKABLE.fullmatch, labels)) and all(
        place_named(label) or not np.isnan(offset_of(tidy_offset(label))) for label in labels
    )


def read_zones(
    columns: Mapping[str, pd.Categorical], stamps: Stamps, shown: tzinfo | None, log: Log
) -> RowZones | None:
    """Return the rows' zones from the best of these columns, or warn that none is understood.

    Args:
        columns: The columns that hold zones.
        stamps: The local times.
        shown: The zone that was asked for, if any.
        log: Takes what was done.
    """
    found = [zones for name, cells in columns.items() if (zones := _understood(name, cells))]
    if not found:
        for name, cells in columns.items():
            log.warn(
                f"The zone in {name!r} ({listing(cells.categories, 3)}) is not understood, so the times are "
                f"taken as local: {flag('tz')} must name the zone that they were written in."
            )
        return None
    # A place leaves no doubt about signs or summer time.
    zones = min(found, key=lambda zones: zones.offsets is not None)
    log.note(f"{zones.column!r} gives the zone of each time.")
    return zones if zones.offsets is None else _checked(zones, zones.offsets, stamps, shown, log)


def _understood(name: str, cells: pd.Categorical) -> RowZones | None:
    labels = [label for label in cells.categories if label]
    if all(map(place_named, labels)):
        return RowZones(name, cells, None)
    central = central_time(map(str.lower, labels))
    hours = {label: central.get(label.lower(), hours_ahead(label)) for label in labels}
    if np.isnan(list(hours.values())).any():
        return None
    blank = hours[labels[0]] if len(labels) == 1 else np.nan
    offsets = np.array([hours.get(label, blank) for label in cells.categories], np.float32)
    return RowZones(name, cells, offsets[cells.codes])


def _checked(
    zones: RowZones, offsets: Float[np.ndarray, " row"], stamps: Stamps, shown: tzinfo | None, log: Log
) -> RowZones:
    """Settle or warn of offsets whose sign is in doubt, and of winter time that may stand for all year."""
    rows = sampled_rows(len(offsets))
    expected = np.full(len(offsets[rows]), np.nan) if shown is None else offsets_at(stamps.ticks, shown)
    if np.mean(expected == offsets[rows]) > _AGREEING and len(zones.cells.categories) > 1:
        return zones
    label = max(zones.cells.categories, key=len)
    # JavaScript counts the minutes behind UTC.
    if OFFSET_NUMBER.fullmatch(label) and offsets.any() and not re.search("utc|gmt", words(zones.column)):
        if np.mean(expected == -offsets[rows]) > 0.5:
            return zones._replace(offsets=-offsets)
        if not (expected == offsets[rows]).any():
            log.warn(
                f"{label!r} in {zones.column!r} is taken as UTC{hours_ahead(label):+g}. If its sign is the "
                f"other way round, give the meter's zone with {flag('tz')}."
            )
    is_fixed = len(zones.cells.categories) == 1 and label.lower() not in ("utc", "z")
    ahead = stamps.ticks[rows][expected == offsets[rows] + 1]
    if is_fixed and len(ahead) and as_index(ahead[:1], shown)[0].dst():
        log.warn(
            f"{zones.column!r} says {label!r} in summer too, so those times are shown an hour later. If "
            "the meter's clock follows summer time, remove that column."
        )
    return zones
