"""Settle each channel's name, unit, kind and blanks: as the user states them, or else by a guess."""

import difflib
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from npil_jax.errors import InputError
from npil_jax.io.layout.draft import Draft
from npil_jax.io.layout.matching import by_precedence
from npil_jax.io.layout.text import spell_key
from npil_jax.io.log import MISFIT, to_settle
from npil_jax.io.numbers import as_sentinels
from npil_jax.io.options import listing, matching
from npil_jax.io.readings import About, Readings
from npil_jax.meters.blanks import SIGNS, Meaning, guess_blanks
from npil_jax.meters.cadence import describe_step
from npil_jax.meters.kinds import MEANINGS, Judgement, Kind, contradict_kind, judge_kind, states_kind
from npil_jax.meters.units import conversion, unit_in
from npil_jax.wording import flag

_LAYOUT = "the layout"
# With fewer readings to a bin, they meet only where a logger jitters.
_CROWDED = 1.1


class Channels:
    """What is known of a file's channels, by the names that they get in the table.

    Attributes:
        sensors: The readings, renamed, scaled and without their marks for no reading, as the user states.
        stated: What the layout and the options say of each channel.
        kinds: Each channel's kind, once `settle_kinds` has run.
    """

    def __init__(self, sensors: Sequence[Readings], draft: Draft) -> None:
        self._draft, self._judged = draft, dict[str, Judgement]()
        sensors, entries = _with_entries(sensors, draft)
        self._keys = {entry.get("name", key): key for key, entry in entries.items()}
        if len(self._keys) < len(entries):
            names = pd.Index([entry.get("name", key) for key, entry in entries.items()])
            raise InputError(f"The layout's channels call several {names[names.duplicated()][0]!r}.")
        self.stated = {name: entries[key] for name, key in self._keys.items()}
        for register in {entry.get("register") for entry in entries.values()} & self.stated.keys():
            if "register" not in self.stated[register]:
                self.stated[register].setdefault("kind", "register")
        self._take_options()
        renamed = (
            readings.renamed({key: entries[key].get("name", key) for key in readings.values})
            for readings in sensors
        )
        self.sensors, self.kinds = list(map(self._as_stated, renamed)), dict[str, Kind]()

    def record(self, name: str, field: str, value: Any, evidence: str, *, in_doubt: bool = False) -> None:
        """Write a guess about a channel down."""
        self._draft.record(("channels", self._keys[name], field), value, evidence, in_doubt=in_doubt)

    def in_layout_order(self, names: Sequence[str]) -> list[str]:
        """Return the channels in the order of the layout, if it lists them all."""
        places = {key: at for at, key in enumerate(self._draft.given.channels)}
        if all(map(self.is_listed, names)):
            return sorted(names, key=lambda name: places[self._keys[name]])
        return list(names)

    def is_listed(self, name: str) -> bool:
        """Whether the layout has an entry for this very channel."""
        return self._keys[name] in self._draft.given.channels

    def settle_kinds(self, sensors: Sequence[Readings]) -> None:
        """Take each kind from the user, the format or the readings."""
        for readings in sensors:
            for name, about in readings.about.items():
                if kind := self.stated[name].get("kind") or about.kind:
                    self._check_kind(name, kind, readings)
                    if "kind" not in self.stated[name]:
                        self.record(name, "kind", kind, "The format states it.")
                else:
                    judged = judge_kind(readings.series(name), label := _label(name, about))
                    if about.unit_source == _LAYOUT and judged.kind == "level" and not states_kind(label):
                        judged = Judgement("level", f"The unit {about.unit!r} is unknown.", "energy")
                    kind, evidence, rival = self._judged[name] = judged
                    self.record(name, "kind", kind, evidence, in_doubt=bool(rival))
                self.kinds[name] = kind

    def settle_blanks(self, frame: pd.DataFrame) -> tuple[dict[Any, Meaning], dict[Any, Meaning]]:
        """Return what each channel's blanks mean, and the part of that which is guessed."""
        stated = {name: self.stated[name]["blanks"] for name in frame if "blanks" in self.stated[name]}
        found = guess_blanks(frame, frame.attrs["kinds"]) if len(stated) < frame.shape[1] else {}
        guessed = {name: found.get(name, "gaps") for name in frame if name not in stated}
        if partners := [name for name in stated if stated[name] == "gaps" and found.get(name) == "idle"]:
            doubt = (
                f"The blanks of {listing(partners)} are gaps, as the layout says, but it seems to take turns"
            )
            self._draft.ask(f"{doubt} with another channel, like a tariff.", "the blanks of each channel")
        for name, meaning in guessed.items():
            sign = SIGNS.get(meaning, "do not show that a blank means zero")
            self.record(name, "blanks", meaning, f"Its readings {sign}.")
        return stated | guessed, guessed

    def finish(self, frame: pd.DataFrame) -> None:
        """Put the layout's channels in the table's order, and tell of the guessed kinds."""
        groups: dict[tuple[Kind, Kind | None], list[str]] = {}
        names = list(frame)
        self._draft.order = [self._keys[name] for name in names]
        for name in (name for name in names if name in self._judged):
            groups.setdefault((self._judged[name].kind, self._judged[name].rival), []).append(name)
        for (kind, rival), group in groups.items():
            doubt = f" on thin evidence (it may be {MEANINGS[rival]})" if rival else ""
            line = f"Taken as {MEANINGS[kind]}{doubt}: {listing(group)}"
            if rival:
                self._draft.ask(f"{line}.", "its kind", "kinds")
            else:
                self._draft.note(f"{line}; {flag('kinds')} or the layout overrides.")

    def doubt_unitless(self, sensors: Sequence[Readings], frame: pd.DataFrame, step: int) -> None:
        """Warn where several readings share a bin, and nothing says whether to sum or to average them."""
        counts = frame.count().to_dict()
        doubtful = [
            name
            for readings in sensors
            for name, about in readings.about.items()
            if name in self._judged
            and name in counts
            and not (about.unit or states_kind(_label(name, about)))
            if readings.series(name).count() > _CROWDED * counts[name]
        ]
        for kind, done, other in (("level", "averaged", "energy"), ("energy", "summed", "level")):
            if group := [name for name in doubtful if self._judged[name].kind == kind]:
                self._draft.warn(
                    f"The file gives no unit for {listing(group)}, whose readings are {done} in each "
                    f"{describe_step(step)} as {MEANINGS[kind]}, but may be {MEANINGS[other]}. "
                    + to_settle("its unit or kind", "kinds")
                )

    def _check_kind(self, name: str, kind: Kind, readings: Readings) -> None:
        """Say so if a stated kind is at odds with the numbers, or with a unit that the layout corrects."""
        series, about = readings.series(name), readings.about[name]
        # To state a level is to ask that nothing be made of a channel's rising.
        other = None if kind == "level" else contradict_kind(series, _label(name, about), kind)
        tell: Callable[[str], None] = partial(self._draft.note, is_change=True)
        if about.unit_source == _LAYOUT and states_kind(about.unit):
            by_unit = judge_kind(series, about.unit)
            if {by_unit.kind, kind} == {"energy", "level"}:
                other, tell = by_unit, self._draft.warn
        if other:
            tell(
                f"{name!r} is read as {MEANINGS[kind]}, as stated, but looks like {MEANINGS[other.kind]}. "
                f"{other.evidence} {to_settle('its kind', 'kinds')}"
            )

    def _take_options(self) -> None:
        """Let the options `kinds`, `missing` and `blanks` override the layout."""
        options, names = self._draft.options, list(self.stated)
        rules: list[tuple[str, str, Any]] = [
            (key, "kind", kind) for key, kind in options.kinds_by_name.items()
        ]
        rules += [(key, "missing", marks) for key, marks in options.marks.items() if key != "*"]
        rules += [("*", "blanks", "gaps")] * (options.blanks == "gaps")
        for key, field, value in rules:
            # With `channels`, the others may not have been loaded.
            may_be_absent = field == "missing" and options.channels
            for name in matching(key, names) if may_be_absent else self._draft.channels_named([key], names):
                entry = self.stated[name]
                entry[field] = [*entry.get(field, ()), *value] if field == "missing" else value
                self.record(name, field, entry[field], "As given.")

    def _as_stated(self, readings: Readings) -> Readings:
        values, about = dict(readings.values), dict(readings.about)
        for name, own in readings.about.items():
            entry, factor = self.stated[name], self.stated[name].get("scale", 1)
            if marks := as_sentinels(entry.get("missing", ())):
                is_marked = np.isin(values[name], np.array(marks, values[name].dtype))
                values[name] = np.where(is_marked, np.nan, values[name])
            if "unit" not in entry:
                self.record(name, "unit", own.unit or None, f"From {own.unit_source}.")
            elif entry["unit"] != own.unit:
                if own.unit_in_rows and "scale" not in entry:
                    factor = conversion(own.unit, entry["unit"]) or 1
                elif own.unit and own.unit_source != "its name" and "scale" not in entry:
                    # Unlike a name, a title may change from one file to the next without any other sign.
                    doubt = f"{name!r} is read in {entry['unit']}, but {own.unit_source} gives {own.unit}."
                    self._draft.ask(doubt, "its scale, which may be 1,")
                    self.record(name, "scale", 1, doubt, in_doubt=True)
                own = own._replace(unit=entry["unit"], unit_source=_LAYOUT)
            values[name] = values[name] if factor == 1 else values[name] * factor
            about[name] = own._replace(left_out=tuple((why, factor * amount) for why, amount in own.left_out))
        return replace(readings, values=values, about=about)


