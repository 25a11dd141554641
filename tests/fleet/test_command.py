"""`npil recover --by`, in one process. The oracle is mostly the command on one meter's own file."""

import json
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow.parquet
import pytest

from npil_jax.fleet import batch, pieces, shuffle


def summary(folder="out"):
    return pd.read_csv(f"{folder}/_meters.csv", dtype={"meter": str}).set_index("meter")


def own_rows(name, folder="out"):
    table = pd.read_parquet(folder)
    return table[table["meter"] == name].drop(columns="meter").reset_index(drop=True)


def test_each_meter_gets_what_it_gets_alone(npil, long):
    assert npil("long.parquet --by meter -o out --tz Europe/London").status == 0
    for name, rows in long.groupby("meter"):
        rows.drop(columns="meter").to_parquet("one.parquet", index=False)
        assert npil("one.parquet -o alone.parquet --tz Europe/London -q").status == 0
        pd.testing.assert_frame_equal(own_rows(name), pd.read_parquet("alone.parquet"), check_exact=True)
    meters, written = summary(), pd.read_parquet("out")
    assert meters["step"].tolist() == ["1 h", "1 h", "30 min", "1 h", "1 h"]
    assert meters["rows"].tolist() == [96, 80, 96, 96, 96] and not meters["empty_rows"].any()
    added = written[written["kwh_estimated"]].groupby("meter")["kwh"].sum()
    np.testing.assert_allclose(meters["kwh_measured"], long.groupby("meter")["kwh"].sum())
    np.testing.assert_allclose(meters["kwh_added"], added)
    np.testing.assert_allclose(meters["kwh_estimated_share"], 4 / meters["rows"])
    lower, upper = meters["kwh_added_lower"], meters["kwh_added_upper"]
    assert meters["kwh_added"].between(lower, upper).all() and (lower < upper).all()
    facts = json.loads(pyarrow.parquet.read_schema("out/part-000001.parquet").metadata[b"npil_jax"])
    assert facts.items() >= {"fleet_version": 1, "by": "meter", "stamps": "start"}.items()


@pytest.mark.parametrize("flags", ["--intervals", "--totals 1D"])
def test_the_columns_are_those_of_one_file(npil, meter, flags):
    pd.concat([meter("a"), meter("b", rows=80)]).to_csv("long.csv", index=False)
    meter("b", rows=80).drop(columns="meter").to_csv("b.csv", index=False)
    assert (
        npil(f"long.csv --by meter -o out {flags}").status == npil(f"b.csv -o b.parquet {flags}").status == 0
    )
    ours, alone = own_rows("b"), pd.read_parquet("b.parquet")
    assert list(ours) == list(alone)
    pd.testing.assert_frame_equal(ours.iloc[:, :3], alone.iloc[:, :3])


def test_the_output_depends_neither_on_the_order_of_rows_nor_on_their_files(
    npil, long, contents, monkeypatch
):
    flags = "--by meter --intervals --draw"
    npil(f"long.parquet -o out {flags}")
    monkeypatch.setattr(pieces, "PIECE_BYTES", 1)
    monkeypatch.setattr(shuffle, "RUN_ROWS", 1)
    mixed = long.sample(frac=1, random_state=0)
    Path("text").mkdir()
    for at in range(3):
        mixed[at::3].to_csv(f"text/{at}.csv.gz", index=False)
    mixed.to_parquet("hive", partition_cols=["meter"], index=False)
    Path("hive/_SUCCESS").touch()
    for source in ("text", "hive"):
        assert npil(f"{source} -o {source}_out {flags}").status == 0
        assert contents(f"{source}_out") == contents("out")


