import json
import os
import re
from pathlib import Path

import pandas as pd
import pytest

from npil_jax.cli import commands, folder
from npil_jax.runtime import Share


def statuses(run):
    return dict(re.findall(r"(?m)^(\S+) +(done|skipped|failed)  ", run.out))


def outputs(name="out"):
    return sorted(path.name for path in Path(name).iterdir() if path.name != ".npil")


def edit(path, old, new):
    """Change a file, but neither its size nor its time."""
    status, text = Path(path).stat(), Path(path).read_text()
    assert old in text and len(old) == len(new)
    Path(path).write_text(text.replace(old, new, 1))
    os.utime(path, ns=(status.st_atime_ns, status.st_mtime_ns))


@pytest.fixture
def homes(meter):
    for seed, name in enumerate("abc"):
        meter(f"in/{name}.csv", seed=seed)


@pytest.fixture
def house():
    Path("in/house_1").mkdir(parents=True)
    rows = [f"{1_700_000_004 + 6 * step} {step % 9}\n" for step in range(200) if step != 50]
    Path("in/house_1/channel_1.dat").write_text("".join(rows))
    Path("in/house_1/labels.dat").write_text("1 fridge\n")


def test_each_file_comes_out_as_it_would_alone(npil, homes):
    run = npil("recover in -o out --report pages")
    assert run.status == 0 and "[3/3] c.csv: done" in run.err
    assert re.search(r"b\.csv +done +2 level +576 +25 +0 ", run.out)
    assert outputs() == ["a.csv", "b.csv", "c.csv"] and outputs("pages") == ["a.html", "b.html", "c.html"]
    npil("recover in/b.csv -o alone.csv")
    assert Path("out/b.csv").read_bytes() == Path("alone.csv").read_bytes()


def test_bad_files_fail_alone_and_are_tried_again(npil, homes, meter):
    Path("in/b.csv").write_text("")
    Path("in/gone.csv").symlink_to("nowhere")
    os.mkfifo("in/pipe.csv")
    run = npil("recover in -o out")
    assert run.status == 1 and outputs() == ["a.csv", "c.csv"]
    assert "2 done, 0 skipped as finished, 3 failed." in run.out and "b.csv: The file is empty" in run.out
    meter("in/b.csv")
    assert list(statuses(npil("recover in -o out")).values()) == [
        "skipped",
        "done",
        "skipped",
        "failed",
        "failed",
    ]


def test_a_fault_of_ours_costs_one_file(npil, homes, monkeypatch):
    run_job = folder.run_job
    monkeypatch.setattr(
        folder, "run_job", lambda job, *rest: 1 / 0 if job.source.stem == "a" else run_job(job, *rest)
    )
    run = npil("recover in -o out --quiet")
    assert run.refused("a.csv", "ZeroDivisionError") and outputs() == ["b.csv", "c.csv"]


def test_a_failure_says_that_an_older_output_remains(npil, homes):
    npil("recover in -o out")
    Path("in/b.csv").write_text("")
    assert npil("recover in -o out -q").refused("b.csv", "out of date")


def test_a_rerun_skips_by_content_wherever_the_folders_are(npil, homes):
    npil("recover in -o out")
    os.utime("in/a.csv", (0, 0))
    Path("in").rename("moved")
    written = Path("out/a.csv").stat()
    run = npil("recover moved -o out --seed 0")
    assert run.status == 0 and list(statuses(run).values()) == ["skipped"] * 3
    assert re.search(r"b\.csv +skipped +2 level +576 +25 +0 ", run.out)
    assert Path("out/a.csv").stat().st_ino == written.st_ino


@pytest.mark.parametrize(
    "change",
    [
        lambda: edit("in/b.csv", "power", "Power"),
        lambda: edit("out/b.csv", "false", "FALSE"),
        lambda: Path("out/b.csv").unlink(),
        lambda: Path("out/.npil/b.csv.json").unlink(),
        lambda: Path("out/.npil/b.csv.json").write_text("[1, "),
        lambda: Path("out/.npil/b.csv.json").write_text("[1]"),
        lambda: edit("out/.npil/b.csv.json", '"version": 1', '"version": 9'),
    ],
    ids=["input", "output", "no output", "no receipt", "cut receipt", "foreign receipt", "later receipt"],
)
def test_a_rerun_redoes_only_what_changed(npil, homes, change):
    npil("recover in -o out")
    change()
    assert statuses(npil("recover in -o out")) == {"a.csv": "skipped", "b.csv": "done", "c.csv": "skipped"}
    assert json.loads(Path("out/.npil/b.csv.json").read_text())["version"] == 1


