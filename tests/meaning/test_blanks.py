import numpy as np
import pandas as pd
import pytest

from npil_jax import InputError, read, recover
from npil_jax.meters.blanks import guess_blanks, zero_blanks


def zeroed(table, **kinds):
    table = pd.DataFrame(table)
    return zero_blanks(table, guess_blanks(table, kinds))[0]


@pytest.mark.parametrize(
    "sky",
    [
        {},
        {"cadence": "1h", "start": "2024-12-05"},
        {"cadence": "1min", "days": 3},
        {"cadence": "5min", "days": 1},
        {"cadence": "30min", "days": 365, "latitude": 60},
        {"latitude": -34, "noon": 2.0},
        {"cadence": "1h", "noon": 20.5, "start": "2024-03-01"},
    ],
    ids=str,
)
def test_solar_nights_are_zero_in_any_season_and_zone(solar, sky):
    truth = solar(**sky)
    result = zeroed(truth.where(truth > 0))["roof"]
    assert result.dropna().equals(truth[result.notna()])
    assert result.isna().mean() < 0.002


@pytest.mark.parametrize(
    ("first", "last"),
    [("06-08 10:00", "06-08 14:00"), ("06-08 00:00", "06-08 11:00"), ("06-08 15:00", "06-12 09:00")],
)
def test_an_outage_of_the_array_by_day_stays_a_gap(solar, first, last):
    truth = solar()
    lost = (truth.index >= f"2024-{first}") & (truth.index <= f"2024-{last}")
    result = zeroed(truth.where((truth > 0) & ~lost))["roof"]
    assert result[lost & (truth > 0.05)].isna().all()
    daylight = truth.index[lost & (truth > 0.05)]
    outage = (truth.index >= daylight[0]) & (truth.index <= daylight[-1])
    assert result[outage].isna().all()
    assert (result[truth.index.hour.isin([23, 0, 1, 2]) & ~outage] == 0).all()


def test_an_outage_of_days_is_one_gap_whose_nights_are_filled_with_nothing(solar):
    truth = solar(cadence="1h", days=40)
    lost = (truth.index >= "2024-06-08 15:00") & (truth.index <= "2024-06-12 09:00")
    gappy = truth.where((truth > 0) & ~lost)
    with pytest.warns(UserWarning, match="fade out"):
        whole, short = recover(gappy), recover(gappy, max_gap="1D", method="linear")
    assert whole.gaps["length"].tolist() == [lost.sum() * pd.Timedelta("1h")]
    assert short.frame[lost].isna().all()
    assert (whole.frame[lost & truth.index.hour.isin([23, 0, 1, 2])] == 0).all()


def test_a_day_that_ends_in_full_sun_has_an_outage_and_no_dusk(solar):
    truth = solar(cadence="5min", days=1).rename("PV")
    result = zeroed(truth.where((truth > 0) & (truth.index < "2024-06-01 13:15")))["PV"]
    assert result["2024-06-01 13:15":"2024-06-01 21:00"].isna().all()
    assert result[:"2024-06-01 13:10"].equals(truth[:"2024-06-01 13:10"])


def test_a_stated_meaning_is_applied_to_one_day_without_evidence(home, solar):
    load, sun = home(days=1), solar(cadence="1h", days=1, start="2024-03-11")
    cheap = load.index.hour < 7
    truth = pd.DataFrame(
        {"night": load * cheap, "day": load * ~cheap, "roof": sun, "total": load, "dryer": 0.0, "rain": 0.0}
    )
    table = truth.where(truth > 0)
    table.iloc[12] = np.nan
    meanings = {"night": "idle", "day": "idle", "roof": "night", "dryer": "off", "rain": "zero"}
    result, counts = zero_blanks(table, meanings)
    assert result.drop(load.index[12]).equals(truth.drop(load.index[12]))
    assert result.iloc[12].dropna().to_dict() == {"rain": 0}
    assert counts == {"night": 16, "day": 7, "roof": (sun == 0).sum(), "dryer": 23, "rain": 24}


