"""The summary says, in one line for each channel, how far to trust it."""

import re
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import npil_jax

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def readings(names=("use",), rows=480):
    index = pd.date_range("2024-01-01", periods=rows, freq="30min")
    return pd.DataFrame(np.random.default_rng(0).gamma(4, 0.1, (rows, len(names))), index, list(names))


def recover(frame, **options):
    return npil_jax.recover(frame, method="linear", **options)


def verdicts(result):
    lines = re.findall(r"(?m)^  (\S[^:\n]*): ([a-z].*)", result.summary())
    assert len(lines) == len(dict(lines))
    return dict(lines)


@pytest.mark.parametrize("kind", ["energy", "level"])
def test_the_margin_is_that_of_the_whole_records_total(kind):
    frame = readings()
    frame.iloc[100:200] = np.nan
    result = recover(frame, kinds=kind)
    measured, added, lower, _, upper = re.search(
        r"([\d.]+) +([\d.]+) +([\d.]+) (to) ([\d.]+)", str(result)
    ).groups()
    measured, added, lower, upper = map(float, (measured, added, lower, upper))
    weights = (1, 1) if kind == "energy" else (380, 100)
    expected = 100 * weights[1] * max(added - lower, upper - added) / np.dot(weights, [measured, added])
    what, percent = re.search(r"its (\w+) is good to within ([\d.]+)%", verdicts(result)["use"]).groups()
    assert (
        what == ("total" if kind == "energy" else "mean")
        and expected - 0.1 <= float(percent) <= expected + 1.1
    )


def test_the_table_of_errors_is_left_to_the_report_and_no_unit_is_made_up():
    frame = readings()
    frame.iloc[100:104] = np.nan
    text = recover(frame, kinds="energy").summary()
    assert text.splitlines()[1].split()[:3] == ["use", "not", "given"]
    assert not re.search(r"RMSE|uncertain|\bsum\b", text)


def test_single_estimates_are_judged_by_the_worst_class_of_gaps():
    frame = readings()
    frame.iloc[100:104] = np.nan
    frame.attrs["units"] = {"use": "kW"}
    errors = pd.DataFrame(
        {"channel": "use", "gap_length": ["short", "long"], "gaps": [22, 2], "rmse": [4, 632]}
    )
    result = recover(frame)
    assert (
        "about 630 kW off in a test on only 2 gap(s) (long)"
        in verdicts(replace(result, errors=errors))["use"]
    )
    assert "could not be tested" in verdicts(replace(result, errors=errors[:0]))["use"]


def test_each_channel_gets_the_verdict_that_fits_it():
    frame = readings(["whole", "dead", "register", "cut", "net", "spiked", "two\nlines"])
    frame["register"], frame["dead"] = frame["register"].cumsum(), np.nan
    frame.iloc[100:110, 2:] = np.nan
    frame.iloc[200:300, 3] = np.nan
    frame["net"] -= frame["net"].interpolate().mean()
    frame.iloc[400, 5] = 65535
    kinds = dict.fromkeys(frame, "energy") | {"register": "register"}
    said = verdicts(recover(frame, kinds=kinds, max_gap="1D"))
    assert said["whole"] == "nothing was estimated." and said["dead"] == "it has no readings."
    assert "no doubt about its total" in said["register"] and "only a guess" in said["net"]
    assert "apart from 1 gap(s) left empty" in said["cut"] and "apart from 1 suspect" in said["spiked"]
    assert "apart" not in said["two lines"]
    assert "apart" not in verdicts(recover(frame, kinds=kinds, repair=True))["spiked"]


def test_of_a_fleet_only_the_least_sure_channels_are_named():
    frame = readings([f"home {number}" for number in range(20)])
    frame.iloc[50] = np.nan
    frame.iloc[100:300, 7] = np.nan
    said = verdicts(recover(frame, kinds="energy"))
    assert len(said) == 5 and next(iter(said)) == "home 7"


@pytest.mark.parametrize("scale", [1, 3])
def test_estimates_that_contradict_their_register_leave_the_total_in_doubt(scale):
    frame = readings()
    frame["meter"] = 500 + frame["use"].cumsum()
    frame["use_estimated"] = frame.index.day == 4
    frame.loc[frame["use_estimated"], "use"] *= scale
    frame.loc[frame["use_estimated"], "meter"] = np.nan
    verdict = verdicts(recover(frame, kinds={"use": "energy", "meter": "register"}))["use"]
    assert ("leave no doubt" in verdict, "its total is in doubt" in verdict) == (scale == 1, scale == 3)
