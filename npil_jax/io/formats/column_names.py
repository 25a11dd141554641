"""Take each column's name and unit from whichever header rows hold them."""

import re
from collections.abc import Sequence, Set

from npil_jax.meters.kinds import may_share_unit
from npil_jax.meters.units import is_unit, stated_unit

Row = Sequence[str]

_UNIT_FILLER = re.compile(r"(?i)[\[(].*[\])]|s|-|rn|utc|units?|€|\$|£|eur|")
# How a logger stores a column, which says nothing of what it measures.
_STORAGE = re.compile(r"(?i)analog|digital|counter|status|double|float|long|string|number|avg|smp|tot|")


def is_unit_row(row: Row, time_at: int) -> bool:
    """Return whether a header row holds units only, apart from its cell above the times."""
    cells = [cell for at, cell in enumerate(row) if at != time_at]
    return any(cells) and all(is_unit(cell) or _UNIT_FILLER.fullmatch(cell) for cell in cells)


def name_columns(header: Row, units: Row, others: Sequence[Row], values: Set[int]) -> list[str]:
    """Return names that tell the columns of numbers apart, as far as any header row does.

    Args:
        header: The row that is likeliest to hold the names.
        units: The row of units below it, with "" where there is none.
        others: The other header rows, the nearest first. All rows are equally long.
        values: The positions of the columns of numbers.

    Returns:
        A name for each column, with any unit in brackets. Some may be empty or alike.
    """
    names = list(header)
    spanned = (_spanned(row, values) for row in others)
    candidates = [row for row in spanned if not _describes_storage(row, values)]
    if candidates and _describes_storage(header, values):
        names = ["" if at in values else name for at, name in enumerate(names)]
    elif any(units):
        names = [wide if units[at] else names[at] for at, wide in enumerate(_spanned(names, values))]

    def with_row(row: Row) -> list[str]:
        return [f"{row[at]} {name}".strip() if at in values else name for at, name in enumerate(names)]

    def told_apart(names: Row) -> int:
        return len({(names[at], units[at]) for at in values if names[at]})

    while candidates:
        best = max(candidates, key=lambda row: (told_apart(with_row(row)), len({row[at] for at in values})))
        if told_apart(with_row(best)) <= told_apart(names):
            break
        names = with_row(best)
    for at, unit in enumerate(units):
        if not names[at] and at not in values and len(set(header) - {""}) < len(header):
            names[at] = next((row[at] for row in others[:1] if row[at]), "")
        if unit.strip("-"):
            names[at] += f" ({unit.strip('[]()')})"
    return names


def units_above(names: Row, others: Sequence[Row], values: Set[int]) -> dict[str, str]:
    """Return the unit that the nearest header row gives each column of numbers, if one does."""
    units = {}
    for row in reversed(others):
        inherited = ""
        for at, cell in enumerate(row):
            unit = stated_unit([cell]) or (cell.strip("[]()") if is_unit(cell) else "")
            if at not in values:
                inherited = unit if cell else inherited  # Above a table's times, it stands for that table.
            elif unit or (inherited and not cell and may_share_unit(names[at])):
                units[names[at]] = unit or inherited
    return units


def filled_rightwards(row: Row) -> list[str]:
    """Return a row in which each blank repeats the cell to its left, as a merged cell means it to."""
    left = ""
    return [left := cell or left for cell in row]


def _describes_storage(row: Row, values: Set[int]) -> bool:
    cells = [row[at] for at in values]
    return all(map(_STORAGE.fullmatch, cells)) or any(re.fullmatch(r"\d+[.,]\d+", cell) for cell in cells)


def _spanned(row: Row, values: Set[int]) -> list[str]:
    """Repeat merged cells to their right. A lone cell before the first column of numbers is a title."""
    filled = [at for at, cell in enumerate(row) if cell]
    heads_tables = len(filled) > 1 and not set(filled) & set(values)
    first = 0 if heads_tables else min(values, default=0)
    return [*row[:first], *filled_rightwards(row[first:])]
