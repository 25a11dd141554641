"""Guess which time each reading covers: the step after its stamp, the one before, or all since the last."""

from collections.abc import Mapping, Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from npil_jax.io.apply.rows import Rows, Table
from npil_jax.io.layout.checks import END_ROLES
from npil_jax.io.layout.draft import Draft
from npil_jax.io.log import Guess
from npil_jax.io.readings import Readings, median_step, nanoseconds
from npil_jax.io.sniff.time_columns import is_named_as_end
from npil_jax.io.time.stamps import DAY_US, HOUR_US, Stamps
from npil_jax.meters.cadence import DAY, HOUR, MINUTE, longest_sustained_step
from npil_jax.meters.kinds import Kind
from npil_jax.meters.paces import SLOWER

# Midnight stands for 24:00 if this share of the midnights looks so, and of the steps is an hour or less.
_MOST = 0.8
# Enough rows to hold a day's last.
_SAMPLE_ROWS = 3000
# A poll was skipped where a step is this many times the usual one, and a few such show a habit.
_SKIPPED, _FEW_SKIPS = 1.7, 3
# Portals give whole days of intervals. Loggers are faster, and start at any time.
_SHORTEST_INTERVAL = 5 * MINUTE


def settle_midnights(table: Table, rows: Rows, draft: Draft) -> tuple[Rows, str]:
    """Move 00:00 to the next day where it stands for 24:00. Also return any sign that stamps are ends."""
    ticks, time = rows.stamps.ticks, table.times.time
    if time.counts:
        return rows, ""
    closes = Guess("end", "00:00 follows the evening of its own date, so it is taken as 24:00.")
    if draft.settle("midnight", lambda: closes if _midnights_close(ticks) else Guess(None)) == "end":
        draft.note(closes.evidence)
        stamps = Stamps(np.where(ticks % DAY_US == 0, ticks + DAY_US, ticks), rows.stamps.offsets)
        return rows._replace(stamps=stamps), "Each day ends at 00:00."
    # A date that ends a day's reading is that day's own.
    is_end = is_named_as_end(time.names) or table.columns[time.names[-1]].role in END_ROLES
    if is_end and (ticks[:_SAMPLE_ROWS] % DAY_US).any():
        return rows, f"{' '.join(time.names)!r} is named as an end."
    cells = table.source.first[time.names[-1]][:_SAMPLE_ROWS]
    if _any_like(cells, r"(^|[ T])24[:.h]?00(:00)?\s*$") and not _any_like(cells, r"\d[:.h]\d\d\D+24[:.h]00"):
        return rows, "Each day ends at 24:00."
    return rows, ""


def _any_like(cells: pa.Array, pattern: str) -> bool:
    return pa.types.is_string(cells.type) and bool(pc.any(pc.match_substring_regex(cells, pattern)).as_py())


def _midnights_close(ticks: np.ndarray) -> bool:
    """Whether 00:00 stands next to the evening of its own date."""
    if (ticks[1:] > ticks[:-1]).all() or not (ticks % DAY_US == 0).any():
        return False
    times = ticks[np.append(True, ticks[1:] != ticks[:-1])]  # A long table repeats each.
    at = np.flatnonzero(times % DAY_US == 0)
    ahead = times[np.clip([at - 1, at + 1], 0, len(times) - 1)] - times[at]
    closing = ((ahead >= 23 * HOUR_US) & (ahead < DAY_US)).any(axis=0)
    # A midnight with a neighbour within the hour is in its right place.
    closing &= ~((ahead != 0) & (np.abs(ahead) <= HOUR_US)).any(axis=0)
    return bool(closing.mean() >= _MOST and np.mean(np.abs(np.diff(times)) <= HOUR_US) >= _MOST)


def guess_stamps(sensors: Sequence[Readings], kinds: Mapping[str, Kind], spans: Mapping[str, tuple]) -> Guess:
    """Guess the layout's `stamps`, by the first sensor that is no register.

    Args:
        sensors: The readings, in time order.
        kinds: Each channel's kind.
        spans: Each channel's first and last time in the whole file, by the local clock in nanoseconds.
    """
    # A table of daily sums beside the intervals has no say.
    fine = [one for one in sensors if 0 < median_step(one.start[:_SAMPLE_ROWS]) < DAY - HOUR] or sensors
    if closing := max(readings.closing for readings in fine):
        if all(readings.closing for readings in fine):
            return Guess("end", closing)
        return Guess("end", f"{closing} The other tables' stamps are taken as ends too.", True, "stamps")
    flows = ((readings, name) for readings in fine for name in readings.values if kinds[name] != "register")
    readings, name = next(flows, (sensors[0], ""))
    if readings.end is not None:
        return Guess("start", "The file gives the start of each interval.")
    if not name or len(readings.start) < 3:
        return Guess("start", "Nothing shows otherwise.")
    times, (first, last) = nanoseconds(readings.start[:_SAMPLE_ROWS]), spans[name]
    step, values = median_step(readings.start[:_SAMPLE_ROWS]), readings.values[name][1:_SAMPLE_ROWS]
    is_energy = kinds[name] == "energy"
    if is_energy and step and _grow_with_their_steps(np.diff(times), values, step):
        evidence = (
            f"{name!r} is larger wherever a row is skipped, so each reading is taken to cover the time "
            "since the row before."
        )
        return Guess("since previous", evidence, True, "stamps")
    if readings.logs_changes and step == HOUR and not (times % HOUR).all():
        evidence = (
            "Hourly means are taken to be stamped with their start, but since late 2025 Home Assistant "
            "stamps them with their end."
        )
        return Guess("start", evidence, True, "stamps")
    if _SHORTEST_INTERVAL <= step <= HOUR and first % DAY == step and last - first >= DAY - step:
        if last % DAY == 0:
            return Guess("end", "The times run from one step after midnight to a midnight.")
        if is_energy and last % DAY != DAY - step:
            evidence = (
                "Stamps are taken to start their intervals, but the first is one step after midnight, as "
                "if they ended them."
            )
            return Guess("start", evidence, True, "stamps")
    return Guess("start", "Nothing shows otherwise.")


def _grow_with_their_steps(steps: np.ndarray, values: np.ndarray, step: int) -> bool:
    """Whether polls jitter, some are skipped, and the reading after that is larger than the next."""
    skips = np.flatnonzero((steps[:-1] > _SKIPPED * step) & (steps[1:] < _SKIPPED * step))
    jitters = np.mean(steps % step == 0) <= _MOST
    if len(skips) < _FEW_SKIPS or not jitters or longest_sustained_step(steps) > SLOWER * step:
        return False
    return bool(np.mean(values[skips] > np.sqrt(_SKIPPED) * values[skips + 1]) >= _MOST)
