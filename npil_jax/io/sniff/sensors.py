"""Guess whether a table is long, with a row for each sensor and time, and what names the sensors."""

from collections.abc import Container, Sequence

import numpy as np
import pandas as pd
from jaxtyping import Int

from npil_jax.io.apply.rows import Rows, Table
from npil_jax.io.layout.draft import Draft
from npil_jax.io.layout.value import Column
from npil_jax.io.options import listing
from npil_jax.io.time.stamps import DAY_US
from npil_jax.meters import lexicon
from npil_jax.meters.lexicon import name_both_directions, words

Labels = dict[str, pd.Categorical]
Integers = Int[np.ndarray, " row"]

# A column that is not named for sensors must tell this share of the rows apart from others of their time.
_TELLING = 0.1
# A label with fewer rows, or fewer turns among others' rows, shows no pace.
_FEW_ROWS, _FEW_TURNS = 10, 5
# A sensor keeps its pace if this share of its steps lie within this share of the usual step.
_STEADY, _JITTER = 0.65, 0.2
# Nearly all rows must belong to labels that keep a pace.
_NEARLY_ALL = 0.9
# The names of weekdays and of times of day come round steadily too, but only once a day or less.
_SLOWEST = 0.9 * DAY_US


def guess_sensors(
    table: Table, rows: Rows, candidates: Sequence[str], flags: Container[str], draft: Draft
) -> None:
    """Give the role "meter" or "direction" to some of the label columns `candidates`, in place.

    Those among the `flags` name sensors only where rows of the same time need them to.
    """
    ticks, stated = rows.stamps.ticks, table.having("meter", "direction")
    drafts = _numbered_sensors(table, rows, draft) | {name: Column("meter") for name in candidates}
    for name in (name for name in candidates if name not in flags and _is_merged(rows.labels[name], ticks)):
        is_named, drafts[name] = rows.labels[name] != "", Column("meter", fill_down=True)
        rows.labels[name] = rows.labels[name][is_named].remove_unused_categories()[np.cumsum(is_named) - 1]
    labels = {name: rows.labels[name] for name in drafts}
    values = [name for name in table.having("value") if name in rows.values]

    def settle(names: Sequence[str], evidence: str, role: str = "meter", *, doubt: str = "") -> None:
        for name in names:
            table.columns[name] = drafts[name]._replace(role=role)
            holds = f"It holds {listing(labels[name].categories, 3)}."
            draft.record_column(name, table.columns[name], f"{evidence} {holds}", doubt=doubt)

    settle(_find_keys(rows, stated, labels, flags), "Tells apart the rows of one time, or is named for that.")
    if not table.having("meter", "direction") and len(values) == 1 and not (rows.values[values[0]] < 0).any():
        few = [name for name, cells in labels.items() if len(cells.categories) <= 4]
        directions = [name for name in few if name_both_directions(labels[name].categories)]
        settle(directions[:1], "Says whether each reading is import or export.", "direction")
    if staggered := _find_staggered(rows, table.having("meter", "direction"), labels, flags):
        evidence = f"The labels in {staggered!r} alternate and each keeps its own pace"
        settle([staggered], f"{evidence}, so each is taken as a sensor.", doubt="its role")
    live = [name for name in values if not np.isnan(rows.values[name]).all()] if labels else []
    if not table.having("meter", "direction") and len(live) == 1 and lexicon.VALUE.fullmatch(words(live[0])):
        named = [name for name in labels if lexicon.SENSOR.fullmatch(words(name))][:1]
        settle([name for name in named if len(labels[name].categories) == 1], "Names the one sensor.")


