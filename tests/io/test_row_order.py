"""The order of a file's rows changes nothing, except where only the order can tell."""

import numpy as np
import pandas as pd
import pytest

from npil_jax import InputError

# More rows than any guess takes for a sample.
HALF_HOURS = pd.date_range("2024-01-01 00:30", periods=48 * 150, freq="30min")
USE = pd.Series(np.random.default_rng(0).integers(100, 300, len(HALF_HOURS)) / 1000, HALF_HOURS)
ORDERS = {
    "oldest first": sorted,
    "newest first": lambda lines: sorted(lines, reverse=True),
    "shuffled": lambda lines: list(np.random.default_rng(1).permutation(lines)),
}
any_order = pytest.mark.parametrize("order", ORDERS.values(), ids=ORDERS)


def rows(readings, *more):
    return [",".join([f"{time:%Y-%m-%d %H:%M}", *more, f"{use:.3f}"]) for time, use in readings.items()]


@any_order
def test_stamps_that_close_whole_days_are_ends(look, order):
    inspection = look(["time,kWh", *order(rows(USE))])
    assert inspection.frame.attrs["stamps"] == "end"
    assert inspection.facts.unsorted == (order is not sorted)
    np.testing.assert_array_equal(inspection.frame["kWh"], USE)


@any_order
def test_a_days_total_is_left_out(look, order):
    use = USE.shift(freq="-30min")
    inspection = look(["time,kWh", *order(rows(use) + rows(use.resample("1D").sum()))])
    np.testing.assert_array_equal(inspection.frame["kWh"], use)


@any_order
def test_a_channel_of_hourly_sums_is_left_out(look, order):
    use = USE.shift(freq="-30min")
    lines = rows(use, "half-hourly") + rows(use.resample("1h").sum(), "hourly")
    np.testing.assert_array_equal(look(["time,sensor,kWh", *order(lines)]).frame.squeeze(), use)


@any_order
def test_only_shuffled_rows_leave_the_repeated_hour_in_doubt(look, order):
    hours = pd.date_range("2024-10-25", periods=96, freq="1h", tz="Europe/London")
    inspection = look(["time,kWh", *order(rows(pd.Series(USE.to_numpy()[:96], hours)))], tz="Europe/London")
    assert list(inspection.frame.index) == list(hours)
    doubts = [line for line in inspection.warnings if "repeated hour of 2024-10-27 is out of order" in line]
    assert len(doubts) == (order is ORDERS["shuffled"])


@any_order
def test_a_period_without_readings_names_the_files_own(look, order):
    with pytest.raises(InputError, match="they run from 2024-01-01 00:30:00 to 2024-05-30 00:00:00"):
        look(["time,kWh", *order(rows(USE))], end="2023-06-01")
