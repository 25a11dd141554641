"""`recover(method=function)`."""

from functools import partial

import numpy as np
import pandas as pd
import pytest

from npil_jax import InputError, recover
from npil_jax.recovery.filling import record, windows


def line(table):
    return table.interpolate(limit_direction="both")


def test_a_function_gets_the_intervals_and_errors_of_the_same_built_in_method(make_home, punch):
    gappy = punch(make_home(days=28, tz="Europe/Paris"))
    own, built_in = (
        recover(gappy, method=lambda table: line(table).iloc[::-1, ::-1]),
        recover(gappy, method="linear"),
    )
    for part in ("frame", "lower", "upper", "errors"):
        pd.testing.assert_frame_equal(getattr(own, part), getattr(built_in, part))
    assert (own.totals("1D").upper > own.totals("1D").lower).any(axis=None)


def test_a_function_that_remembers_has_not_seen_its_test(make_home, punch):
    home, calls = make_home(days=28)["power"], []

    def cheat(table):
        calls.append(table)
        return line(pd.concat(calls).groupby(level=0).first())

    gappy = punch(home.to_frame())["power"]
    pd.testing.assert_frame_equal(recover(gappy, method=cheat).errors, recover(gappy, method=line).errors)
    assert len(calls) == 3 and calls[-1]["power"].equals(gappy)


def test_it_sees_the_grid_and_a_registers_load_and_cannot_change_a_reading(make_home):
    used, seen = make_home(days=14, tz="Europe/Paris")["power"], []
    frame = pd.DataFrame({"flat": 1.0, "total": 500 + used.cumsum()})

    def spoil(table):
        seen.append(table.copy())
        table.iloc[:] = 300.0
        return table

    result = recover(frame.drop(frame.index[100:110]), method=spoil, kinds={"total": "register"})
    assert list(seen[-1]) == ["total"] and seen[-1].index.equals(frame.index)
    np.testing.assert_allclose(seen[-1]["total"].iloc[111:], used.iloc[111:])
    expected = frame["total"].mask(result.estimated["total"]).interpolate()
    np.testing.assert_allclose(result.frame["total"], expected)


def test_each_window_and_group_comes_with_its_own_labels(make_home, punch, monkeypatch):
    monkeypatch.setattr(record, "MAX_CHANNELS", 1)
    monkeypatch.setattr(windows, "MAX_CELLS", 500)
    home = make_home(days=28)
    gappy = punch(home)
    result = recover(gappy, method=lambda table: home.loc[table.index, table.columns])
    np.testing.assert_allclose(result.frame, home, rtol=0.05)
    assert (result.errors["rmse"] < 0.1 * result.errors["linear_rmse"]).all()


def test_the_result_names_the_function(make_home, punch):
    result = recover(punch(make_home()), method=partial(line))
    assert result.method == "line" and "by method 'line'" in result.summary()


@pytest.mark.parametrize(
    ("method", "cause"),
    [
        (lambda table: table.ffill(), "every gap .* first in 'power' at 2024"),
        (lambda table: table.fillna(np.inf), "finite"),
        (lambda table: line(table)[["voltage"]], "no column power"),
        (lambda table: (table, table, table), "returned tuple"),
        (lambda table: line(table).to_numpy()[1:], "same shape"),
        (pd.DataFrame, "a function that fills a table"),
    ],
)
def test_a_result_that_cannot_be_used_is_refused(make_home, method, cause):
    gappy = make_home(start="2024-01-01")
    gappy.iloc[:2] = np.nan
    with pytest.raises(InputError, match=cause):
        recover(gappy, method=method)