def test_the_model_is_honest_about_a_meter_that_spans_part_of_its_batch(npil, meter):
    lost = [*range(50, 62), *range(150, 170), *range(200, 208)]
    spans = {"a": ("2024-05-01", 480), "b": ("2024-05-09", 260), "c": ("2024-05-01", 300)}
    truth = pd.concat(meter(name, *span, lost=[]) for name, span in spans.items())
    truth[~truth.index.isin(lost)].to_csv("long.csv", index=False)
    assert npil("long.csv --by meter -o out --method auto --intervals").status == 0
    written, truth = pd.read_parquet("out"), truth.reset_index()
    assert written["timestamp"].equals(truth["time"])
    assert written["kwh_estimated"].equals(truth["index"].isin(lost))
    for _, own in written[written["kwh_estimated"]].groupby("meter"):
        true = truth["kwh"][own.index]
        assert np.sqrt(((own["kwh"] - true) ** 2).mean()) < 0.13  # The noise alone gives 0.087.
        assert true.between(own["kwh_lower"], own["kwh_upper"]).mean() > 0.7


def test_blank_rows_at_a_meters_end_are_its_own(npil, meter):
    blank = meter("b", rows=80)
    blank.loc[77:, "kwh"] = np.nan
    pd.concat([meter("a"), blank, meter("c", rows=70)]).to_csv("long.csv", index=False)
    npil("long.csv --by meter -o out")
    assert own_rows("b")["kwh_estimated"].sum() == 7 and summary()["rows"].tolist() == [96, 80, 70]
    npil("long.csv --by meter -o out --ends leave")
    assert own_rows("b")["kwh"].isna().sum() == 3 and summary()["empty_rows"].tolist() == [0, 3, 0]


def test_a_repair_at_a_meters_end_is_filled(npil, meter):
    faulty = meter("b", rows=80)
    faulty.loc[79, "kwh"] = 65535
    pd.concat([meter("a"), faulty]).to_csv("long.csv", index=False)
    npil("long.csv --by meter -o out --repair")
    assert own_rows("b")["kwh"].iloc[-1] < 3 and summary()["suspect_rows"].tolist() == [0, 1]


def test_a_flag_may_name_a_channel_that_only_some_meters_have(npil, meter):
    both = [meter("b").assign(direction=direction) for direction in ("import", "export")]
    pd.concat([meter("a").assign(direction="import"), *both]).to_csv("long.csv", index=False)
    assert npil("long.csv --by meter -o out --kinds export=level --channels import export").status == 0
    assert summary()["export_kind"].fillna("").tolist() == ["", "level"]
    assert "no channel 'exprot'" in npil("long.csv --by meter -o out --kinds exprot=level").err


@pytest.mark.parametrize("content", ["meter,time,kwh\n", ""])
def test_a_day_without_rows_is_left_out_with_a_warning(npil, meter, write, content):
    write(meter("a").to_csv(index=False), "days/1.csv")
    write(content, "days/2.csv")
    run = npil("days --by meter -o out")
    assert run.status == 0 and "2.csv: It has no rows" in run.err and len(pd.read_parquet("out")) == 96


def test_folders_that_only_file_the_rows_are_no_channels_and_no_news(npil, long):
    filed = long.assign(year=long["time"].dt.year, bucket=long["time"].dt.day % 3, region="north")
    filed.to_parquet("filed", partition_cols=["region", "year", "bucket"])
    run = npil("filed --by meter -o out")
    assert run.status == 0 and "warning" not in run.err
    assert list(pd.read_parquet("out")) == ["meter", "timestamp", "kwh", "kwh_estimated"]


def test_folders_may_name_the_channel(npil, meter):
    both = pd.concat([meter("a").assign(direction="import"), meter("a").assign(direction="export", kwh=0.5)])
    both.to_parquet("filed", partition_cols=["direction"])
    assert npil("filed --by meter -o out").status == 0
    assert pd.read_parquet("out")["export"].eq(0.5).all()


@pytest.mark.parametrize(
    ("flags", "is_told"), [("", True), ("--kinds level", False), ("--kinds energy", False)]
)
def test_a_channel_without_a_unit_is_said_to_be_averaged(npil, meter, flags, is_told):
    meter("a").rename(columns={"kwh": "value"}).to_parquet("long.parquet")
    assert ("its amounts are means" in npil(f"long.parquet --by meter -o out {flags}").err) == is_told