def test_another_meters_tariffs_do_not_hide_an_outage(home):
    cheap = TARIFFS["night"](home().index)
    table = pd.DataFrame(
        {f"{seed} {rate}": home(seed=seed).where(cheap == rate) for seed in (0, 1) for rate in (True, False)}
    )
    table.iloc[200:230, :2] = np.nan
    assert zeroed(table).iloc[200:230, :2].isna().any(axis=1).all()


def test_a_shaded_array_is_known_by_its_name(solar):
    sun = solar()
    truth = sun.where(~sun.index.hour.isin([11, 12, 13]), 0.1 * sun).rename("PV_1")
    assert zeroed(truth.where(truth > 0))["PV_1"].equals(truth)


def test_an_array_that_is_installed_later_has_no_nights_before(solar):
    truth = solar()
    result = zeroed(truth.where((truth > 0) & (truth.index > "2024-06-10")))["roof"]
    assert result[:"2024-06-09"].isna().all() and result["2024-06-11":].notna().all()


def test_an_array_that_logs_its_zeros_keeps_its_gaps(solar):
    gappy = solar().mask(np.random.default_rng(0).random(20 * 96) < 0.2)
    assert zeroed(gappy)["roof"].equals(gappy)


TARIFFS = {
    "night": lambda index: (index.hour >= 23) | (index.hour < 7),
    "night and weekend": lambda index: (index.hour >= 21) | (index.hour < 7) | (index.day_of_week > 4),
    "three rates": lambda index: np.digitize(index.hour, [8, 10, 14, 18, 22]) % 3,
    "by the day": lambda index: np.random.default_rng(0).integers(3, size=367)[index.day_of_year],
}


@pytest.mark.parametrize("cadence", ["15min", "1h"])
@pytest.mark.parametrize("tariff", TARIFFS)
def test_an_idle_tariff_is_zero_but_an_outage_of_all_is_not(home, tariff, cadence):
    load = home(cadence, tz="Europe/Amsterdam")
    load.iloc[200:230] = np.nan
    rate = np.asarray(TARIFFS[tariff](load.index), int)
    result = zeroed({f"T{each}": load.where(rate == each) for each in set(rate)})
    assert result.sum(axis=1, skipna=False).equals(load)
    assert result.iloc[200:230].isna().all().all()


@pytest.mark.parametrize(("cadence", "rows", "uses"), [("1h", 2, 4), ("1h", 1, 20), ("1min", 45, 6)])
@pytest.mark.parametrize(("name", "factor"), [("total kW", 1), ("total W", 1000)])
def test_a_device_that_logs_while_on_is_off_unless_the_logger_is_down(
    home, appliance, cadence, rows, uses, name, factor
):
    load = home(cadence, days=14)
    dryer = appliance(load.index, 2.4, rows, uses)
    table = pd.DataFrame({name: factor * (load + dryer), "dryer kW": dryer.where(dryer > 0)})
    table.iloc[100:110] = np.nan
    assert zeroed(table)["dryer kW"].equals(dryer.where(table[name].notna()))


def test_a_small_device_follows_a_large_one_and_a_charger_needs_no_total(home, appliance):
    load = home(days=14)
    dryer, lamp = appliance(load.index, 2.4, 2, 6), appliance(load.index, 0.01, 4, 9, seed=2)
    table = pd.DataFrame({"total": load + dryer + lamp, "dryer": dryer, "lamp": lamp})
    assert zeroed(table.where(table > 0)).equals(table)
    charger = appliance(load.index, 7.2, 4, 6, wobble=0.01).rename("charger (kW)")
    assert zeroed(charger.where(charger > 0)).iloc[:, 0].equals(charger)


