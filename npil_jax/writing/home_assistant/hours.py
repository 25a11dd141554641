"""Turn a statistic's recovered columns into Home Assistant's hours."""

import warnings
from typing import NamedTuple

import numpy as np
import pandas as pd

from npil_jax.errors import InputError
from npil_jax.meters.cadence import ONE_HOUR, describe_step
from npil_jax.meters.runs import RowValues
from npil_jax.recovery.record import Channel as Recovered
from npil_jax.recovery.summary import figure
from npil_jax.recovery.totalling.figures import RiseMeasure
from npil_jax.wording import flag
from npil_jax.writing.home_assistant.spreading import Hourly, HourMask, find_resets, spread, stored_rises
from npil_jax.writing.home_assistant.statistics import Statistic
from npil_jax.writing.record import starts_of, step_of


class Channel(NamedTuple):
    """One column of the table: as it came, with its gaps filled, and as its file has it, if that is known."""

    recovered: Recovered
    filled: RowValues
    in_file: RowValues | None = None

    @property
    def given(self) -> RowValues:
        """What Home Assistant stored, whether or not it was dropped from the table as false."""
        given = self.recovered.given().astype(float)
        return given if self.in_file is None else np.where(np.isnan(given), self.in_file, given)

    @property
    def estimates(self) -> RowValues:
        """Our own estimates, and NaN in all other rows."""
        return np.where(self.recovered.missing_rows(), self.filled, np.nan)


