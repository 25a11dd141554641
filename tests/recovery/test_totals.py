"""`Recovery.totals`, and the amounts that lead the summary. pandas' own grouping is the oracle."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import npil_jax
from npil_jax.recovery.totalling.ranges import Outcomes, student_reach


def recover(frame, **options):
    return npil_jax.recover(frame, method="linear", **options)


def row(result, name):
    return next(line for line in result.summary().splitlines() if line.startswith(name)).split()


@pytest.mark.parametrize("start", ["2024-03-20 07:00", "2024-10-20"])
@pytest.mark.parametrize(
    ("period", "rule"),
    [
        ("1h", "1h"),
        ("1D", "1D"),
        (pd.Timedelta(days=3), "3D"),
        ("1W", "W-MON"),
        ("1M", "MS"),
        ("ME", "MS"),
        ("1Y", "YS"),
    ],
)
def test_totals_are_sums_and_means_by_the_local_clock(make_home, start, period, rule):
    frame = make_home(days=20, start=start, tz="Europe/Berlin")
    totals = recover(frame, kinds={"power": "energy"}).totals(period)
    if rule == "3D":
        frame, totals_index = frame.tz_localize(None), totals.frame.index.tz_localize(None)
    else:
        totals_index = totals.frame.index
    expected = frame.resample(rule, closed="left", label="left").agg({"power": "sum", "voltage": "mean"})
    assert list(totals_index) == list(expected.index)
    np.testing.assert_allclose(totals.frame, expected)
    assert totals.lower.equals(totals.frame) and totals.upper.equals(totals.frame)
    assert not totals.estimated.any().any()


def test_periods_shorter_than_a_day_keep_to_the_clock_when_it_changes(make_home):
    series = make_home(days=4, start="2024-10-25 03:00", tz="Europe/Berlin")["power"] * 0 + 1
    totals = recover(series, kinds="energy").totals("6h")
    assert set(totals.frame.index.hour) == {0, 6, 12, 18} and totals.frame["2024-10-27 00:00"] == 14
    assert totals.spanned.iloc[0] == 0.5 and (totals.spanned.iloc[1:-1] == 1).all()


def test_ranges_hold_the_true_totals_and_are_narrower_than_summed_bounds(make_home, punch):
    inside, widths = [], np.zeros(2)
    for seed in range(5):
        truth = make_home(days=28, seed=seed)[["power"]]
        result = recover(punch(truth, seed, longest=20), kinds="energy")
        totals, real = result.totals("1D"), truth.resample("1D").sum()
        np.testing.assert_allclose(totals.estimated, result.estimated.resample("1D").mean())
        assert ((totals.lower <= totals.frame) & (totals.frame <= totals.upper)).all().all()
        inside += list(
            ((totals.lower <= real) & (real <= totals.upper))[totals.estimated > 0].dropna()["power"]
        )
        widths += [(each.upper - each.lower).to_numpy().sum() for each in (totals, result)]
    assert 0.84 < np.mean(inside) < 0.99 and widths[0] < 0.7 * widths[1]


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize(
    "habit", ["counts", "rolls over", "restarts daily", "is reset", "shows a false zero"]
)
def test_a_registers_total_is_its_rise(make_home, habit):
    used = make_home()["power"] / 2000
    register = 9900 + used.cumsum()
    if habit == "rolls over":
        register %= 10_000
    elif habit == "restarts daily":
        register = used.groupby(used.index.date).cumsum()
    elif habit == "is reset":
        register = 500 + used.cumsum()
        register.iloc[400:] -= register.iloc[399]
    elif habit == "shows a false zero":
        register.iloc[[96, 400]] = 0
    register.iloc[110:120] = np.nan
    totals = recover(register, kinds="register").totals("1D")
    expected = used.shift(-1).resample("1D").sum()
    np.testing.assert_allclose(totals.frame, expected, atol=0.1 if "false" in habit else 1e-6)
    # The gap lies inside a day, whose rise is known all the same.
    assert totals.lower.equals(totals.upper) and totals.estimated.iloc[2] == 10 / 48


def test_a_total_that_lacks_readings_is_not_given(make_home):
    series = make_home(days=5)["power"]
    series.iloc[60:80] = series.iloc[150] = np.nan
    totals = recover(series, kinds="energy", max_gap="1h").totals("1D")
    for table in (totals.frame, totals.lower, totals.upper):
        assert table.isna().tolist() == [False, True, False, False, False]


def test_a_register_that_was_read_once_has_no_known_rise(make_home):
    series = make_home(days=2)["power"]
    with pytest.warns(UserWarning, match="no readings in"):
        assert recover(series.where(np.arange(96) == 5), kinds="register").totals().frame.isna().all()


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("seed", range(4))
def test_a_month_guessed_from_one_day_has_a_wide_range(seed):
    series = pd.Series(np.nan, pd.date_range("2024-01-01", periods=30 * 48, freq="30min"))
    series.iloc[:48] = np.append(np.random.default_rng(seed).normal(0.5, 0.08, 47), 0.1)
    totals = recover(series, kinds="energy").totals()
    assert (totals.upper - totals.lower).item() > 0.3 * totals.frame.item()


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("readings", [1, 10, 47])
def test_under_a_day_of_readings_gives_no_range_for_a_week(make_home, readings):
    frame = make_home(days=7)[["power", "voltage"]]
    frame.iloc[readings:, 0] = frame.iloc[100:104, 1] = np.nan
    result = recover(frame, kinds={"power": "energy"})
    totals = result.totals("30min")
    for bound in (totals.lower, totals.upper):
        assert bound["power"].isna().equals(frame["power"].isna()) and bound["voltage"].notna().all()
    assert "unknown" in row(result, "power") and "unknown" not in row(result, "voltage")
    assert "only a guess" in result.summary()


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_a_seldom_read_register_keeps_its_known_rise(make_home):
    register = make_home(days=4)["power"].cumsum()
    totals = recover(register.where(np.isin(np.arange(192), [0, 70, 191])), kinds="register").totals()
    assert totals.lower.item() == totals.upper.item() == pytest.approx(register.iloc[-1] - register.iloc[0])


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_under_a_week_of_readings_gives_a_month_the_summed_bounds(make_home):
    series = make_home(days=28)["power"]
    result = recover(series.where(np.arange(len(series)) < 96), kinds="energy")
    totals = result.totals()
    assert totals.lower.item() <= result.lower.sum() + 1 and totals.upper.item() >= result.upper.sum() - 1


def test_a_range_reaches_draws_that_disagree_with_the_estimate(make_home):
    """The line across the gap has an appliance running for a day, which no day of the record shows."""
    series = make_home()["power"] * 0
    series.iloc[[20, 199, 248]] = 2000
    series.iloc[200:248] = np.nan
    result = recover(series, kinds="energy")
    result._source.trusts_estimate = True
    totals, drawn = result.totals(), [draw.sum() for draw in result.sample(20)]
    assert totals.lower.item() <= np.median(drawn) < 0.5 * totals.frame.item() <= totals.upper.item()


def test_no_range_goes_below_what_was_measured(make_home, punch):
    home = make_home()["power"]
    rare = punch((home > 1900).mul(home).to_frame())
    totals = npil_jax.recover(rare, kinds="energy").totals("6h")
    assert (totals.lower >= rare.resample("6h").sum() - 1e-9).all().all()
    assert (totals.upper > totals.lower).any().any()


def test_the_sources_own_estimates_have_a_range_too(make_home):
    frame = make_home()[["power"]].assign(power_estimated=lambda table: table.index.day == 5)
    totals = recover(frame, kinds="energy").totals("1D")
    assert (totals.upper > totals.lower)["power"].tolist() == (totals.estimated["power"] == 1).tolist()
    assert totals.estimated["power"].sum() == 1


@pytest.mark.parametrize("period", ["daily", "0D", 5, "1m", "10min", "45min", "-1D"])
def test_bad_periods_are_refused(make_home, period):
    with pytest.raises(npil_jax.InputError, match="period"):
        recover(make_home(days=2)).totals(period)


def test_energy_without_a_kind_is_not_averaged_in_silence(make_home):
    with pytest.warns(UserWarning, match="kinds='energy'"):
        recover(make_home(days=2)["power"].rename("import_kwh")).totals()


@pytest.mark.parametrize("count", [6, 100])
def test_a_range_holds_one_more_draw_however_few_it_rests_on(count):
    drawn = np.random.default_rng(0).normal(50, 1, (count + 1, 4000))
    zeros = np.zeros((2, 4000))
    lower, upper = Outcomes(np.full(4000, 50.0), drawn[1:] - 50, *zeros, zeros).range(0.9)
    assert np.mean((lower <= drawn[0]) & (drawn[0] <= upper)) == pytest.approx(0.9, abs=0.02)


def test_the_summary_leads_with_amounts_in_kwh_where_the_unit_is_known():
    index = pd.date_range("2024-01-01", periods=240, freq="30min")
    frame = pd.DataFrame({"oven (W)": 2000.0, "pump": 3.0, "plain": 7.0, "total": np.arange(240.0)}, index)
    frame.iloc[100:120] = frame.iloc[-4:, 3] = np.nan
    frame.attrs["units"] = {"pump": "kW", "total": "kWh"}
    result = recover(frame, kinds={"total": "register"})
    assert result.summary().startswith("channel")
    assert row(result, "oven")[2:5] == ["kWh", "220", "20"]
    assert row(result, "pump")[1:4] == ["kWh", "330", "30"]
    assert row(result, "plain")[1:4] == ["mean", "7", "7"]
    assert row(result, "total")[1:4] == ["kWh", "235", "4"]


def test_a_few_estimates_are_not_called_none(make_home):
    series = make_home(days=60)["power"]
    series.iloc[100] = np.nan
    assert "Estimated 1 of 2,880 readings (<0.1%)" in recover(series).summary()


@pytest.mark.parametrize(("kind", "measured"), [("level", "23.5"), ("energy", "1,128")])
def test_a_rate_is_summed_to_its_amount(kind, measured):
    rate = pd.Series(24.0, pd.date_range("2024", periods=48, freq="30min"), name="use (kWh/day)")
    rate.iloc[10] = np.nan
    assert row(recover(rate, kinds=kind), "use")[2:4] == ["kWh", measured]


@pytest.mark.parametrize(
    ("name", "attrs", "kinds", "is_warned"),
    [
        ("value", {}, None, True),
        ("value", {"kinds": {"value": "level"}}, None, True),
        ("value", {}, "level", False),
        ("value", {"units": {"value": "ppm"}}, None, False),
        ("power", {}, None, False),
    ],
)
def test_a_mean_that_is_only_the_default_comes_with_a_warning(
    make_home, recwarn, name, attrs, kinds, is_warned
):
    table = make_home(days=2)["power"].to_frame(name)
    table.attrs = attrs
    assert recover(table, kinds=kinds).totals().frame[name].item() == pytest.approx(table[name].mean())
    assert ["totals are means" in str(each.message) for each in recwarn] == [True] * is_warned


@pytest.mark.parametrize("freedom", [1, 4, 17, 99])
@pytest.mark.parametrize("coverage", [0.5, 0.9, 0.999])
def test_students_quantiles_are_scipys(freedom, coverage):
    expected = stats.t.interval(coverage, freedom)[1]
    assert student_reach(freedom, coverage) == pytest.approx(expected, rel=1e-5)
