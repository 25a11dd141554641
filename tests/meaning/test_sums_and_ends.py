import numpy as np
import pandas as pd
import pytest

from npil_jax import InputError, recover
from npil_jax.meters.channels import as_columns
from npil_jax.meters.relations import find_ties

GAP = slice(300, 348)


@pytest.fixture
def used(home):
    """Hourly kWh, with two days of unusually high use."""
    energy = home()
    energy.iloc[GAP] *= 2
    return energy


def filled(energy, register, kinds=(("total", "register"),), **options):
    table = pd.DataFrame({"used": energy, "total": register})
    table.iloc[GAP] = np.nan
    return recover(table, method="linear", kinds=dict(kinds), **options)


@pytest.mark.parametrize("factor", [1, 1000, 0.001, 4, 10.55])
@pytest.mark.parametrize("lag", [0, 1])
def test_energy_matches_its_register_in_any_unit_and_with_either_stamp(used, factor, lag):
    register = 1000 + used.cumsum().shift(lag, fill_value=0)
    result = filled(factor * used, register)
    energy, total = result.frame["used"], result.frame["total"]
    assert energy.sum() == pytest.approx(factor * used.sum())
    np.testing.assert_allclose(factor * total.diff().iloc[1:], energy.shift(lag).iloc[1:], rtol=1e-6)
    assert ((result.lower <= result.frame) & (result.frame <= result.upper)).all().all()


def test_neither_needs_a_kind_and_gaps_need_not_coincide(used):
    energy, register = used.copy(), 1000 + used.cumsum()
    energy.iloc[[20, 21, 290, 500]] = register.iloc[[100, 101, 102, 350]] = np.nan
    result = filled(energy, register, kinds=())
    for rows in (slice(0, 300), slice(360, None)):
        np.testing.assert_allclose(result.frame["used"].iloc[rows], used.iloc[rows])
        np.testing.assert_allclose(result.frame["total"].iloc[rows], 1000 + used.cumsum().iloc[rows])
    assert result.frame["used"].sum() == pytest.approx(used.sum())
    assert result.upper["used"].iloc[500] - result.lower["used"].iloc[500] < 1e-6


def test_a_coarse_register_binds_only_to_within_its_step(used):
    energy = used.copy()
    energy.iloc[[50, 90, 130]] = np.nan
    result = filled(energy, np.floor(1000 + used.cumsum())).frame["used"]
    assert result.iloc[GAP].sum() == pytest.approx(used.iloc[GAP].sum(), abs=2)
    np.testing.assert_allclose(result.iloc[[50, 90, 130]], energy.interpolate().iloc[[50, 90, 130]], atol=0.1)


@pytest.mark.parametrize("change", ["a neighbour's", "replaced", "reset", "restarts daily"])
@pytest.mark.filterwarnings("ignore:.*replaced")
def test_a_rise_that_is_not_the_gaps_energy_is_not_used(home, used, change):
    total, later = 1000 + used.cumsum(), np.arange(len(used)) > 320
    register = {
        "a neighbour's": home(seed=1).cumsum(),
        "replaced": total + 50_000 * later,
        "reset": total - total.iloc[320] * later,
        "restarts daily": used.groupby(used.index.date).cumsum(),
    }[change]
    result = filled(used, register).frame["used"]
    np.testing.assert_allclose(result.iloc[GAP], np.linspace(*used.iloc[[299, 348]], 50)[1:-1], rtol=1e-6)


@pytest.mark.parametrize("in_blocks", [False, True])
def test_each_meter_of_a_fleet_finds_its_own_register(home, in_blocks):
    energy = pd.DataFrame({f"{seed:02} used": home(days=7, seed=seed) for seed in range(30)})
    table = energy.join(energy.cumsum().rename(columns=lambda name: name.replace("used", "total")))
    table = table if in_blocks else table.sort_index(axis=1)
    table.iloc[50] = np.nan
    ties = find_ties(
        as_columns(table, {name: "register" for name in table if "total" in name}), {}, "start"
    ).found
    assert [table.columns[tie.register][:2] for tie in ties] == [f"{seed:02}" for seed in range(30)]


