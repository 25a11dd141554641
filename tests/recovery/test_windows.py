import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from npil_jax import recover
from npil_jax.recovery.filling import windows


@pytest.fixture
def short_windows(monkeypatch):
    """Make a window 16 days long."""
    monkeypatch.setattr(windows, "WINDOW_ROWS", 1)
    monkeypatch.setattr(windows, "MIN_DAYS", 16)


@given(st.integers(2, 3_000_000), st.integers(1, 50), st.sampled_from(["1s", "1min", "1h"]))
def test_windows_are_bounded_and_their_weights_sum_to_one(rows, channels, cadence):
    plan, total = windows.plan(rows, channels, pd.Timedelta(cadence)), np.zeros(rows)
    for window, weights in zip(plan, windows.fades(plan), strict=True):
        total[window] += weights
        assert len(weights) * channels <= 1.3 * windows.MAX_CELLS
    assert np.abs(total - 1).max() < 1e-12


def test_windows_are_as_accurate_as_one_fit(make_home, punch, request):
    home = make_home(days=42)
    gappy = punch(home)
    whole = recover(gappy).frame
    request.getfixturevalue("short_windows")
    pieced = recover(gappy).frame
    assert not pieced.equals(whole)
    assert (((pieced - home) ** 2).mean() < 1.15**2 * ((whole - home) ** 2).mean()).all()


def test_a_gap_across_two_windows_has_no_seam(short_windows):
    index = pd.date_range("2024", periods=30 * 48, freq="30min")
    steps = np.arange(len(index))
    truth = pd.Series(np.sin(2 * np.pi * steps / 48) + steps / 200, index)
    first, second = windows.plan(len(index), 1, pd.Timedelta("30min"))
    gappy = truth.mask((steps > second.start - 48) & (steps < first.stop + 48))
    result = recover(gappy)
    for band in (result.frame, result.lower, result.upper):
        jumps = (band - truth).diff().abs()
        overlap = jumps.iloc[second.start - 2 : first.stop + 2]
        # Each day has its own usual level, which steps by up to the day's rise of 0.24 in its first hour.
        assert (overlap < np.where(overlap.index.hour == 0, 0.24, 0.1)).all()


@pytest.mark.parametrize("stray", [False, True])
def test_an_outage_longer_than_a_window(make_home, short_windows, stray):
    home = make_home(days=60)[["power"]]
    gappy = home.copy()
    gappy.iloc[10 * 48 : 50 * 48] = np.nan
    if stray:
        gappy.iloc[30 * 48 : 30 * 48 + 6] = home.iloc[30 * 48 : 30 * 48 + 6]
    result, hidden = recover(gappy), gappy["power"].isna()
    assert np.sqrt(((result.frame - home)[hidden] ** 2).mean().item()) < 200
    assert ((result.lower <= home) & (home <= result.upper))[hidden].mean().item() > 0.75
    pd.testing.assert_frame_equal(recover(gappy, method="linear").frame, gappy.interpolate(), rtol=1e-12)
