"""A few readings of a register beside its interval energy. The oracle is the energy that was really used."""

import numpy as np
import pandas as pd
import pytest

from npil_jax import InputError, recover
from npil_jax.meters.channels import as_columns
from npil_jax.meters.relations import find_ties

pytestmark = pytest.mark.filterwarnings("error")
LOST = slice(7 * 24, 14 * 24)
KINDS = {"use kWh": "energy", "meter": "register"}


@pytest.fixture
def used(home):
    """Four weeks of hourly kWh, of which the second is unusually high."""
    energy = home(days=29).iloc[: 28 * 24 + 1]
    energy.iloc[LOST] *= 1.6
    return energy


def table_of(used, register, every=7 * 24):
    table = pd.DataFrame({"use kWh": used, "meter": register.iloc[::every]})
    table.iloc[LOST, 0] = np.nan
    return table


def counted(used):
    return 4000 + used.cumsum().shift(fill_value=0)


@pytest.mark.parametrize(("unit", "factor"), [("kWh", 1), ("Wh", 1000), ("", 1), ("", 1000)])
@pytest.mark.parametrize("stamps", ["start", "end"])
def test_weekly_readings_bind_the_fill_its_draws_and_its_range(used, unit, factor, stamps):
    register = 4000 + used.cumsum() if stamps == "end" else counted(used)
    table = table_of(used, (factor * register).round(2))
    table.attrs["units"] = {"meter": unit}
    result = recover(table, kinds=KINDS, stamps=stamps, method="linear")
    totals = result.totals()
    for total in (result.frame.sum(), result.sample(1)[0].sum(), totals.lower.iloc[0], totals.upper.iloc[0]):
        assert total["use kWh"] == pytest.approx(used.sum(), abs=0.05)


def test_a_pair_that_cannot_be_confirmed_is_warned_of_and_can_be_stated(used):
    table = table_of(used, counted(used), every=28 * 24)
    with pytest.warns(UserWarning, match="may be the energy.*--ties 'use kWh=meter'"):
        assert recover(table, kinds=KINDS, method="linear").frame["use kWh"].sum() < 0.95 * used.sum()
    stated = recover(table, ties={"use*": "meter"}, method="linear")
    assert stated.frame["use kWh"].sum() == pytest.approx(used.sum())
    table.attrs["ties"] = {"use kWh": "meter", "dropped": "meter"}
    assert recover(table, method="linear").frame.equals(stated.frame)


def test_readings_taken_some_hours_off_bind_once_stated(used):
    table = table_of(used, counted(used) + np.random.default_rng(0).normal(0, 1, len(used)))
    with pytest.warns(UserWarning, match="may be the energy"):
        recover(table, kinds=KINDS, method="linear")
    filled = recover(table, ties={"use kWh": "meter"}, method="linear").frame["use kWh"]
    assert filled.sum() == pytest.approx(used.sum(), rel=0.02)


def test_a_stated_pair_that_disagrees_keeps_its_ratio_with_a_warning(used):
    table = table_of(used, counted(2 * used))
    table.attrs["units"] = {"meter": "kWh"}
    with pytest.warns(UserWarning, match="do not agree"):
        filled = recover(table, ties={"use kWh": "meter"}, method="linear").frame["use kWh"]
    assert filled.sum() == pytest.approx(used.sum())


@pytest.mark.parametrize(("scale", "unit"), [(3, "kWh"), (1, "m³")])
def test_another_meters_register_is_neither_tied_nor_suggested(home, used, scale, unit):
    table = table_of(used, counted(scale * home(days=29, seed=5)).reindex(used.index))
    table.attrs["units"] = {"meter": unit}
    filled = recover(table, kinds=KINDS, method="linear").frame["use kWh"]
    np.testing.assert_allclose(filled, table["use kWh"].interpolate())


def test_one_rise_that_matches_by_chance_does_not_outweigh_the_others(used):
    energy = pd.Series(0.0, used.index)
    energy.iloc[[10, 400, 600]] = 1
    register = counted(energy.where(energy.index < used.index[100], 0))
    table = table_of(energy, register + 5 * (used.index >= used.index[300]))
    assert not find_ties(as_columns(table, KINDS), {}, "start").found


@pytest.mark.parametrize(
    ("ties", "cause"),
    [
        ({"gas": "meter"}, "names 'gas'"),
        ({"meter": "meter"}, "both"),
        ({"*": "meter"}, "one channel"),
        ("meter", "maps"),
    ],
)
def test_bad_ties_are_refused(used, ties, cause):
    with pytest.raises(InputError, match=cause):
        recover(table_of(used, counted(used)), ties=ties)
