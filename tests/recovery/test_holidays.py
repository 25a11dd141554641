from datetime import date

import holidays
import jax
import numpy as np
import pandas as pd
import pytest

from npil_jax import InputError, imputer, recover
from npil_jax.core.compiling import jit_in_haste
from npil_jax.meters.holidays import holiday_dates, on_holidays

INDEX = pd.date_range("2024-08-26", "2024-11-10 23:00", freq="h", tz="Europe/Berlin")
UNITY_DAY = INDEX.normalize() == "2024-10-03"


@pytest.fixture(scope="module")
def office():
    is_open = (INDEX.day_of_week < 5) & INDEX.hour.isin(range(8, 18)) & ~UNITY_DAY
    return pd.Series((10 + 25 * is_open) * np.random.default_rng(0).lognormal(0, 0.05, len(INDEX)), INDEX)


def test_a_lost_holiday_is_filled_and_drawn_like_a_sunday(office):
    gappy, truth = office.mask(UNITY_DAY), office[UNITY_DAY].sum()
    assert recover(gappy, kinds="energy").frame[UNITY_DAY].sum() > 1.7 * truth
    result = recover(gappy, kinds="energy", holidays="DE")
    assert result.frame[UNITY_DAY].sum() == pytest.approx(truth, rel=0.1)
    assert np.median([draw[UNITY_DAY].max() for draw in result.sample(9)]) < 15
    totals = result.totals("1D")
    assert totals.lower["2024-10-03"] < truth < totals.upper["2024-10-03"] < 1.5 * truth


def test_a_holiday_is_a_sunday_under_jit_too(office):
    values, mask = office.to_numpy(np.float32)[:504, None], np.ones((504, 1), bool)
    mask[240:264] = False
    plain = imputer.Calendar.regular(504, 24)
    marked = imputer.Calendar(slot=plain.slot, day=plain.day, slots=24, holiday=plain.day == 10)
    model = imputer.fit(jax.random.key(0), values, mask, marked)
    estimate = imputer.predict(model, values, mask, marked).estimate
    np.testing.assert_allclose(
        jit_in_haste(imputer.predict, level=0)(model, values, mask, marked).estimate, estimate, rtol=1e-3
    )
    assert estimate[252] < 0.5 * imputer.predict(model, values, mask, plain).estimate[252]
    with pytest.raises(InputError, match="holiday"):
        imputer.predict(
            model, values, mask, imputer.Calendar(slot=plain.slot, day=plain.day, slots=24, holiday=[10])
        )


def test_codes_files_and_lists_name_the_same_local_days(tmp_path):
    (path := tmp_path / "days.csv").write_text("date,name\n# Bavaria\n2024-10-03,Unity\n\n2024-11-01\n")
    expected = UNITY_DAY | (INDEX.normalize() == "2024-11-01")
    listed = [date(2024, 10, 3), "2024-11-01"]
    for given in (
        "DE-BY",
        "de-by",
        path,
        str(path),
        listed,
        pd.to_datetime(listed),
        holidays.DE(subdiv="BY"),
    ):
        assert on_holidays(INDEX, holiday_dates(given, range(2024, 2025))).tolist() == expected.tolist()
    assert on_holidays(INDEX, holiday_dates("DE", range(2024, 2025))).tolist() == UNITY_DAY.tolist()


@pytest.mark.parametrize(
    ("given", "cause"),
    [
        ("XX", "No country"),
        ("DE-XX", "no region.*BY"),
        ("Germany", "neither a file"),
        (["3.10.2024"], "2024-12-25"),
        (5, "not 5"),
    ],
)
def test_bad_holidays_are_refused(office, given, cause):
    with pytest.raises(InputError, match=cause):
        recover(office, holidays=given)
