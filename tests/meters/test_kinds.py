import numpy as np
import pandas as pd
import pytest

from npil_jax import read, recover
from npil_jax.meters.kinds import contradict_kind, judge_kind

READINGS = pd.Series(np.random.default_rng(0).random(200), pd.date_range("2024", periods=200, freq="15min"))


@pytest.mark.parametrize("name", ["Flow (m3/h)", "Gas m³/h", "Heat (GJ/h)", "therms/hr", "Tariff (€/m3)"])
def test_a_flow_or_a_price_is_not_summed(name):
    assert judge_kind(READINGS, name).kind == "level"


@pytest.mark.parametrize(
    "name", ["Gas (m3)", "Photovoltaic production", "Extension consumption", "Consommation Tempo"]
)
def test_an_amount_is_summed_though_its_name_holds_part_of_another_word(name):
    assert judge_kind(READINGS, name).kind == "energy"


@pytest.mark.parametrize(
    "name",
    [
        "pörssi snt/kWh",
        "Ár (Ft/kWh)",
        "cena zł/MWh",
        "Spot [HUF/kWh]",
        "₹/kWh",
        "単価 円/kWh",
        "Pret lei/kWh",
        "Kč/kWh",
    ],
)
def test_any_currency_for_each_kwh_is_a_price(name):
    assert judge_kind(READINGS, name).kind == "level"


@pytest.mark.parametrize("name", ["Bezug HT/kWh", "Total use/kWh", "Heat pump/kWh", "PV/kWh", "Home gas/kWh"])
def test_a_name_over_its_unit_is_no_price(name):
    assert judge_kind(READINGS, name).kind == "energy"


def test_a_currency_that_is_only_likely_leaves_a_doubt():
    assert judge_kind(READINGS, "Spot lei/kWh").rival == "energy"
    assert judge_kind(READINGS, "Spot snt/kWh").rival is None


def test_a_counter_may_dip_by_its_last_digit_but_a_coarse_load_is_no_counter():
    rng = np.random.default_rng(0)
    counter = (310 + 0.05 * READINGS.cumsum() + rng.normal(0, 0.05, 200)).round(1)
    assert (counter.diff() < 0).sum() > 0.3 * (counter.diff() > 0).sum()
    assert judge_kind(counter, "kWh").kind == "register"
    assert judge_kind((3 * READINGS).round(), "Wh").kind == "energy"


@pytest.fixture
def meter(tmp_path):
    """Return a reader of a file whose one column holds the given readings."""

    def meter(readings):
        readings.rename("Import (kWh)").round(3).to_csv(tmp_path / "meter.csv", index_label="time")
        return read(tmp_path / "meter.csv", tz="UTC")

    return meter


def test_a_kind_that_outlives_diff_or_cumsum_gives_way(meter):
    total = pytest.approx(READINGS.iloc[1:].sum(), abs=0.1)
    steps, sums = meter(5000 + READINGS.cumsum()).diff().iloc[1:], meter(READINGS).cumsum()
    for table, kind in ((steps, "energy"), (sums, "register")):
        with pytest.warns(UserWarning, match="is said to be .* but its numbers are not"):
            result = recover(table, method="linear")
        assert result.totals().frame.iloc[0, 0] == total
        assert result.frame.attrs["kinds"] == {"Import (kWh)": kind} != table.attrs["kinds"]


def test_a_contradicted_argument_is_obeyed_with_a_warning():
    with pytest.warns(UserWarning, match="taken as stated. If it is a running total"):
        result = recover(READINGS.cumsum(), kinds="energy", method="linear")
    assert result.totals().frame.item() == pytest.approx(READINGS.cumsum().sum())


@pytest.mark.parametrize(
    ("readings", "kind"),
    [
        (5000 + (READINGS - 0.5).cumsum(), "register"),
        ((5000 + READINGS.cumsum()).mask(READINGS < 0.3, 0), "register"),
        (READINGS.groupby(READINGS.index.date).cumsum(), "register"),
        (READINGS.iloc[:24].cumsum(), "energy"),
        (READINGS.groupby(READINGS.index.date).cumsum(), "level"),
    ],
    ids=["net meter", "false zeros", "daily counter", "a morning's sun", "a battery's charge"],
)
def test_what_a_real_meter_does_contradicts_no_kind(readings, kind):
    assert contradict_kind(readings, "meter", kind) is None


@pytest.mark.filterwarnings("ignore:.*are suspect")
def test_a_price_that_holds_or_leaps_is_not_suspect():
    price = pd.Series(np.random.default_rng(0).random(2000), pd.date_range("2024", periods=2000, freq="h"))
    price.iloc[100:160], price.iloc[500] = 0.5, 90_000
    assert set(recover(price.rename("load")).suspect["reason"]) == {"stuck", "spike"}
    assert recover(price.rename("Preis")).suspect.empty