LOSSES = {
    "evenings": lambda index, rng: (index.hour >= 18) & (index.hour < 22),
    "nights": lambda index, rng: (index.hour >= 22) | (index.hour < 6),
    "all but the evenings": lambda index, rng: (index.hour < 18) | (index.hour > 21),
    "all but working hours": lambda index, rng: (index.hour < 8) | (index.hour > 17),
    "nine in ten": lambda index, rng: rng.random(len(index)) < 0.9,
    "bursts": lambda index, rng: (rng.random(len(index)) < 0.8)[np.arange(len(index)) // 5],
    "whole days": lambda index, rng: (rng.random(367) < 0.7)[index.day_of_year],
    "a slow sensor": lambda index, rng: np.arange(len(index)) % 4 > 0,
    "the first half": lambda index, rng: np.arange(len(index)) < len(index) // 2,
}


@pytest.mark.parametrize("cadence", ["5min", "1h"])
@pytest.mark.parametrize("loss", LOSSES)
def test_what_a_home_loses_stays_a_gap(home, loss, cadence):
    load = home(cadence)
    gappy = load.mask(LOSSES[loss](load.index, np.random.default_rng(3))).to_frame("home kW")
    for table in (gappy, gappy.assign(street=load + home(cadence, seed=1), twin=home(cadence, seed=2))):
        assert zeroed(table).equals(table)


@pytest.mark.parametrize(("cadence", "rows"), [("1min", 1), ("1min", 10), ("1h", 1), ("4h", 1), ("1h", 336)])
def test_sensors_that_are_polled_in_turn_or_replaced_are_no_tariffs(home, cadence, rows):
    turn = np.arange(len(home(cadence))) // rows % 2 == 0
    table = pd.DataFrame({"a": home(cadence).where(turn), "b": home(cadence, seed=1).mask(turn)})
    assert zeroed(table).equals(table)


@pytest.mark.filterwarnings("ignore:.*looks like a running total")
def test_registers_and_voltages_are_never_zeroed(home):
    load = home()
    night = TARIFFS["night"](load.index)
    for name, series, kind in (("count", load.cumsum(), "register"), ("voltage", 230 + load, "level")):
        table = pd.DataFrame({f"{name} 1": series.where(night), f"{name} 2": series.mask(night)})
        assert zeroed(table, **dict.fromkeys(table, kind)).equals(table)
        assert recover(table, method="linear").estimated.equals(table.isna())


def test_read_and_recover_agree_and_both_can_be_told_not_to(solar, tmp_path):
    truth = solar(days=6).astype("float32")
    blank = truth.where(truth > 0)
    before = blank.copy()
    blank.to_csv(tmp_path / "roof.csv", index_label="time")
    with pytest.warns(UserWarning, match="'roof' fade out.*--blanks gaps"):
        result = recover(blank, method="linear")
    assert result.frame.equals(truth) and not result.estimated.any() and blank.equals(before)
    np.testing.assert_allclose(read(tmp_path / "roof.csv", kinds="level")["roof"], truth, rtol=1e-6)
    for result in (
        recover(blank.to_frame(), method="linear", blanks="gaps"),
        recover(read(tmp_path / "roof.csv", kinds="level", blanks="gaps"), method="linear"),
    ):
        assert result.estimated["roof"].tolist() == blank.isna().tolist()
    with pytest.raises(InputError, match="blanks is one of"):
        recover(blank, blanks="zero")


@pytest.mark.parametrize(("lost", "hours"), [(0.9, 1), (0.7, 1), (0.9, 4), (0.7, 24)])
def test_the_meters_of_a_sparse_fleet_are_not_each_others_tariffs(lost, hours):
    rng = np.random.default_rng(0)
    fleet = pd.DataFrame(rng.gamma(2, size=(28 * 24, 30)), pd.date_range("2024", periods=28 * 24, freq="h"))
    sparse = fleet.mask(np.repeat(rng.random((len(fleet) // hours, 30)) < lost, hours, axis=0))
    assert zeroed(sparse).equals(sparse)


@pytest.mark.filterwarnings("ignore:.*fade out", "ignore:The estimates add")
def test_the_nights_of_an_outage_of_months_stay_dark(solar):
    truth = solar(cadence="1h", days=200, latitude=10)
    gappy = truth.where((truth > 0) & ((truth.index < "2024-08") | (truth.index > "2024-12-17 15:00")))
    filled = recover(gappy).frame
    assert (filled[filled.index.hour.isin([21, 22, 23, 0, 1, 2, 3])] == 0).all()
    assert filled.sum() == pytest.approx(truth.sum(), rel=0.2)