@pytest.mark.parametrize("rows", [slice(0, 200), slice(-30, None)])
def test_a_long_stretch_at_an_end_is_filled_with_a_warning_or_left(home, rows, recwarn):
    table = pd.DataFrame({"import": home(), "export": home(seed=1)})
    table.iloc[rows, 1] = table.iloc[400:440] = np.nan
    with pytest.warns(UserWarning, match="'export' has no readings in.*--ends leave"):
        assert recover(table, method="linear").frame.notna().all().all()
    left = recover(table, method="linear", ends="leave")
    recover(table, method="linear", max_gap="6h")
    assert not recwarn
    for part in (left.frame, left.lower, left.upper):
        assert part.isna().sum().tolist() == [0, len(table.iloc[rows])]
    assert left.estimated.sum().tolist() == [40, 40] and left.gaps["filled"].sum() == 2


@pytest.mark.parametrize("options", [{}, {"repair": True}, {"repair": True, "max_gap": "6h"}])
@pytest.mark.filterwarnings("ignore:.*are suspect", "ignore:A catch-up is not repaired")
def test_blanks_before_a_catch_up_count_once_whether_it_is_shared_or_not(home, options):
    truth = home()
    load = truth.copy()
    load.iloc[300:319], load.iloc[319] = 0, truth.iloc[300:320].sum()
    load.iloc[305:309] = np.nan
    assert recover(load, kinds="energy", method="linear", **options).frame.sum() == pytest.approx(truth.sum())


@pytest.mark.filterwarnings("error")
def test_a_short_stretch_at_an_end_is_no_cause_for_a_warning(home):
    load = home()
    load.iloc[:5] = np.nan
    assert recover(load, method="linear").frame.notna().all()


@pytest.mark.parametrize("options", [{"ends": "drop"}, {"repair": "yes"}, {"duplicates": "max"}])
def test_a_bad_option_is_named(home, options):
    with pytest.raises(InputError, match=next(iter(options))):
        recover(home(), **options)


@pytest.mark.parametrize("lag", [0, 1])
@pytest.mark.parametrize(("factor", "step"), [(1, 1e-3), (1000, 1e-3), (1, 1)])
def test_a_register_that_is_read_daily_follows_complete_energy(used, lag, factor, step):
    register = ((1000 + used.cumsum().shift(lag, fill_value=0)) / step).round() * step
    table = pd.DataFrame({"used": factor * used, "total": register.where(used.index.hour == 9)})
    result = recover(table, method="linear", kinds={"total": "register"})
    lower, upper = result.lower["total"], result.upper["total"]
    # Whole kWh hide which stamp the energy has, so the fill may be one row's energy off.
    error = 1e-6 if step < 1 else step + used.max()
    np.testing.assert_allclose(result.frame["total"], register, atol=error, rtol=0)
    assert register.between(lower - 1e-9, upper + 1e-9).mean() > 0.9
    assert (upper - lower).mean() < 3 * step


def test_a_daily_reading_settles_a_gap_in_the_energy(used):
    result = filled(used, (1000 + used.cumsum()).where(used.index.hour == 9))
    assert result.frame["used"].sum() == pytest.approx(used.sum())
    assert (result.upper - result.lower)["total"].iloc[GAP].min() > 1


@pytest.mark.parametrize("is_regular", [True, False])
def test_a_neighbours_register_is_not_tied_for_being_seldom_read(home, is_regular):
    for seed in range(1, 30):
        energy = home()
        read = (
            energy.index.hour == 9 if is_regular else np.random.default_rng(seed).random(len(energy)) < 0.05
        )
        table = pd.DataFrame({"used": energy, "total": home(seed=seed).cumsum().where(read)})
        assert not find_ties(as_columns(table, {"total": "register"}), {}, "start").found


@pytest.mark.filterwarnings("error", "ignore:.*no readings in(?!.*estimates add)")
@pytest.mark.parametrize("kind", ["energy", "register"])
def test_a_fill_that_adds_more_than_half_of_what_was_measured_is_warned_of(home, kind):
    steady = 1 + 0.01 * home()
    readings = steady.cumsum() if kind == "register" else steady
    recover(readings.where(readings.index < "2024-03-31"), kinds=kind, method="linear")
    gappy = readings.where(readings.index < "2024-03-25")
    with pytest.warns(UserWarning, match="add 100% to what was measured in 'load'.*--max-gap.*--start"):
        recover(gappy, kinds=kind, method="linear")
    recover(gappy, kinds=kind, method="linear", max_gap="1D")


@pytest.mark.filterwarnings("error")
def test_what_a_register_measured_across_a_long_gap_is_not_added(used):
    table = pd.DataFrame({"used": used, "total": used.cumsum()})
    table.iloc[100:600] = np.nan
    recover(table, kinds={"total": "register"}, method="linear")
