import numpy as np
import pandas as pd
import pytest
from scipy.ndimage import distance_transform_edt

from npil_jax import recover
from npil_jax.recovery.filling import record


def rmse(fill, truth, gappy):
    errors = ((fill - truth) / truth.std()).to_numpy()[gappy.isna().to_numpy()]
    return np.sqrt(np.nanmean(errors**2))


def root_mean_square(errors):
    """Unlike a standard deviation, this counts a bias."""
    return np.sqrt((errors**2).mean())


def share_inside(result, truth):
    inside = (result.lower <= truth) & (truth <= result.upper)
    return inside.to_numpy()[(result.estimated & truth.notna()).to_numpy()].mean()


def line(gappy):
    return gappy.interpolate(limit_direction="both")


@pytest.fixture(scope="module")
def real_fill(real_weeks, punch):
    gappy = punch(real_weeks, longest=120)
    return gappy, recover(gappy)


def test_real_gaps_come_back_better_than_by_interpolation(real_weeks, real_fill):
    gappy, result = real_fill
    assert rmse(result.frame, real_weeks, gappy) < 0.75 * rmse(line(gappy), real_weeks, gappy)
    assert 0.85 < share_inside(result, real_weeks) < 0.95
    filled, true = (table[result.estimated]["active_power"].mean() for table in (result.frame, real_weeks))
    assert filled == pytest.approx(true, rel=0.05)


def test_intervals_widen_away_from_the_readings(real_fill):
    gappy, result = real_fill
    distance = distance_transform_edt(gappy["voltage"].isna())[gappy["voltage"].isna()]
    width = (result.upper - result.lower)["voltage"][gappy["voltage"].isna()]
    assert width.groupby(np.digitize(distance, [2, 6, 20])).mean().is_monotonic_increasing


@pytest.mark.parametrize("density", [0.04, 0.12])
def test_very_sparse_readings(real_weeks, density):
    gappy = real_weeks.mask(np.random.default_rng(0).random(real_weeks.shape) > density)
    result = recover(gappy)
    assert rmse(result.frame, real_weeks, gappy) < 0.9 * rmse(line(gappy), real_weeks, gappy)
    assert 0.85 < share_inside(result, real_weeks) < 0.95


@pytest.mark.parametrize("method", ["auto", "linear"])
@pytest.mark.parametrize("coverage", [0.5, 0.95])
def test_intervals_hold_the_share_asked_for(make_home, punch, method, coverage):
    home = make_home(days=90)
    result = recover(punch(home), method=method, coverage=coverage)
    assert share_inside(result, home) == pytest.approx(coverage, abs=0.06 if coverage < 0.9 else 0.03)


def test_missing_days_and_ends_get_the_daily_habit(make_home):
    home = make_home(start="2024-01-01 13:30")
    gappy = home.copy()
    gappy.iloc[:20] = gappy.iloc[-40:] = gappy.loc["2024-01-06":"2024-01-07"] = np.nan
    # The heater, which nothing foretells, alone has a deviation of 150 W.
    assert root_mean_square((recover(gappy).frame - home)["power"][gappy["power"].isna()]) < 190


