"""Tell which columns of readings a column of flags or units speaks of."""

from collections.abc import Sequence

from npil_jax.meters import lexicon
from npil_jax.meters.lexicon import words
from npil_jax.meters.units import is_unit


def described_by(
    companions: Sequence[str], values: Sequence[str], order: Sequence[str]
) -> dict[str, list[str]]:
    """Return each companion's columns: those that its name points to, or else those that it stands beside.

    Args:
        companions: The columns of flags, or those of units.
        values: The columns of readings.
        order: All of the table's columns.
    """
    known = set(values)
    own = {name: [stem] for name in companions if (stem := name.removesuffix("_estimated")) in known}
    own |= {name: found for name in companions if name not in own and (found := _named_in(name, values))}
    rest = set(companions) - set(own)
    # Neighbouring companions form a group, and so do the readings between them.
    groups: list[tuple[list[str], list[str]]] = []
    columns = [name for name in order if name in known or name in rest]
    leads = bool(columns) and columns[0] in rest and columns[-1] not in rest
    for name in reversed(columns) if leads else columns:
        if not groups or (name in known and groups[-1][1]):
            groups.append(([], []))
        groups[-1][name in rest].append(name)
    groups = [(readings, beside) for readings, beside in groups if beside]
    if len(groups) == 1:
        claimed = {column for columns in own.values() for column in columns}
        return own | {name: [one for one in values if one not in claimed] or list(values) for name in rest}
    return own | {name: readings or list(values) for readings, beside in groups for name in beside}


def _named_in(companion: str, values: Sequence[str]) -> list[str]:
    """Return the columns that hold most of the companion's own words, as "Import kWh" of "Import status"."""
    own = {
        word
        for word in words(companion).split()
        if not (lexicon.QUALITY.search(word) or lexicon.REMARK.search(word) or lexicon.UNIT.fullmatch(word))
    }
    # A number may only tell two columns called "Status" apart, and a unit is common to many.
    if all(word.isdecimal() or (is_unit(word) and len(word) > 1) for word in own):
        return []
    shared = [len(own & set(words(name).split())) for name in values]
    return [name for name, count in zip(values, shared, strict=True) if count == max(shared) == len(own)]
