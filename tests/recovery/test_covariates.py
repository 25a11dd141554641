import numpy as np
import pandas as pd
import pytest

from npil_jax import InputError, recover
from npil_jax.recovery.preparing.covariates import align_covariates, load_covariates

INDEX = pd.date_range("2024-01-01", periods=70 * 24, freq="h", tz="Europe/Berlin")
COLD = (INDEX >= "2024-02-05") & (INDEX < "2024-02-12")
HOUR = pd.Timedelta("1h")


@pytest.fixture(scope="module")
def heated():
    """A heat pump's load, and the temperature with a cold spell."""
    rng = np.random.default_rng(0)
    weather = pd.Series(rng.normal(0, 25, len(INDEX)), INDEX).rolling(72, center=True, min_periods=1).mean()
    spell = pd.Series(COLD, INDEX).rolling(48, center=True, min_periods=1).mean()
    temperature = (6 + weather - 9 * spell).rename("temperature")
    return 0.1 * (18 - temperature) * rng.lognormal(0, 0.1, len(INDEX)), temperature


@pytest.mark.parametrize("step", ["10min", "1h", "1D"])
def test_the_temperature_at_any_step_restores_a_cold_spell(heated, step):
    load, temperature = heated
    weather = temperature.resample(step).mean().interpolate().tz_convert("UTC" if step != "1D" else INDEX.tz)
    result = recover(load.mask(COLD).rename("load").to_frame(), covariates=weather)
    assert list(result.frame) == ["load"] and set(result.errors["channel"]) == {"load"}
    assert result.frame["load"][COLD].sum() == pytest.approx(load[COLD].sum(), rel=0.15)
    assert np.mean([draw["load"][COLD].sum() for draw in result.sample(20)]) > 0.7 * load[COLD].sum()


def test_without_it_the_spell_is_missed(heated):
    load, _ = heated
    assert recover(load.mask(COLD)).frame[COLD].sum() < 0.6 * load[COLD].sum()


def test_finer_rows_are_averaged_and_coarser_ones_interpolated_but_not_across_a_hole():
    rows = INDEX[:48]
    fine = pd.Series(np.arange(48 * 4.0), pd.date_range(rows[0], periods=48 * 4, freq="15min"))
    np.testing.assert_allclose(
        align_covariates(*load_covariates(fine, "auto"), rows, HOUR).iloc[:, 0], fine.resample("h").mean()
    )
    coarse = pd.Series(np.arange(24.0), rows[::2]).drop(rows[20:40:2]).tz_localize(None)
    aligned = align_covariates(*load_covariates(coarse, "auto"), rows, HOUR).iloc[:, 0]
    np.testing.assert_allclose(aligned.iloc[1:19], np.arange(1, 19) / 2 - 0.25)
    assert aligned.isna().tolist() == [20 <= row < 40 for row in range(48)]


def test_covariates_that_cannot_help_are_refused_or_warned_of(heated):
    load, temperature = heated
    for table, options, cause in [
        (load, {"covariates": temperature.shift(freq="9000h")}, "no readings between"),
        (load, {"covariates": temperature.to_numpy()}, "takes a DataFrame"),
        (
            load,
            {"covariates": temperature.reset_index(drop=True)},
            "covariates cannot be used.*DatetimeIndex",
        ),
        (load, {"covariates": temperature, "method": "linear"}, "--method auto"),
        (load.tz_localize(None), {"covariates": temperature}, "have a zone"),
    ]:
        with pytest.raises(InputError, match=cause):
            recover(table, **options)
    with pytest.warns(UserWarning, match="'temperature' lack most of the rows"):
        recover(load.mask(COLD), covariates=temperature[:"2024-02-01"])
