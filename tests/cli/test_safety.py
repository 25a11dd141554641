import errno
import gzip
import os
from pathlib import Path

import pyarrow.csv
import pytest

from npil_jax.cli import one_record
from npil_jax.writing import safety

ROWS = "time,power\n" + "".join(f"2024-05-01 {hour:02}:00,{hour % 7}\n" for hour in range(24))
BAD_FILES = {
    "empty": b"",
    "binary": bytes(range(256)) * 20,
    "truncated": gzip.compress(ROWS.encode())[:-30],
    "no time": b"a,b\n1,2\n3,4\n",
    "no numbers": b"time,state\n2024-05-01 00:00,on\n2024-05-01 01:00,off\n",
    "not parquet": b"PAR1 and no more",
}


@pytest.fixture
def no_reading(monkeypatch):
    monkeypatch.setattr(one_record, "read_record", lambda *_, **__: pytest.fail("the slow work began"))


@pytest.mark.parametrize("kind", BAD_FILES)
def test_a_bad_file_gives_one_line_and_changes_nothing(npil, snapshot, kind):
    Path("in.csv").write_bytes(BAD_FILES[kind])
    Path("out.csv").write_text("an earlier result")
    before = snapshot()
    assert npil("recover in.csv -o out.csv --report new/r.html").refused("in.csv")
    assert npil("inspect in.csv").refused("in.csv")
    assert snapshot() == before


def test_a_missing_file_is_one_line_whatever_its_name(npil):
    run = npil("recover -o out.csv", "two\nlines\x1b[2J.csv")
    assert run.refused("no such file") and "\x1b" not in run.err


@pytest.mark.parametrize(
    "line",
    [
        *(
            "in.csv -o in.csv",
            "in.csv -o .",
            "in.csv -o new/../in.csv",
            "in.csv -o soft.csv",
            "soft.csv -o in.csv",
        ),
        *("in.csv -o hard.csv", "in.csv -o here/in.csv", "in.csv -o out.csv --report soft.csv"),
        *("house -o out.csv --report house/labels.dat", "house -o out.csv --report house/channel_1.dat"),
        *("house/channel_1.dat -o out.csv --report house/labels.dat", ". -o here", "links -o ."),
    ],
)
def test_an_input_is_never_overwritten(npil, meter, snapshot, no_reading, line):
    meter("in.csv")
    Path("soft.csv").symlink_to("in.csv")
    Path("hard.csv").hardlink_to("in.csv")
    Path("here").symlink_to(".")
    Path("links").mkdir()
    Path("links/hard.csv").symlink_to("../in.csv")
    Path("house").mkdir()
    Path("house/channel_1.dat").write_text("1700000000 5\n")
    Path("house/labels.dat").write_text("1 fridge\n")
    before = snapshot()
    assert npil(f"recover {line}").refused("overwrite")
    assert snapshot() == before


def test_files_are_told_apart_on_a_drive_that_numbers_them_all_0(npil, meter, monkeypatch):
    def stat(*arguments, **options):
        mode, _, *rest = real_stat(*arguments, **options)
        return os.stat_result((mode, 0, *rest))

    meter("in.csv")
    meter("out.csv")
    real_stat = Path.stat
    monkeypatch.setattr(Path, "stat", stat)
    assert npil("recover in.csv -o in.csv").refused("overwrite")
    assert npil("recover in.csv -o out.csv").status == 0


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        ("-o out.ods", ".parquet"),
        ("-o out", ".parquet"),
        ("-o in.csv/out.csv", "Not a directory"),
        ("-o out.csv --report in.csv/r.html", "Not a directory"),
        ("-o out.csv --report out.csv", "twice"),
        ("-o out.csv --report out.csv/r.html", "both a file and a folder"),
        ("-o out.csv --report .", "not a regular file"),
        ("-o pipe.csv", "not a regular file"),
        (f"-o {'n' * 300}.csv", "too long"),
        ("-o out.csv --distributed", "one record"),
    ],
)
def test_an_unusable_output_is_found_before_the_slow_work(npil, meter, snapshot, no_reading, flags, cause):
    meter("in.csv")
    os.mkfifo("pipe.csv")
    before = snapshot()
    assert npil(f"recover in.csv {flags}").refused(cause)
    assert snapshot() == before


def test_a_folder_without_permission_is_found_before_the_slow_work(npil, meter, monkeypatch, no_reading):
    def denied(_):  # A real read-only folder would not stop root.
        raise PermissionError(errno.EACCES, "Permission denied")

    meter("in.csv")
    monkeypatch.setattr(safety, "probe_folder", denied)
    assert npil("recover in.csv -o locked/out.csv").refused("locked", "Permission denied")


@pytest.mark.parametrize(
    ("error", "status", "cause"),
    [
        (OSError(errno.ENOSPC, "No space left on device"), 1, "out.csv could not be written: No space left"),
        (MemoryError(), 1, "Out of memory"),
        (KeyboardInterrupt(), 130, "Interrupted"),
    ],
)
def test_a_failed_write_keeps_the_earlier_output(npil, meter, snapshot, monkeypatch, error, status, cause):
    def fail(*_):
        raise error

    meter("in.csv")
    Path("out.csv").write_text("an earlier result")
    before = snapshot()
    monkeypatch.setattr(pyarrow.csv, "write_csv", fail)
    run = npil("recover in.csv -o out.csv -q")
    assert run.status == status and run.refused(cause)
    assert snapshot() == before


def test_a_report_does_not_replace_a_file_that_is_no_web_page(npil, meter, snapshot, no_reading):
    meter("in.csv")
    meter("other.csv")
    before = snapshot()
    assert npil("recover in.csv -o out.csv --report other.csv").refused("--report other.csv", ".html")
    assert snapshot() == before
