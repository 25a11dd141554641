import numpy as np
import pandas as pd
import pytest

from npil_jax import InputError, recover
from npil_jax.meters.limits import pad, rows_lacking

YEAR = pd.Timestamp("2023"), pd.Timestamp("2024")


@pytest.mark.parametrize("stamps", ["start", "end"])
@pytest.mark.parametrize("tz", [None, "Europe/Berlin", "Australia/Sydney"])
@pytest.mark.parametrize("step", ["15min", "1h", "1D"])
def test_padding_restores_the_whole_year_across_both_clock_changes(step, tz, stamps):
    edges = pd.date_range(*YEAR, freq=step, tz=tz, name="timestamp")
    year = pd.DataFrame({"use": np.float32(1)}, edges[1:] if stamps == "end" else edges[:-1])
    year.attrs["stamps"] = stamps
    summer = year["2023-06":"2023-07"]
    whole = pad(summer, pd.Timedelta(step), *rows_lacking(summer, pd.Timedelta(step), *YEAR))
    pd.testing.assert_frame_equal(
        whole,
        year.where(year.index.to_series().isin(summer.index), axis=0),
        check_freq=False,
        check_exact=True,
    )
    assert whole.attrs == year.attrs | {"padded": True} != summer.attrs
    assert rows_lacking(whole, pd.Timedelta(step), *YEAR) == (0, 0)


def test_a_row_belongs_to_the_period_in_which_it_begins():
    table = pd.DataFrame({"use": 1.0}, pd.date_range("2024-01-01 05:30", periods=3, freq="h", tz="Etc/GMT-1"))
    start, end = pd.Timestamp("2024-01-01 03:00"), pd.Timestamp("2024-01-01 09:00Z")
    assert rows_lacking(table, pd.Timedelta("1h"), start, end) == (2, 2)
    assert rows_lacking(table, pd.Timedelta("1h"), None, None) == (0, 0)


TABLE = pd.DataFrame(
    {"use": np.float32([0.1, -2, 0.3, 99, 0.5]), "temp": [-5, -4, 7, 8, 9]},
    pd.date_range("2024", periods=5, freq="h"),
)


@pytest.mark.parametrize(
    ("valid", "use", "temp"),
    [
        ("0:", [1], [0, 1]),
        ((None, 8), [3], [4]),
        ({"use": "0.1:0.3"}, [1, 3, 4], []),
        ({"*": (0, None), "TEMP": "-4.5:"}, [1], [0]),
    ],
)
@pytest.mark.filterwarnings("ignore:The estimates add")
def test_readings_outside_their_valid_range_are_filled(valid, use, temp):
    estimated = recover(TABLE, valid=valid, method="linear").estimated
    assert [np.flatnonzero(estimated[name]).tolist() for name in TABLE] == [use, temp]
    assert TABLE.notna().all().all()


@pytest.mark.parametrize(
    "valid", ["0", "5:1", "a:b", "0:1:2", (0,), 5, (0, np.nan), {"gas": "0:"}, ([], 1)], ids=str
)
def test_a_bad_range_is_refused(valid):
    with pytest.raises(InputError, match="valid"):
        recover(TABLE, valid=valid)
