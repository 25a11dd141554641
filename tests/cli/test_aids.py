"""The flags for what a user knows beyond the file: ties, holidays, covariates, a period and a range."""

import re
from pathlib import Path

import pandas as pd
import pytest

import npil_jax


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


def test_pad_gives_the_whole_period_and_a_shorter_record_is_warned_of(npil, meter):
    meter("in.csv", start="2024-05-01 00:15")
    line = "recover in.csv -o out.csv --start 2024-04-30 --end 2024-05-05 --stamps end"
    assert "lacks the first 96 and the last 96 row(s)" in npil(line).err
    assert not re.search("--pad|--ends", npil(line, "--pad").err)
    table = pd.read_csv("out.csv", index_col=0, parse_dates=True)
    assert table.index.equals(pd.date_range("2024-04-30 00:15", "2024-05-05", freq="15min"))
    assert table.notna().all().all() and table["voltage_estimated"].sum() == 2 * 96 + 12
    assert npil("recover in.csv -o out.csv --pad").refused("--start")


def test_valid_acts_on_the_files_own_readings_and_is_accounted_for(npil, meter):
    table = meter(names=["use kWh", "temp"]).fillna(500).round()
    table.iloc[41] = -20
    table.to_csv("in.csv")
    assert npil("recover in.csv -o out.csv --valid temp=-30: 0:").status == 0
    assert pd.read_csv("out.csv").filter(like="_estimated").sum().tolist() == [1, 0]
    hourly = npil_jax.read("in.csv", valid={"temp": (0, None)}, cadence="1h")
    assert hourly["temp"].iloc[10] == pytest.approx(table["temp"].iloc[[40, 42, 43]].mean())
    assert "-20 (not valid)" in npil("inspect in.csv --valid 0:").out
    assert npil("recover in.csv -o out.csv --valid :-99").refused("No reading lies")
    assert npil("recover in.csv -o out.csv --valid 5").refused("0:25")
