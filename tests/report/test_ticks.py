from itertools import pairwise

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from npil_jax.report.ticks import MAX_TICKS, round_times

ONE_DAY = pd.Timedelta(days=1)


@settings(max_examples=200)
@given(st.integers(0, 2 * 10**9), st.floats(0, 9))
def test_any_span_gets_a_few_distinct_times_with_room_between_them(start, digits):
    first = pd.Timestamp(start, unit="s")
    span = pd.Timedelta(seconds=round(10**digits))
    ticks = round_times(first, first + span)
    places = [(time - first) / span for time in ticks]
    assert 1 <= len(ticks) <= MAX_TICKS + 1
    assert places[0] >= 0 and places[-1] <= 1 and (np.diff(places) > 0.12).all()
    assert all(left != right for left, right in pairwise(ticks.values()))


@pytest.mark.parametrize(
    ("days", "labels"),
    [(0, ["27 May"]), (1, ["27 May", "28 May"]), (7, ["27 May", "29 May", "1 Jun", "3 Jun"])],
)
def test_a_map_of_days_gets_only_dates(days, labels):
    first = pd.Timestamp("2024-05-27")
    assert list(round_times(first, first + days * ONE_DAY, dates_only=True).values()) == labels
