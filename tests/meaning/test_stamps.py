"""Stamps that end their intervals. The oracle is the same table under the stamps that start them."""

import numpy as np
import pandas as pd
import pytest

from npil_jax import InputError, recover


@pytest.mark.parametrize("tz", [None, "Europe/Dublin"])
def test_end_stamps_come_back_but_count_as_the_time_that_they_cover(home, tz):
    started = home(tz=tz)
    started.iloc[200:260] = np.nan
    ended = started.shift(freq="1h")
    expected, result = recover(started, kinds="energy"), recover(ended, kinds="energy", stamps="end")
    assert result.frame.index.equals(ended.index) and result.gaps["start"].item() == ended.index[200]
    np.testing.assert_array_equal(result.frame, expected.frame)
    np.testing.assert_array_equal(result.sample(1)[0], expected.sample(1)[0])
    for period in ("1D", "1M", None):
        assert result.totals(period).frame.equals(expected.totals(period).frame)
    assert result.frame.attrs == result.upper.attrs == {"stamps": "end"} and not ended.attrs
    assert recover(result.frame, kinds="energy").totals("1D").frame.equals(expected.totals("1D").frame)


def test_a_day_that_is_stamped_at_its_end_follows_the_local_clock():
    ends = pd.date_range("2024-04-01", "2024-05-01", tz="Europe/Berlin")
    totals = recover(pd.Series(1.0, ends), kinds="energy", stamps="end").totals("1M").frame
    assert totals.to_dict() == {ends[0] - pd.DateOffset(months=1): 1, ends[0]: 30}


def test_a_register_rises_from_midnight_to_midnight_and_agrees_with_its_energy(home):
    used = home().shift(freq="1h")
    table = pd.DataFrame({"used": used, "total": 100 + used.cumsum()})
    table.iloc[100:140] = np.nan
    table.attrs = {"stamps": "end", "kinds": {"used": "energy", "total": "register"}}
    totals = recover(table, method="linear").totals("1D").frame
    assert len(totals) == 28
    np.testing.assert_allclose(totals["total"].iloc[1:], totals["used"].iloc[1:])


def test_a_reading_off_the_grid_joins_the_interval_that_it_ends_with_its_flag(home):
    table = home().to_frame().assign(load_estimated=False)
    late = table.index[50]
    table.loc[late - pd.Timedelta("25min")] = [table.loc[late, "load"] + 2, True]
    result = recover(table, method="linear", stamps="end")
    assert result.frame.loc[late, "load"] == pytest.approx(table.loc[late, "load"] + 1)
    assert result.estimated.index[result.estimated["load"]].tolist() == [late]


def test_other_stamps_are_refused(home):
    with pytest.raises(InputError, match="stamps is one of"):
        recover(home(), stamps="middle")
