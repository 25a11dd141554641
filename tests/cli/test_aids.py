"""The flags for what a user knows beyond the file: ties, holidays and covariates."""

import re
from pathlib import Path

import pandas as pd


def statuses(run):
    return re.findall(r"(?m)^\S+ +(done|skipped|failed)  ", run.out)


def test_a_stated_tie_binds_the_fill(npil, meter):
    table = meter(names=["use"]).fillna(2000)
    table["meter"] = table["use"].cumsum().shift(fill_value=0).iloc[[0, -1]]
    table.mask(table == 2000).to_csv("in.csv")
    assert npil("recover in.csv -o out.csv --kinds use=energy --ties use=meter").status == 0
    assert abs(pd.read_csv("out.csv")["use"].sum() - table["use"].sum()) < 1
    assert npil("recover in.csv -o out.csv --ties use").refused("ENERGY=REGISTER")


def test_a_folder_is_done_again_when_its_holidays_or_covariates_change(npil, meter):
    meter("in/a.csv", names=["power"])
    meter("in/weather.csv", seed=1, names=["temperature"], freq="1h")
    Path("days.txt").write_text("2024-05-01\n")
    line = "recover in -o out --method auto --holidays days.txt --covariates in/weather.csv"
    assert statuses(npil(line)) + statuses(npil(line)) == ["done", "skipped"]
    assert list(pd.read_csv("out/a.csv")) == ["timestamp", "power", "power_estimated"]
    Path("days.txt").write_text("2024-05-02\n")
    assert statuses(npil(line)) == ["done"]
    meter("in/weather.csv", seed=2, names=["temperature"], freq="1h")
    assert statuses(npil(line)) == ["done"]


def test_bad_aids_are_refused_before_reading_and_never_overwritten(npil, meter, snapshot):
    meter("in.csv")
    meter("weather.csv")
    before = snapshot()
    assert npil("recover in.csv -o out.csv --holidays DE-XX").refused("no region")
    assert npil("recover in.csv -o out.csv --covariates gone.csv").refused("no such file")
    assert npil("recover in.csv -o weather.csv --covariates weather.csv").refused("weather.csv")
    assert snapshot() == before
