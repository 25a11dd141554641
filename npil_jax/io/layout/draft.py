"""One reading's layout as it grows: what the user stated, and then each guess with its evidence."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from copy import copy
from dataclasses import replace
from typing import Any

from npil_jax.errors import InputError
from npil_jax.io.layout.checks import DATE_ORDERS
from npil_jax.io.layout.text import Key, spell
from npil_jax.io.layout.value import Column, Layout, as_layout
from npil_jax.io.log import IN_DOUBT, Guess, Log
from npil_jax.io.options import Options, matching, select
from npil_jax.io.time.patterns import Spelling
from npil_jax.io.time.zones import parse_zone, zone_name
from npil_jax.wording import flag

_OPTIONS = ("table", "encoding", "decimal", "stamps", "duplicates")  # Those that are fields, too.
# These mean nothing to some formats, and stating one for those must not pass unnoticed.
_OF_SHEETS = ("separator", "shape", "blocks", "tables", "header", "first_row", "footer")
_NOT_FOR_ALL = (*_OF_SHEETS, "time_format", "columns")


class Draft(Log):
    """The options of one reading, the layout that they state, the guesses that complete it, and its log.

    Attributes:
        options: What was asked for.
        is_part: Whether the rows are one file of several, or one meter of a fleet.
        given: The user's layout, with the options that are fields of it.
        tz: The zone to show the times in, if the user gave one.
        zone: The zone that they are written in, if the layout names one.
        spelling: What it states of how they are spelled.
        order: The layout's names for the table's channels, in the table's order, once it is made.
    """

    def __init__(self, options: Options, *, is_part: bool = False) -> None:
        super().__init__()
        self.options, self.is_part, layout = options, is_part, as_layout(options.layout)
        flags = {name: getattr(options, name) for name in _OPTIONS}
        flags = {name: value for name, value in flags.items() if value not in (None, "auto", "")}
        if options.dayfirst is not None and layout.time_format in DATE_ORDERS:
            flags["time_format"] = None
        if marks := options.marks.get("*"):
            flags["missing"] = [*(layout.missing or ()), *marks]
        self.tz = parse_zone(options.tz or layout.tz)
        self.zone = None if layout.zone == "local" else parse_zone(layout.zone)
        self.given = replace(layout, **flags, tz=zone_name(self.tz), evidence={})
        self.spelling, self.order = Spelling.of(self.given.to_dict()), list[str]()
        self._guesses: dict[Key, Any] = {}
        self._evidence: dict[Key, str] = {}
        self._roles: dict[str, Any] = {}
        self._earlier_roles: dict[str, Any] = {}
        self._asked: set[str] = set()

    def stated(self, field: str) -> Any:
        """Return what the user stated for a field, or None."""
        self._asked.add(field)
        return getattr(self.given, field)

    def settle(self, field: str, guess: Callable[[], Guess]) -> Any:
        """Return what the user stated for a field, or else the guess, which is written down."""
        if (stated := self.stated(field)) is not None:
            return stated
        value, evidence, in_doubt, option = guess()
        if in_doubt:
            self.ask(evidence, f"{field} (now {spell(value):.60})", option)
        # What differs among a file's tables stays open.
        agreed = value if self._guesses.get((field,), value) == value else None
        self.record((field,), agreed, evidence, in_doubt=in_doubt)
        return value

    def channels_named(self, wanted: Iterable[str], names: Sequence[str]) -> list[str]:
        """Return the channels that an option names. Only a part of the record may lack some."""
        return select(
            (each for each in wanted if not self.is_part or matching(each, names)), names, "channel"
        )

    def doubt(self, evidence: str, field: str, setting: str = "") -> None:
        """Warn of a doubt that a `setting` in a field would settle. If the field is stated, only note it."""
        if getattr(self.given, field):
            self.note(evidence)
        else:
            self.ask(evidence, setting or field)

    def record_column(self, name: str, column: Column, evidence: str, *, doubt: str = "") -> None:
        """Write a column's role down. A label that is never given one is ignored."""
        entry = "ignored" if column.role == "label" else column.as_entry()
        self._roles[name], agrees = entry, self._earlier_roles.get(name, entry) == entry
        self.record(("columns", name), entry if agrees else None, evidence, doubt=doubt)

    def next_table(self) -> None:
        """Begin with another of the file's tables. A name whose role differs among them stays open."""
        self._earlier_roles |= {name: self._guesses["columns", name] for name in self._roles}
        self._roles = {}

    def is_guessed(self, name: str) -> bool:
        """Whether a column's role is a guess."""
        return name in self._roles

    @property
    def has_columns(self) -> bool:
        """Whether the reading has got as far as a table's columns."""
        return "columns" in self._asked

    def choose_table(self, chosen: str | list[str], evidence: str) -> None:
        """Warn that other tables of the file are not read, and write down which are."""
        self.warn(f"{evidence}; {flag('table')} or the layout chooses another.")
        if self.given.table is None:
            self.record(("table",), chosen, f"{evidence}.", in_doubt=True)

    def record(
        self, key: Key, value: Any, evidence: str = "", *, doubt: str = "", in_doubt: bool = False
    ) -> None:
        """Write a guess down. `doubt` says what to state, and warns; `in_doubt` leaves that to the caller."""
        if doubt:
            self.ask(evidence, doubt)
        self._guesses[key] = value
        self._evidence[key] = f"{IN_DOUBT} {evidence}" if doubt or in_doubt else evidence

    def layout(self, failure: str = "") -> Layout:
        """Return what is stated and guessed so far, with any `failure` of the reading as a comment."""
        whole = _thawed(self.given.to_dict())
        whole["channels"] = {name: {} for name in self.order} | whole.get("channels", {})
        for (*tables, name), value in self._guesses.items():
            entries = whole
            for table in tables:
                entries = entries.setdefault(table, {})
            if value is not None:
                entries[name] = value
        opening = failure and f"THE FILE CANNOT BE READ YET. {failure}"
        return Layout(**whole, evidence=self._evidence | {(): opening})

    def fork(self) -> "Draft":
        """Return a copy, to `restore` if an attempt at reading is given up."""
        twin = copy(self)
        vars(twin).update(
            {name: copy(part) for name, part in vars(self).items() if isinstance(part, list | dict)}
        )
        return twin

    def restore(self, twin: "Draft") -> None:
        """Forget all that was said and guessed since the `fork`."""
        vars(self).update(vars(twin))

    def check_obeyed(self, format: str) -> None:
        """Refuse a layout that states something which this format has no use for."""
        for field in _NOT_FOR_ALL:
            if field not in self._asked and getattr(self.given, field):
                raise InputError(f"The layout states {field}, which has no meaning for this file ({format}).")


def _thawed(entries: Mapping[str, Any]) -> dict[str, Any]:
    return {name: _thawed(entry) if isinstance(entry, Mapping) else entry for name, entry in entries.items()}
