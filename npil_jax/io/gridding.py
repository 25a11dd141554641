"""From each sensor's readings to the one table that `read` returns."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from npil_jax.errors import InputError
from npil_jax.io.apply.account import Account, Balance
from npil_jax.io.apply.grid import Timed, on_grid, once_each, summed
from npil_jax.io.apply.intervals import shared_over_cells
from npil_jax.io.layout.draft import Draft
from npil_jax.io.log import Guess
from npil_jax.io.options import listing
from npil_jax.io.readings import Readings, by_channel, merged
from npil_jax.io.sniff.channels import Channels
from npil_jax.io.sniff.intervals import find_intervals, with_repeated_hours
from npil_jax.io.sniff.step import check_step, guess_step
from npil_jax.meters.blanks import describe_zeros, zero_blanks
from npil_jax.meters.cadence import DAY, describe_step, parse_cadence
from npil_jax.meters.duplicates import Duplicates
from npil_jax.meters.flags import pack_estimated
from npil_jax.meters.grid import GridFacts
from npil_jax.meters.paces import SLOWER
from npil_jax.meters.resets import as_increments, restarts_daily

# A larger file is not put on its own grid as well, so its blanks are judged on the grid asked for.
_MOST_VALUES_TWICE = 3_000_000


class Gridding:
    """Makes the table of one reading.

    Args:
        channels: What is known of the channels.
        stamps: The layout's field.
        account: The file's amounts so far.
        draft: The options, the layout and the log.
    """

    def __init__(self, channels: Channels, stamps: str, account: Account, draft: Draft) -> None:
        self._channels, self._stamps, self._account, self._draft = channels, stamps, account, draft
        self._kinds, self._ends = channels.kinds, stamps != "start"
        self._asked = 0 if draft.options.cadence is None else parse_cadence(draft.options.cadence)

    def table(
        self, sensors: Sequence[Readings], names: list[str]
    ) -> tuple[pd.DataFrame, GridFacts, dict[str, Balance]]:
        """Return the channels `names` on one grid, what making it took, and the balance of their amounts."""
        chosen, of_order, rule = self._once_each(_parts(sensors, set(names)))
        amounts = [name for name in names if self._kinds[name] == "energy"]
        others = _parts(sensors, set(self._kinds) - set(names))
        zeroed = self._zeroed_on_own_grid(chosen, others) if self._asked or others else None
        shared = [part for readings in zeroed or chosen for part in self._on_cells(self._daily_use(readings))]
        timed = [Timed.of(readings, self._kinds) for readings, _ in shared]
        step = self._asked or self._step(timed)
        frame, estimated, facts = on_grid(timed, step, ends=self._ends)
        frame = frame if list(frame) == names else frame[names]
        frame.attrs = self._attrs(chosen, names)
        if zeroed is None:
            frame = self._zeroed(frame, names)
        balances = self._account.close(frame, amounts, estimated)

        if estimated:
            frame.attrs["estimated"] = {
                name: pack_estimated(frame.index, estimated[name]) for name in names if name in estimated
            }
            counts = ", ".join(f"{rows.sum():,} of {name!r}" for name, rows in list(estimated.items())[:8])
            self._draft.note(
                f"Some readings are estimates ({counts}). They keep their values, and are marked."
            )
        if facts.moved:
            self._channels.doubt_unitless(chosen, frame, step)
        facts = summed([*of_order, *(of_cells for _, of_cells in shared), facts])
        return frame, replace(facts, settled_by=rule, strays=0), balances

    def _once_each(self, sensors: Sequence[Readings]) -> tuple[list[Readings], list[GridFacts], Duplicates]:
        """Return each sensor with one row for each time, what that took, and the rule for repeated times."""
        draft = self._draft
        rule: Duplicates = draft.stated("duplicates") or "auto"
        has_strays = draft.given.strays is not False
        ordered = [once_each(readings, rule, self._account, has_strays=has_strays) for readings in sensors]
        sensors = [with_repeated_hours(readings, self._energy(readings), draft) for readings, _ in ordered]
        facts = [own for _, own in ordered]
        if (whole := summed(facts)).strays:
            evidence = (
                f"Left out {whole.strays:,} row(s) with a time far from all others, such as "
                f"{whole.first_stray}."
            )
            draft.settle("strays", lambda: Guess(True, evidence, in_doubt=True))
        if whole.conflicts:
            evidence = f"{whole.conflicts:,} row(s) repeat a time with other values; the mean is used."
            rule = draft.settle("duplicates", lambda: Guess("mean", evidence, True, "duplicates"))
        return sensors, facts, rule

    def _energy(self, readings: Readings) -> list[str]:
        return [name for name in readings.values if self._kinds[name] == "energy"]

    def _step(self, sensors: Sequence[Timed]) -> int:
        if self._draft.given.step:
            check_step(sensors, parse_cadence(self._draft.given.step), self._draft)
        return parse_cadence(self._draft.settle("step", lambda: guess_step(sensors)))

    def _on_cells(self, readings: Readings) -> list[tuple[Readings, GridFacts]]:
        """Return a sensor as one or several, with any energy that fits no cell shared over the cells."""
        parts, energy = [], self._energy(readings)
        for own, starts, stops, step in find_intervals(readings, energy, self._stamps, self._draft):
            cells, partial = shared_over_cells(own, starts, stops, step, ends=self._ends)
            if not self._asked:
                # Polls never begin or end just on the grid, which is no news unless the user chose that.
                partial = partial[(partial > cells.start[0]) & (partial < cells.start[-1])]
            elif (stops - starts).max() > SLOWER * step:
                line = f"Energy is split evenly into steps of {describe_step(step)}, and marked as estimated."
                self._draft.note(line, is_change=True)
            facts = GridFacts(pd.Timedelta(step), 0, partial=len(partial), first_partial=str(partial.min()))
            parts.append((cells, facts))
        if rest := [name for name in readings.values if not any(name in cells.values for cells, _ in parts)]:
            parts.append((readings.only(rest), GridFacts(pd.Timedelta(0), 0)))
        return parts

    def _daily_use(self, readings: Readings) -> Readings:
        """At a cadence of days, turn daily counters into energy: each midnight they only read 0."""
        registers = [name for name in readings.values if self._kinds[name] == "register"]
        for name in registers if self._asked >= DAY else ():
            if restarts_daily((counter := readings.series(name)).dropna()):
                readings = readings.with_values({name: as_increments(counter).to_numpy()})
                self._kinds[name] = "energy"
                self._draft.warn(
                    f"{name!r} restarts every day, so at this cadence it becomes energy per interval."
                )
        return readings

    def _attrs(self, sensors: Sequence[Readings], names: Sequence[str]) -> dict:
        units = {name: about.unit for readings in sensors for name, about in readings.about.items()}
        stated = self._channels.stated
        ties = {name: stated[name]["register"] for name in names if "register" in stated[name]}
        if wrong := [register for register in ties.values() if self._kinds.get(register) != "register"]:
            raise InputError(
                f"The layout ties energy to {wrong[0]!r}, which is no channel of the kind register."
            )
        for name in [name for name, register in ties.items() if register not in names]:
            self._draft.warn(
                f"The layout ties {name!r} to {ties.pop(name)!r}, which is left out, and so binds no fill."
            )
        return {
            "kinds": {name: self._kinds[name] for name in names},
            "units": {name: units[name] for name in names if units[name]},
            "blanks": "gaps",  # They are settled here, so `recover` need not guess again.
            **({"stamps": "end"} if self._ends else {}),
            **({"ties": ties} if ties else {}),
        }

    def _zeroed(self, frame: pd.DataFrame, wanted: Sequence[str]) -> pd.DataFrame:
        """Make 0 of the blanks that mean it, and say so for the `wanted` channels."""
        meanings, guessed = self._channels.settle_blanks(frame)
        zeroed, counts = zero_blanks(frame, meanings)
        counts = {name: counts[name] for name in wanted if name in counts}
        stated = {name: counts.pop(name) for name in list(counts) if name not in guessed}
        for line in describe_zeros(meanings, counts):
            self._draft.note(line, is_change=True)
        if stated:
            total = sum(stated.values())
            self._draft.note(f"{total:,} blanks of {listing(stated)} are 0, as the layout says.")
        return zeroed

    def _zeroed_on_own_grid(self, chosen: list[Readings], others: list[Readings]) -> list[Readings] | None:
        """Return the readings with 0 for the blanks that mean it, or None if that must wait.

        Blanks are judged beside all other channels, and before binning. Otherwise an hour with 30 minutes of
        sun and 30 of blanks would get the mean of the sunny half.
        """
        names = [name for readings in chosen for name in readings.values]
        is_large = sum(len(one.start) * len(one.values) for one in (*chosen, *others)) > _MOST_VALUES_TWICE
        if is_large or all(self._channels.stated[name].get("blanks") == "gaps" for name in names):
            return None
        try:
            others = [once_each(readings, "mean", Account([readings]))[0] for readings in others]
            timed = [Timed.of(readings, self._kinds) for readings in (*chosen, *others)]
            step = parse_cadence(self._draft.given.step or guess_step(timed).value)
            own, _, _ = on_grid(timed, step, ends=self._ends)
        except InputError:
            return None
        own.attrs = self._attrs([*chosen, *others], list(own))
        were_zeroed = by_channel(own.isna() & self._zeroed(own, names).notna())
        return [
            _with_zeros(one, {name: own.index[were_zeroed[name]] for name in one.values}) for one in chosen
        ]


def _parts(sensors: Sequence[Readings], names: set[str]) -> list[Readings]:
    """Return the sensors that have any of these channels, with only those."""
    return [
        readings.only(own)
        for readings in sensors
        if (own := [name for name in readings.values if name in names])
    ]


def _with_zeros(readings: Readings, zeros: Mapping[str, pd.DatetimeIndex]) -> Readings:
    if not (zeros := {name: times for name, times in zeros.items() if len(times)}):
        return readings
    first, *others = zeros.values()
    absent = first.append(others).difference(readings.start).as_unit(readings.start.unit)
    blank = {name: np.full(len(absent), np.nan, values.dtype) for name, values in readings.values.items()}
    end = None if readings.end is None else absent.where(np.zeros(len(absent), bool))
    whole = merged([readings, Readings(absent, blank, readings.about, end)])
    is_zero = {name: whole.start.isin(times) & np.isnan(whole.values[name]) for name, times in zeros.items()}
    return whole.with_values({name: np.where(rows, 0, whole.values[name]) for name, rows in is_zero.items()})