def test_weekends_are_filled_as_weekends(make_home):
    home = make_home(days=35)[["power"]]
    home["power"] += 2000 * ((home.index.day_of_week >= 5) & (home.index.hour // 4 == 2))
    gappy = home.copy()
    gappy.loc["2024-01-13"] = gappy.loc["2024-01-24"] = np.nan
    mornings = recover(gappy).frame["power"].at_time("10:00")
    assert mornings["2024-01-13"].item() > 1900
    assert mornings["2024-01-24"].item() < 700


@pytest.mark.parametrize(
    ("start", "day", "hours"), [("03-19", "2024-03-31", 23), ("10-15", "2024-10-27", 25)]
)
def test_habits_follow_the_local_clock(make_home, start, day, hours):
    gappy = make_home(start=f"2024-{start}", tz="Europe/Berlin")
    gappy.loc[day] = np.nan
    power = recover(gappy).frame.loc[day, "power"]
    assert len(power) == 2 * hours
    assert power.idxmax().strftime("%H:%M") in ("18:30", "19:00", "19:30")


def test_a_circuit_is_recovered_from_a_total_of_many(make_home):
    circuits = pd.DataFrame({seed: make_home(seed=seed)["power"] for seed in range(9)})
    circuits["total"] = circuits.sum(axis=1)
    gappy = circuits.copy()
    gappy.iloc[200:300, 4] = np.nan
    assert root_mean_square((recover(gappy).frame - circuits).iloc[200:300, 4]) < 80


def test_fifty_channels(make_home, punch):
    homes = pd.DataFrame({seed: make_home(days=5, cadence="1h", seed=seed)["power"] for seed in range(50)})
    gappy = punch(homes)
    assert rmse(recover(gappy).frame, homes, gappy) < 0.7 * rmse(line(gappy), homes, gappy)


def test_a_fleet_wider_than_one_group(make_home, punch, monkeypatch):
    monkeypatch.setattr(record, "MAX_CHANNELS", 5)
    homes = pd.DataFrame(
        {seed: 10**seed * make_home(days=5, cadence="1h", seed=seed)["power"] for seed in range(12)}
    )
    gappy = punch(homes)
    result = recover(gappy)
    assert (root_mean_square((result.frame - homes)[gappy.isna()]) < 0.6 * homes.std()).all()
    assert set(result.errors["channel"]) == set(homes)


def test_temperature_helps_a_heated_home_through_an_outage(make_home):
    home, rng = make_home(days=42)[["power"]], np.random.default_rng(3)
    temperature = np.interp(np.arange(len(home)), np.arange(43) * 48, rng.normal(5, 5, 43))
    home["power"] += 80 * (20 - temperature)
    gappy = home.copy()
    gappy.loc["2024-01-15":"2024-01-19"] = np.nan
    alone, helped = (recover(table).frame["power"] for table in (gappy, gappy.assign(outdoors=temperature)))
    assert root_mean_square(helped - home["power"]) < 0.75 * root_mean_square(alone - home["power"])


@pytest.mark.parametrize("lost", [0.3, 0.9])
def test_a_dishwasher_that_ran_once_keeps_its_power(lost):
    rng = np.random.default_rng(0)
    index = pd.date_range("2024", periods=7 * 1440, freq="min")
    truth = pd.Series(rng.integers(1, 3, len(index)).astype(float), index)
    truth.iloc[5000:5031] = 2270
    gappy = truth.mask(rng.random(len(index)) < lost)
    assert root_mean_square(recover(gappy).frame - truth) < 1.15 * root_mean_square(line(gappy) - truth)


def test_an_appliance_that_is_mostly_off(punch):
    rng = np.random.default_rng(0)
    on = np.repeat(rng.random(400) < 0.04, 10)
    kettle = pd.DataFrame(
        {"kettle": on * rng.normal(2000, 20, 4000)}, pd.date_range("2024", periods=4000, freq="min")
    )
    result = recover(punch(kettle, longest=4))
    idle = result.estimated["kettle"] & (kettle["kettle"].rolling(9, center=True).max() == 0)
    assert (result.lower["kettle"][idle] == 0).all()
    assert result.frame["kettle"][idle].median() < 20
    assert result.upper["kettle"][idle].median() < 100
    assert share_inside(result, kettle) > 0.87


def test_a_channel_that_is_off_for_weeks_stays_nearly_off(make_home):
    heater = make_home(days=120)["power"]
    heater["2024-02-01":"2024-03-15"] = 0
    gappy = heater.copy()
    gappy["2024-03-08":"2024-03-10"] = np.nan
    assert recover(gappy).frame["2024-03-08":"2024-03-10"].mean() < 0.1 * heater["2024-01":"2024-01"].mean()


def test_three_uses_on_one_weekday_make_a_fourth_likely():
    index = pd.date_range("2024-01-01", periods=28 * 48, freq="30min")
    dryer = pd.Series(800.0 * ((index.day_of_week == 2) & (index.hour // 3 == 4)), index)
    dryer["2024-01-17":"2024-01-17"] = np.nan
    assert 400 < recover(dryer).frame["2024-01-17 13:30"] <= 800


def test_one_wild_reading_does_not_spoil_the_rest(make_home, punch):
    home = make_home()
    gappy = punch(home)
    spoiled = gappy.copy()
    spoiled.iloc[np.flatnonzero(gappy["power"].notna())[100], 0] = 4.29e9
    assert rmse(recover(spoiled).frame, home, gappy) < 1.5 * rmse(recover(gappy).frame, home, gappy)