def _label(name: str, about: About) -> str:
    """Return all that the file calls a channel. A long table's one column of values may tell the kind."""
    is_corrected = about.unit_source == _LAYOUT and unit_in(f"{name} {about.column}")
    return about.unit if is_corrected else f"{name} {about.unit} {about.column}"


def _with_entries(
    sensors: Sequence[Readings], draft: Draft
) -> tuple[list[Readings], dict[str, dict[str, Any]]]:
    """Return what the layout says of each channel, and add those that are absent only for being idle."""
    stated, sensors = draft.given.channels, list(sensors)
    entries: dict[str, dict[str, Any]] = {name: {} for readings in sensors for name in readings.values}
    if len(entries) < sum(len(readings.values) for readings in sensors):
        names = pd.Index([name for readings in sensors for name in readings.values])
        raise InputError(f"Several channels are called {names[names.duplicated()][0]!r}.")
    matches = by_precedence(stated, list(entries))
    for key, found in matches:
        for name in found:
            entries[name] |= stated[key]
    for key in (key for key, found in matches if not found and not draft.options.channels):
        # A long table may lack some meters on some days, but a name that is nearly another's is misspelt.
        unlisted = [name for name in entries if name not in stated]
        is_long = any(about.column != name for readings in sensors for name, about in readings.about.items())
        is_misspelt = difflib.get_close_matches(key, unlisted, cutoff=0.8)
        if not is_long or is_misspelt or len(unlisted) == len(entries):
            raise InputError(
                f"{MISFIT} {spell_key(('channels', key))}: it has no such channel, "
                f"but {listing(entries, 20)}. After a change of roles, delete the layout's old channels."
            )
        if stated[key].get("blanks") in ("idle", "off", "zero"):
            blank = np.full(len(sensors[0].start), np.nan)
            sensors.append(replace(sensors[0], values={key: blank}, about={key: About()}, quality={}))
            entries[key] = dict(stated[key])
        elif not stated[key].get("ignored") and key not in draft.empty:
            draft.empty.append(key)
    return sensors, entries