def test_the_table_settles_what_one_meter_cannot(npil, meter):
    """The dates of "b" may be in May or in five months, and only "d" exports."""
    meters = [meter(name, "2024-05-11") for name in "acde"] + [meter("b", rows=5, step="1D", lost=[])]
    table = pd.concat([pd.concat(meters).assign(direction="import"), meters[2].assign(direction="export")])
    table.to_csv("long.csv", index=False, date_format="%d/%m/%Y %H:%M", sep=";", decimal=",")
    assert npil("long.csv --by meter -o out").status == 0
    assert own_rows("b")["timestamp"].tolist() == meters[-1]["time"].tolist()
    assert own_rows("b")["import"].tolist() == meters[-1]["kwh"].tolist()
    assert pd.read_parquet("out").groupby("meter")["export"].count().tolist() == [0, 0, 0, 96, 0]


def test_a_doubt_about_the_whole_table_is_told_once(npil, meter):
    table = pd.concat([meter("a"), meter("b", "2024-05-02")])
    table.to_csv("long.csv", index=False, date_format="%d/%m/%Y %H:%M")
    assert npil("long.csv --by meter -o out").err.count("are read day first") == 1


def test_the_sources_estimates_and_a_repeated_hour_survive(npil, meter):
    times = pd.date_range("2024-10-25", periods=92, freq="1h", tz="Europe/London", unit="us")
    meters = [meter(name).assign(time=times.tz_localize(None), quality="actual") for name in "ab"]
    meters[1].loc[60:62, "quality"] = "estimated"
    pd.concat(meters).sort_index(kind="stable").to_csv("long.csv", index=False)
    assert npil("long.csv --by meter -o out --tz Europe/London").status == 0
    assert own_rows("b")["timestamp"].tolist() == times.tolist()
    assert own_rows("b")["kwh"].tolist() == meters[1]["kwh"].tolist()
    assert pd.read_parquet("out").groupby("meter")["kwh_estimated"].sum().tolist() == [0, 3]


def test_a_bad_meter_stops_no_other(npil, meter, monkeypatch):
    recover = batch.recover
    monkeypatch.setattr(
        batch,
        "recover",
        lambda table, **options: 1 / 0 if table.max().max() > 99 else recover(table, **options),
    )
    bad = [meter(1, rows=1, lost=[]), meter(4).assign(kwh=100.0), meter(6).assign(kwh=np.nan)]
    table = pd.concat([*bad, meter(3), meter(5), meter(2**60 + 1), meter(9)]).astype({"meter": "Int64"})
    table.assign(meter=table["meter"].replace(9, pd.NA)).to_parquet("long.parquet", index=False)
    run = npil("long.parquet --by meter -o out")
    assert run.status == 1 and "3 meter(s) done, 4 failed" in run.out
    assert set(pd.read_parquet("out")["meter"]) == {3, 5, 2**60 + 1}
    failures = summary()["failure"]
    assert "name no meter" in failures.iloc[0] and "only one time" in failures["1"]
    assert "ZeroDivisionError" in failures["4"] and "numeric readings" in failures["6"]
    assert pd.isna(failures[str(2**60 + 1)])


def test_a_rerun_does_only_what_is_missing_and_never_mixes_two_runs(npil, long, contents):
    npil("long.parquet --by meter -o out")
    whole, kept = contents("out"), Path("out/part-000000.parquet").stat().st_ino
    Path("out/part-000001.parquet").write_bytes(b"cut")
    assert "1 of 2 batch(es) were finished" in npil("long.parquet --by meter -o out").out
    assert contents("out") == whole and Path("out/part-000000.parquet").stat().st_ino == kept
    assert "finished" not in npil("long.parquet --by meter -o out --max-gap 1h").out
    long[long["meter"] == "e"].to_parquet("long.parquet")
    npil("long.parquet --by meter -o out --max-gap 1h")
    assert set(pd.read_parquet("out")["meter"]) == {"e"} and not list(Path("out/.npil/fleet").iterdir())