class Hours(NamedTuple):
    """The whole hours of UTC in a grid, by their `starts`. The first begins at the row `first`."""

    starts: pd.DatetimeIndex
    first: int
    per_hour: int

    @classmethod
    def of(cls, times: pd.DatetimeIndex, step: pd.Timedelta) -> "Hours":
        utc = times[0].tz_convert("UTC")
        first, off_grid = divmod(utc.ceil("h") - utc, step)
        if ONE_HOUR % step or off_grid:
            raise InputError(
                f"Home Assistant stores whole hours of UTC, and steps of {describe_step(step.value)} from "
                f"{times[0]} do not make those. Its action export_statistics gives every hour."
            )
        count = max(len(times) - first, 0) // (ONE_HOUR // step)
        return cls(pd.date_range(utc.ceil("h"), periods=count, freq="h"), first, ONE_HOUR // step)

    def split(self, values: np.ndarray) -> np.ndarray:
        """Return the rows of each hour."""
        return values[self.first :][: len(self.starts) * self.per_hour].reshape(-1, self.per_hour)


class Counted(NamedTuple):
    """A counter's hours, in the terms of `spread`. `used` is the recovery's own amount for each."""

    starts: pd.DatetimeIndex
    used: Hourly
    stored: Hourly
    estimate: Hourly
    joins_next: HourMask


def check_grid(table: pd.DataFrame) -> None:
    """Refuse a table whose rows do not add up to hours of UTC."""
    if table.index.tz is None:
        raise InputError(
            f"Home Assistant's hours need a time zone, and the file has none: give it as in "
            f"{flag('tz', 'UTC')}."
        )
    if len(table) < 2 or not len(Hours.of(starts_of(table), step_of(table)).starts):
        raise InputError("Home Assistant stores whole hours, and the table holds none.")


def level_hours(statistic: Statistic, channels: dict[str, Channel], table: pd.DataFrame) -> pd.DataFrame:
    """Return the mean, min and max of each hour that is to be imported."""
    hours = Hours.of(starts_of(table), step_of(table))
    main, low, high = (channels.get(field) or channels["level"] for field in ("mean", "min", "max"))
    mean = hours.split(main.filled).mean(1)
    # Fields that were filled apart may cross, and a mean of equal numbers may round past them.
    least, most = (
        np.fmin(hours.split(low.filled).min(1), mean),
        np.fmax(hours.split(high.filled).max(1), mean),
    )
    rows = pd.DataFrame({"mean": mean, "min": least, "max": most}, hours.starts)
    if statistic.is_stored and "level" in channels:
        # Home Assistant knows the extremes of the other hours better than their download does.
        rows = rows[~np.isnan(hours.split(main.estimates)).any(1)]
    return rows.dropna()


def counter_hours(statistic: Statistic, channels: dict[str, Channel], table: pd.DataFrame) -> pd.DataFrame:
    """Return each hour's delta, and its sum and state too if the table holds those that are stored."""
    counted = _count(statistic, channels, table)
    if not statistic.is_stored:
        if empty := int(np.isnan(counted.used).sum()):
            _warn(f"{empty:,} hour(s) of {statistic.id!r} were left empty, and are not written.")
        return pd.DataFrame({"delta": counted.used}, counted.starts).dropna()

    # Before the first stored hour and after the last, there is no sum to meet.
    known = np.flatnonzero(~np.isnan(counted.stored))
    first = known[0] if len(known) else 0
    if len(known) and channels.keys() & {"sum", "state"}:
        first -= int(np.append(counted.joins_next[:first][::-1], False).argmin())
    span = slice(first, known[-1] + 1 if len(known) else 0)
    starts, _, stored, estimate, joins_next = (part[span] for part in counted)
    if not len(starts):
        return pd.DataFrame({"delta": []}, starts)
    deltas, odd = spread(stored, estimate, joins_next)
    if odd:
        _warn(
            f"For {len(odd)} outage(s) of {statistic.id!r}, Home Assistant stored a total far from the "
            f"usual: {figure(odd[0].stored)} for about {figure(odd[0].expected)}, from "
            f"{starts[odd[0].first]:%Y-%m-%d %H:%M} UTC. It is kept, since any other would change later "
            "sums. Home Assistant's Statistics page can adjust it."
        )
    rows = pd.DataFrame({"delta": deltas}, starts)
    return _with_sums(rows, channels, table) if {"sum", "state"} <= channels.keys() else rows


def _count(statistic: Statistic, channels: dict[str, Channel], table: pd.DataFrame) -> Counted:
    if "sum" in channels:
        # The export gives the sum at the end of each hour, under the hour's start.
        counted = _count_register(channels["sum"], starts_of(table) + ONE_HOUR, ONE_HOUR)
        if "delta" in channels:
            # A catch-up in the deltas pins the sum beside it, so only their own estimates have a shape.
            amounts = _count_amounts(channels["delta"], table)
            shape = pd.Series(amounts.estimate, amounts.starts).reindex(counted.starts).to_numpy()
            return counted._replace(estimate=np.where(np.isnan(counted.estimate), np.nan, shape))
        return counted
    if "delta" in channels:
        return _count_amounts(channels["delta"], table)
    counted = _count_register(channels["state"], table.index, step_of(table))
    hours = Hours.of(table.index, step_of(table))
    states = channels["state"].given[hours.first :: hours.per_hour]
    resets = find_resets(states)
    if statistic.is_stored and resets.any():
        _warn(
            f"{statistic.id!r} starts again from zero {resets.sum()} time(s), so its states do not tell the "
            "stored sums exactly. The action export_statistics gives those."
        )
    return counted._replace(stored=np.where(resets, states[1:], counted.stored))


def _count_amounts(channel: Channel, table: pd.DataFrame) -> Counted:
    hours = Hours.of(starts_of(table), step_of(table))
    given, used = hours.split(channel.given), hours.split(channel.filled).sum(1)
    # Zeros that were dropped stand for an outage, as absent rows do.
    is_absent = np.isnan(hours.split(channel.recovered.given())).all(1) & ~np.nan_to_num(given).any(1)
    is_filled = ~np.isnan(hours.split(channel.estimates)).all(1) & ~np.isnan(used)
    # The first row after absent ones holds all that was counted since the last before them.
    joins_next = is_filled & (is_absent | np.append(is_filled[1:], False))
    stored = np.where(is_absent, np.nan, np.nansum(given, 1))
    return Counted(hours.starts, used, stored, np.where(is_filled, used, np.nan), joins_next)


def _count_register(channel: Channel, times: pd.DatetimeIndex, step: pd.Timedelta) -> Counted:
    """Count a register whose readings were taken at the `times`."""
    hours = Hours.of(times, step)
    edges = np.arange(hours.first, len(times), hours.per_hour)
    starts = pd.date_range(times[hours.first].tz_convert("UTC"), periods=len(edges) - 1, freq="h")
    used = RiseMeasure(channel.recovered, edges).of(channel.filled)
    is_filled = ~np.isnan(channel.estimates[edges])
    estimate = np.where(is_filled[:-1] | is_filled[1:], used, np.nan)
    return Counted(starts, used, stored_rises(channel.given[edges]), estimate, is_filled[1:])


def _with_sums(rows: pd.DataFrame, channels: dict[str, Channel], table: pd.DataFrame) -> pd.DataFrame:
    """Add each hour's sum and state. Outside the outages, they are the very numbers that were exported."""
    hours = rows.index.insert(0, rows.index[0] - ONE_HOUR)

    def hourly(values: RowValues) -> pd.Series:
        return pd.Series(values, starts_of(table).tz_convert("UTC")).reindex(hours)

    sums, states = (hourly(channels[field].given) for field in ("sum", "state"))
    counted = sums.dropna().iloc[0] + rows["delta"].reindex(hours, fill_value=0).cumsum()
    is_kept = sums.notna() & hourly(channels["sum"].estimates).isna()
    # The state moves with the sum, unless it started again during the outage.
    ahead = (states - sums).where(is_kept)
    is_steady = np.isclose(ahead.ffill(), ahead.bfill(), rtol=1e-9, atol=1e-3)
    state = (counted + ahead.ffill()).where(is_steady, hourly(channels["state"].filled))
    whole = pd.DataFrame({"sum": sums.where(is_kept, counted), "state": states.where(is_kept).fillna(state)})
    # A gap that was left empty stays without rows.
    is_written = sums.notna() | hourly(channels["sum"].filled).notna()
    return whole.ffill()[is_written].assign(delta=rows["delta"])


def _warn(line: str) -> None:
    warnings.warn(line, stacklevel=2)
