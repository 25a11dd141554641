"""Find each channel's unit, in the nearest place that gives one: its rows, a name, a header or a title."""

from dataclasses import replace

from npil_jax.io.apply.rows import Table
from npil_jax.io.readings import About, Readings
from npil_jax.meters import lexicon
from npil_jax.meters.kinds import may_share_unit
from npil_jax.meters.lexicon import words
from npil_jax.meters.units import stated_unit, unit_in

_MOST_REMARKS = 20


def with_units(readings: Readings, table: Table) -> Readings:
    """Return one sensor's readings with the units that the table gives outside their rows."""
    source = table.source
    shared = source.unit or stated_unit(table.undated.lines[:_MOST_REMARKS])
    is_for_all = any(lexicon.EVERY.search(words(line)) and unit_in(line) for line in source.titles)

    def described(name: str, about: About) -> About:
        # Exports call energy "power" too, so a title outweighs that word where it can mean no other column.
        is_outweighed = lexicon.POWER.search(words(name)) and (
            is_for_all or list(readings.values) == [about.column]
        )
        places = {
            "its rows": about.unit,
            "its name": unit_in(name) or unit_in(about.column),
            "the header": source.units.get(about.column, ""),
            "a title or closing line": shared if shared and (is_outweighed or may_share_unit(name)) else "",
        }
        place = next((place for place, unit in places.items() if unit), "")
        return about._replace(unit=places.get(place, ""), unit_source=place)

    return replace(readings, about={name: described(name, about) for name, about in readings.about.items()})
