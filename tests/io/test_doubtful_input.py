"""Files and arguments that look like something they are not."""

import io

import numpy as np
import pandas as pd
import pytest

from npil_jax.errors import InputError
from npil_jax.io.reader import inspect

HOURS = pd.date_range("2024-01-10", periods=480, freq="h", name="time")
GOOD = pd.Series(1.0, HOURS, name="W").to_csv()


def staggered(column, sensors):
    """Write a long table from each sensor's first second, step and constant reading."""
    rows = [
        f"{HOURS[0] + pd.Timedelta(seconds=second)},{name},{watts}"
        for name, (first, step, watts) in sensors.items()
        for second in range(first, 6000, step)
    ]
    return [f"time,{column},power", *sorted(rows)]


@pytest.mark.parametrize(("first", "step"), [(30, 60), (1, 60), (5, 10)])
@pytest.mark.parametrize(("column", "names"), [("room", ["kitchen", "hall"]), ("plug", [1, 2])])
def test_labels_that_keep_their_own_pace_are_sensors(look, column, names, first, step):
    frame = look(staggered(column, {names[0]: (0, 60, 2000), names[1]: (first, step, 100)})).frame
    assert [name.split()[-1] for name in frame] == list(map(str, names))
    assert [set(frame[name].dropna()) for name in frame] == [{2000}, {100}]


@pytest.mark.parametrize(
    ("column", "labels"),
    [
        ("quality", ["A", "E"]),
        ("heater", ["on", "off"]),
        ("type", ["A", "A", "E"]),
        ("type", ["E"] + ["A"] * 6),
        ("band", ["night"] * 7 + ["day"] * 17),
        ("slot", [f"slot {letter}" for letter in "abcdefghijklmnopqrstuvwx"]),
        ("weather", np.random.default_rng(0).choice(["sun", "rain"], 480)),
    ],
)
def test_labels_that_describe_rows_split_nothing(look, column, labels):
    table = pd.DataFrame({column: np.resize(labels, 480), "power": np.arange(480) % 7}, HOURS)
    assert look(table.to_csv()).frame.to_dict("list") == {"power": table["power"].tolist()}


@pytest.mark.parametrize("name", ["Wh", "Lifetime Wh"])
def test_a_register_of_the_size_of_unix_time_is_no_time(look, name):
    total = 1_700_000_000 + 500 * np.arange(len(HOURS))
    frame = look(pd.DataFrame({name: total, "time": HOURS}).to_csv(index=False)).frame
    assert list(frame.index) == list(HOURS) and frame[name].tolist() == total.tolist()


@pytest.mark.parametrize("path", [io.StringIO("a,b"), ["meter.csv"], None, b"meter.csv"])
def test_what_is_no_path_is_refused(path):
    with pytest.raises(InputError, match="name of one file"):
        inspect(path)


@pytest.mark.parametrize("option", [{"time_column": 1}, {"table": 1}, {"encoding": 8}, {"missing": [[1]]}])
def test_an_option_of_the_wrong_type_is_refused(look, option):
    with pytest.raises(InputError, match=f"{next(iter(option))}="):
        look(GOOD, **option)


@pytest.mark.parametrize(("cut", "warns"), [(0, False), (1, False), (2, True), (3, True), (4, True)])
def test_a_file_cut_inside_its_last_number(look, cut, warns):
    content = pd.Series(230.5, HOURS, name="V").to_csv(lineterminator="\n")
    assert ["unusually short" in line for line in look(content[: len(content) - cut]).warnings] == [
        True
    ] * warns


@pytest.mark.parametrize(("short", "warns"), [([30], True), (range(1, 480), False)])
def test_a_row_that_is_shorter_than_most_warns(look, short, warns):
    rows = [f"{time},10" if at in short else f"{time},1000,2000" for at, time in enumerate(HOURS)]
    assert any("fewer than 3 cells" in line for line in look(["time,a W,b W", *rows]).warnings) == warns
