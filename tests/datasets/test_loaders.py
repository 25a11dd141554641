"""Whole days from made-up files in the datasets' layouts."""

import numpy as np
import pandas as pd
import pytest

from npil_jax.datasets.loaders import load_iawe, load_table, load_ukdale
from npil_jax.errors import InputError


def seconds(day, tz, count):
    return int(pd.Timestamp(f"{day} 12:00", tz=tz).timestamp()) + np.arange(count)


@pytest.fixture
def ukdale(write):
    counts = {"2013-10-24": 50, "2013-10-25": 20, "2013-10-26": 90, "2013-10-27": 90, "2013-10-28": 30}
    rows = [
        f"{t}.3 {count}.5 {2 * count} 240.25"
        for day, count in counts.items()
        for t in seconds(day, "Europe/London", count)
    ]
    return write(["0.0 1 1 240", *rows], "download/house_1/mains.dat").parents[1]


@pytest.mark.filterwarnings("error:.*pad")
def test_ukdale_takes_the_best_covered_local_days(ukdale):
    frame = load_ukdale(ukdale, days=2)
    assert (frame.index[0].isoformat(), len(frame)) == ("2013-10-26T00:00:00+01:00", 49 * 3600)
    assert frame.count().tolist() == [180] * 3
    assert frame.loc["2013-10-27 12:00:00"].to_dict() == {
        "active_power": 90.5,
        "apparent_power": 180,
        "voltage": 240.25,
    }


@pytest.mark.parametrize("inside", ["", "house_1", "house_1/mains.dat"])
def test_ukdale_from_a_given_day(ukdale, inside):
    frame = load_ukdale(ukdale / inside, first_day="2013-10-25", days=1)
    assert (len(frame), frame["active_power"].dropna().tolist()) == (86_400, [20.5] * 20)


@pytest.mark.parametrize(
    ("inside", "options", "cause"),
    [
        ("absent", {}, "no such file or folder"),
        ("house_1", {"house": 2}, "house_2/mains.dat"),
        ("", {"first_day": "2020-01-01"}, "no readings"),
        ("", {"first_day": "soon"}, "first_day"),
        ("", {"days": 0}, "at least 1"),
    ],
)
def test_wrong_requests(ukdale, inside, options, cause):
    with pytest.raises(InputError, match=cause):
        load_ukdale(ukdale / inside, **options)


def test_iawe_mains_are_the_sum_of_two_meters_where_both_recorded(write):
    stamps = seconds("2013-06-01", "Asia/Kolkata", 40)
    first = [f"{t},100,\\N,110,230" for t in [*stamps[::-1], stamps[3]]]
    write(["timestamp,W,VAR,VA,VLN", *first], "electricity/1.csv")
    root = write(["V,VA,W,timestamp", *(f"240,25,20,{t}" for t in stamps[10:])], "electricity/2.csv").parents[
        1
    ]
    frame = load_iawe(root, days=1)
    assert (frame.index[0].isoformat(), len(frame)) == ("2013-06-01T00:00:00+05:30", 86_400)
    assert frame.count().tolist() == [30, 30, 40]
    assert frame.loc["2013-06-01 12:00:20"].tolist() == [120, 135, 235]
    assert load_iawe(root, meter="2", days=1).mean().tolist() == [20, 25, 240]
    with pytest.raises(InputError, match=r"electricity/7\.csv"):
        load_iawe(root, meter="7")


def test_a_table_is_padded_to_whole_days_and_a_short_one_is_reported(write):
    index = pd.date_range("2024-01-01 18:00", periods=40, freq="1h")
    path = write(pd.DataFrame({"a": 1.0, "b": 2.0}, index).to_csv())
    with pytest.warns(UserWarning, match="only 3 of the 28 days"):
        frame = load_table(path, channels=["b"])
    assert list(frame.index) == list(pd.date_range("2024-01-01", periods=72, freq="1h"))
    assert frame.sum().to_dict() == {"b": 80}