def _find_keys(rows: Rows, stated: list[str], labels: Labels, flags: Container[str]) -> list[str]:
    """Return the label columns that tell apart rows of the same time, or whose name says that they would."""
    if not (varied := {name: cells for name, cells in labels.items() if len(cells.categories) > 1}):
        return []

    def split(groups: Integers, cells: pd.Categorical) -> Integers:
        return pd.factorize(groups * len(cells.categories) + cells.codes)[0]

    groups, keys = pd.factorize(rows.stamps.to_utc())[0], list[str]()
    for name in stated:
        groups = split(groups, rows.labels[name])
    named = [name for name in varied if lexicon.SENSOR.fullmatch(words(name)) and name not in flags]
    named = [name for name in named if 2 * len(varied[name].categories) <= len(groups)]
    while splits := {name: split(groups, cells) for name, cells in varied.items() if name not in keys}:
        # Of columns that split equally well, one named for sensors wins, and then the more specific.
        ranks = {
            name: (splits[name].max(), name in named, name not in flags, len(varied[name].categories))
            for name in splits
        }
        best = max(ranks, key=ranks.__getitem__)
        # A device that is seldom on has few rows, but its name leaves no doubt.
        if splits[best].max() - groups.max() < (1 if best in named else _TELLING * len(groups)):
            break
        groups, keys = splits[best], [*keys, best]
    return keys or ([] if stated else named[:1])


def _is_merged(cells: pd.Categorical, ticks: Integers) -> bool:
    """Whether a label stands only in its series' first row, as a merged cell leaves it."""
    if len(cells.categories) < 3 or "" not in cells.categories or not cells[0]:
        return False
    steps = np.sign(np.diff(ticks, prepend=ticks[0]))
    return bool((steps * steps.sum() < 0)[cells != ""][1:].all())


def _find_staggered(rows: Rows, keys: list[str], labels: Labels, flags: Container[str]) -> str | None:
    """Return a further label column that names sensors whose stamps never meet."""
    for name, cells in labels.items():
        are_states = all(lexicon.STATE_CELL.fullmatch(words(cell)) for cell in cells.categories)
        is_state = are_states or lexicon.SWITCH.fullmatch(words(name))
        if name in keys or name in flags or is_state or len(cells.categories) < 2:
            continue
        own = np.ones(len(cells), bool)
        for key in keys:
            own &= rows.labels[key].codes == rows.labels[key].codes[0]
        if _keep_own_paces(rows.stamps.ticks[own], cells.codes[own]):
            return name
    return None


def _numbered_sensors(table: Table, rows: Rows, draft: Draft) -> dict[str, Column]:
    """Make a label, in place, of a column of sensors' numbers whose stamps are staggered."""
    named = [
        name
        for name in rows.values
        if lexicon.SENSOR.fullmatch(words(name)) or lexicon.PLACE.fullmatch(words(name))
    ]
    for name in (name for name in named if len(named) < len(rows.values) and draft.is_guessed(name)):
        if not (rows.values[name] % 1 != 0).any():
            codes, numbers = pd.factorize(rows.values[name])
            if _keep_own_paces(rows.stamps.ticks, codes):
                rows.labels[name] = pd.Categorical.from_codes(codes, [f"{number:.0f}" for number in numbers])
                table.columns[name] = Column("label")
                return {name: Column("meter", name=name)}
    return {}


def _keep_own_paces(ticks: Integers, codes: Integers) -> bool:
    """Whether each label keeps its step while others' rows come between, as no status or tariff does."""
    order = np.argsort(ticks[:200_000], kind="stable")
    ticks, codes = ticks[order], codes[order]
    counts = np.bincount(codes)
    common = np.flatnonzero(counts >= _FEW_ROWS)
    for code in common:
        rows = np.flatnonzero(codes == code)
        steps = np.diff(ticks[rows])
        usual, across = np.median(steps), steps[np.diff(rows) > 1]
        if not 0 < usual < _SLOWEST or len(across) < _FEW_TURNS:
            return False
        if np.mean(np.abs(across - usual) <= _JITTER * usual) < _STEADY:
            return False
    return bool(len(common) > 1 and counts[common].sum() >= _NEARLY_ALL * len(codes))
