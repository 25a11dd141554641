"""Recognise a column that gives the zone, or the UTC offset, of the times beside it."""

import re
from collections.abc import Iterable
from datetime import tzinfo

import numpy as np
import pandas as pd
from jaxtyping import Float

from npil_jax.errors import InputError
from npil_jax.io.log import to_settle
from npil_jax.io.time.stamps import DAY_US, FARTHEST_US, Stamps
from npil_jax.io.time.zones import (
    OFFSET_NUMBER,
    Micros,
    as_index,
    common_zone_of,
    hours_ahead,
    offsets_at,
    place_named,
    sampled_rows,
)
from npil_jax.meters import lexicon
from npil_jax.meters.lexicon import words

Offsets = Float[np.ndarray, " row"]  # Hours ahead of UTC.

# These mean a zone under any name, unlike "West", "EST" for an estimate, or "+1".
_UNMISTAKABLE = re.compile(
    r"(?i)[-+]\d\d:(00|30|45)(:00)?|(utc|gmt).*|[a-z]+/.+|[ce]es?t|mes?z|bst|[ecmp]dt|[mp]st|(ae|nz)[sd]t"
)
# More different cells than this are no zones, however large the fleet.
_MOST_ZONES = 40
# Offsets are those of the user's zone if this share agrees. Rows near a clock change may not.
_AGREEING = 0.9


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
        place_named(label) or not np.isnan(hours_ahead(label)) for label in labels
    )


def changes_by_utc(ticks: Micros, offsets: Offsets) -> bool:
    """Return whether the offsets change when a zone's do only if the times beside them are UTC."""
    if np.isnan(offsets).any() or not np.ptp(offsets):
        return False
    ticks = ticks.clip(-FARTHEST_US, FARTHEST_US)
    return not common_zone_of(Stamps(ticks, offsets)) and bool(
        common_zone_of(Stamps.from_utc(ticks, offsets))
    )


def judge_offsets(
    name: str, cells: pd.Categorical, offsets: Offsets, ticks: Micros, asked: tzinfo | None
) -> tuple[bool, str]:
    """Return whether a column's offsets are the zone `asked` with its sign reversed, and any doubt."""
    moves = np.flatnonzero((np.diff(offsets) != 0) & (np.diff(ticks) > 0) & ~np.isnan(np.diff(offsets)))
    if (
        len(cells.categories) > 1
        and 1 in np.diff(np.unique(ticks[moves] // DAY_US))
        and pd.Index(ticks).is_unique
    ):
        raise InputError(
            f"{name!r} seems to give UTC offsets, but changes day after day, so it may hold something else, "
            f"such as a tariff. {to_settle('its role')}"
        )
    rows = sampled_rows(len(offsets))
    offsets = offsets[rows]
    expected = np.full(len(offsets), np.nan) if asked is None else offsets_at(ticks, asked)
    label, is_fixed = max(cells.categories, key=len), len(cells.categories) == 1
    if np.mean(expected == offsets) > _AGREEING and not is_fixed:
        return False, ""
    # JavaScript counts the minutes behind UTC.
    if OFFSET_NUMBER.fullmatch(label) and offsets.any() and not lexicon.UTC.search(words(name)):
        if np.mean(expected == -offsets) > 0.5:
            return True, ""
        if not (expected == offsets).any():
            return (
                False,
                f"{label!r} in {name!r} is taken as UTC{hours_ahead(label):+g}, but its sign may be the "
                "other.",
            )
    ahead = ticks[rows][expected == offsets + 1]
    if is_fixed and label.lower() not in ("utc", "z") and len(ahead) and as_index(ahead[:1], asked)[0].dst():
        return (
            False,
            f"{name!r} says {label!r} in summer too, so those times are shown an hour later, but they may "
            f"follow {asked}.",
        )
    return False, ""
