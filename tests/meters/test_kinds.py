import numpy as np
import pandas as pd
import pytest

from npil_jax.meters.kinds import infer_kind

READINGS = pd.Series(np.random.default_rng(0).random(200), pd.date_range("2024", periods=200, freq="15min"))


@pytest.mark.parametrize("name", ["Flow (m3/h)", "Gas m³/h", "Heat (GJ/h)", "therms/hr", "Tariff (€/m3)"])
def test_a_flow_or_a_price_is_not_summed(name):
    assert infer_kind(READINGS, name) == "level"


@pytest.mark.parametrize(
    "name", ["Gas (m3)", "Photovoltaic production", "Extension consumption", "Consommation Tempo"]
)
def test_an_amount_is_summed_though_its_name_holds_part_of_another_word(name):
    assert infer_kind(READINGS, name) == "energy"