def test_a_batch_that_fails_is_tried_again(npil, long, monkeypatch):
    recover = batch.recover

    def short_of_memory(table, **options):
        if table.index[0].year == 2023:
            raise MemoryError
        return recover(table, **options)

    monkeypatch.setattr(batch, "recover", short_of_memory)
    assert "3 meter(s) done, 2 failed" in npil("long.parquet --by meter -o out").out
    monkeypatch.setattr(batch, "recover", recover)
    assert "5 meter(s) done, 0 failed. 1 of 2" in npil("long.parquet --by meter -o out").out


def test_the_report_leads_with_what_needs_a_look(npil, meter):
    meters = [
        meter("whole", lost=[]),
        meter("few"),
        meter("many", lost=range(30, 50)),
        meter("mostly", lost=range(10, 80)),
        meter("=<b>", rows=1, lost=[]),
    ]
    pd.concat(meters).to_csv("long.csv", index=False)
    npil("long.csv --by meter -o out")
    page = Path("out/_report.html").read_text()
    assert re.findall(r">(whole|few|many|mostly|=&lt;b&gt;)<", page)[:4] == [
        "=&lt;b&gt;",
        "mostly",
        "many",
        "few",
    ]
    assert ">whole<" not in page and "<script" not in page
    assert summary()["warnings"].dropna().index.tolist() == ["mostly"] and summary().index[0] == "'=<b>"


def test_meters_in_different_units_are_pointed_out(npil, meter):
    table = pd.concat([meter("a").assign(unit="kWh"), meter("b").assign(unit="Wh")])
    table.rename(columns={"kwh": "value"}).to_csv("long.csv", index=False)
    assert "not the same in all meters" in npil("long.csv --by meter -o out").err
    assert summary()["value_unit"].tolist() == ["kWh", "Wh"]


@pytest.mark.parametrize("is_terminal", [False, True])
def test_there_is_a_bar_only_on_a_terminal(npil, meter, monkeypatch, is_terminal):
    meter("a").to_csv("long.csv", index=False)
    monkeypatch.setattr(sys.stderr, "isatty", lambda: is_terminal)
    err = npil("long.csv --by meter -o out").err
    assert ("Recovering" in err) == is_terminal and "\x1b[A" not in err  # A second bar moves the cursor up.


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("long.parquet --by id -o out", "no column 'id'"),
        ("long.parquet --by meter -o out.csv", "name a folder"),
        ("long.parquet --by meter -o other", "holds other files"),
        ("long.parquet --by meter -o .", "mix with the inputs"),
        ("other --by meter -o other/out", "mix with the inputs"),
        ("long.parquet other --by meter -o out", "not parts of one table"),
        ("other --by meter -o out", "None of 1 sampled"),
        ("long.parquet --by meter -o out --format same", "Parquet dataset"),
        ("long.parquet --by meter -o out --report out/page.html", "part of the dataset"),
        ("long.parquet --by meter -o out --processes 2 --process-id 0", "--jobs or --cluster"),
        ("long.parquet --by meter -o out --method auto --covariates other/table.csv", "covariates cannot"),
        ("long.parquet -o out.csv --jobs 2", "is one record"),
        ("long.parquet --by meter -o out --jobs 0", "from 1 up"),
        ("long.parquet --by meter -o out --cluster 8786", "a host and a port"),
    ],
)
def test_refusals(npil, long, write, line, cause):
    write("meter,colour\na,red\na,blue\n", "other/table.csv")
    run = npil(line)
    assert run.status and cause in run.err and run.err.count("\n") == 1
    assert not list(Path().rglob("part-*"))


def test_one_file_does_not_wait_for_dask(meter):
    meter("a").to_csv("a.csv", index=False)
    code = (
        "import sys; from npil_jax.cli import main;"
        "status = main('recover a.csv -o b.csv --method linear'.split());"
        "sys.exit(status or len({'dask', 'distributed'} & sys.modules.keys()))"
    )
    assert subprocess.run([sys.executable, "-c", code], capture_output=True).returncode == 0