def test_a_receipt_of_the_first_release_still_counts(npil, meter):
    meter("in/a.csv")
    npil("recover in -o out --missing -1")
    receipt = json.loads(Path("out/.npil/a.csv.json").read_text())
    receipt["version"] = 1
    receipt["request"]["settings"] = (
        '{"reading": {"missing": ["-1"]}, "recovering": {"method": "linear", "max_gap": null, '
        '"coverage": 0.9, "seed": 0}, "intervals": false}'
    )
    Path("out/.npil/a.csv.json").write_text(json.dumps(receipt))
    assert statuses(npil("recover in -o out --missing -1")) == {"a.csv": "skipped"}


@pytest.mark.parametrize(
    "flags",
    [
        "--seed 1",
        "--intervals",
        "--tz UTC",
        "--max-gap 1h",
        "--report out",
        "--repair",
        "--ends leave",
        "--draw",
        "--totals 1D",
    ],
)
def test_other_settings_are_other_work(npil, meter, flags):
    meter("in/a.csv")
    npil("recover in -o out")
    assert statuses(npil(f"recover in -o out {flags}")) == {"a.csv": "done"}
    assert statuses(npil(f"recover in -o out {flags}")) == {"a.csv": "skipped"}


def test_a_house_is_one_record_with_its_labels(npil, house):
    assert npil("recover in/house_1 -o one.csv").status == npil("recover in/house_1 -o alone").status == 0
    assert statuses(npil("recover in -o out")) == {"house_1": "done"}
    assert len({Path(name).read_bytes() for name in ("one.csv", "alone/house_1.csv", "out/house_1.csv")}) == 1
    edit("in/house_1/labels.dat", "fridge", "kettle")
    assert statuses(npil("recover in -o out")) == {"house_1": "done"}
    assert pd.read_csv("out/house_1.csv")["kettle_estimated"].sum() == 1


def test_other_meters_in_a_house_folder_are_not_passed_over_in_silence(npil, house, meter):
    meter("in/house_1/other.csv")
    assert "one UK-DALE house, without 'other.csv'." in npil("recover in/house_1 -o out -q").err


def test_outputs_are_named_after_inputs_and_never_clash(npil, meter):
    for name in ("a.csv", "a.txt", "b.2024.txt.gz", "c.csv.gz", "README.md", ".hidden.csv", "old/d.csv"):
        meter(f"in/{name}")
    meter().to_parquet("in/a.parquet")
    for _ in range(2):
        run = npil("recover in -o in/out --report in/out")
        assert run.status == 0 and "house folders: 'README.md', 'old'." in run.err
    assert outputs("in/out") == [
        *("a.csv", "a.csv.html", "a.parquet", "a.parquet.html", "a.txt.csv", "a.txt.html"),
        *("b.2024.csv", "b.2024.html", "c.csv.gz", "c.html"),
    ]
    npil("recover in -o out --format parquet")
    assert outputs() == ["a.csv.parquet", "a.parquet", "a.txt.parquet", "b.2024.parquet", "c.parquet"]


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("in -o out.csv", "name a folder"),
        ("in -o out --report r.html", "name a folder"),
        ("in -o in/a.csv/out", "Not a directory"),
        ("in -o out --tz Mars/Olympus", "--tz"),
        ("in -o out --encoding martian", "--encoding"),
        ("in -o out --processes 2", "--processes and --process-id go together"),
        (". -o out", "no meter files"),
    ],
)
def test_a_mistake_stops_the_whole_folder_at_once(npil, homes, snapshot, line, cause):
    before = snapshot()
    assert npil(f"recover {line}").refused(cause)
    assert snapshot() == before


def test_a_coordinator_is_ignored(npil, homes):
    assert "3 done" in npil("recover in -o out --coordinator 127.0.0.1:0").out


def test_detection_is_on_request_and_a_share_does_not_depend_on_what_is_finished(npil, homes, monkeypatch):
    calls, shares = [], iter([Share(0, 2), Share(1, 2), Share(3, 4)])
    monkeypatch.setattr(commands, "take_share", lambda *values: calls.append(values) or next(shares))
    assert statuses(npil("recover in -o out --distributed")) == {"a.csv": "done", "c.csv": "done"}
    assert statuses(npil("recover in -o out --distributed")) == {"b.csv": "done"}
    idle = npil("recover in -o out --distributed")
    assert idle.status == 0 and "takes 0 of 3" in idle.err
    assert len(statuses(npil("recover in -o out"))) == 3
    assert calls == [(None, None)] * 3
