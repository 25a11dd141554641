import inspect
import os
import re
import subprocess
import sys
from pathlib import Path
from typing import get_args

import pandas as pd
import pytest

import npil_jax
from npil_jax.cli.arguments import KINDS, build_parser
from npil_jax.cli.library_options import settings_from
from npil_jax.meters.kinds import Kind


def parse(*words):
    return build_parser().parse_args(["recover", "in.csv", "-o", "out.csv", *words])


def keywords(function):
    parameters = inspect.signature(function).parameters.values()
    return {each.name: each.default for each in parameters if each.kind == each.KEYWORD_ONLY}


def test_every_option_of_the_library_is_a_flag_with_the_same_default():
    defaults = vars(parse())
    assert keywords(npil_jax.read).keys() <= defaults.keys()
    own = keywords(npil_jax.recover).keys() - {
        "progress",
        "kinds",
        "blanks",
        "missing",
        "duplicates",
        "stamps",
        "valid",
    }
    assert {name: defaults[name] for name in own} == {name: keywords(npil_jax.recover)[name] for name in own}
    assert settings_from(parse()).recovering.keys() == own
    assert settings_from(parse()).reading == {}
    assert get_args(Kind) == KINDS


def test_the_manual_names_every_flag(npil):
    manual = (Path(__file__).parents[2] / "docs" / "command.md").read_text("utf-8")
    flags = set(re.findall(r"--[a-z-]+", npil("recover --help").out))
    assert len(flags) > 20
    assert flags <= set(re.findall(r"--[a-z-]+", manual))


@pytest.mark.parametrize(
    ("words", "options"),
    [
        (["--channels", "a", "b", "--channels", "c,d"], {"channels": ["a", "b", "c", "d"]}),
        (["--channels", "Energy, kWh", r"P\,W"], {"channels": ["Energy, kWh", "P,W"]}),
        (["--kinds", "a=b=energy", "level"], {"kinds": {"*": "level", "a=b": "energy"}}),
        (["--missing", "-1", "-9.9e3", "ERR"], {"missing": ["-1", "-9.9e3", "ERR"]}),
        (["--tz", "-05:00"], {"tz": "-05:00"}),
        (["--no-dayfirst", "--decimal", ","], {"dayfirst": False, "decimal": ","}),
    ],
)
def test_values_reach_the_reader_in_order(words, options):
    assert repr(settings_from(parse(*words)).reading) == repr(options)


@pytest.mark.parametrize(
    "flags",
    [
        "--method spline",
        "--max-gap 6",
        "--max-gap -1h",
        "--coverage 90",
        "--coverage nan",
        "--coverage 0.0",
        "--seed -1",
        "--cadence often",
        "--tz Mars/Olympus",
        "--kinds total",
        "--kinds a=b",
        "--decimal ;",
        "--start 03/04/2024",
        "--end soon",
        "--missing -1,-9",
        "--format xlsx",
        "--format parquet",
        "--totals daily",
        "--interval",
    ],
)
def test_a_bad_option_is_named_before_the_file_is_read(npil, flags):
    Path("in.csv").write_text("")
    assert npil(f"recover in.csv -o out.csv {flags}").refused(flags.split()[0])


@pytest.mark.parametrize("line", ["", "repair in.csv", "recover in.csv", "inspect"])
def test_a_wrong_command_line_points_to_the_help(npil, line):
    run = npil(line)
    assert run.status == 2 and run.refused("--help")


def test_the_flag_that_an_error_names_settles_it(npil):
    Path("in.csv").write_text(
        "time,power\n" + "".join(f"03/04/2024 {hour}:00,{hour % 5}\n" for hour in range(24))
    )
    run = npil("recover in.csv -o out.csv")
    assert run.refused("--dayfirst")
    for flag, day in (("--dayfirst", "2024-04-03"), ("--no-dayfirst", "2024-03-04")):
        assert npil(f"recover in.csv -o out.csv {flag}").status == 0
        assert pd.read_csv("out.csv")["timestamp"][0] == f"{day} 00:00:00"


def test_messages_name_flags_and_never_speak_of_python(npil, meter):
    frame = meter()
    frame.iloc[10:90, 0] = 777.7
    frame.to_csv("in.csv")
    run = npil("recover in.csv -o out.csv --max-gap 1h --report page.html")
    said = run.out + run.err + Path("page.html").read_text("utf-8")
    assert all(flag in said for flag in ("--kinds", "--repair", "--max-gap")) and "Python" not in said


def test_inspect_takes_the_reading_flags_and_writes_nothing(npil, meter, snapshot):
    meter("in.csv")
    before = snapshot()
    run = npil("inspect in.csv --tz Europe/Paris --cadence 1h --channels voltage")
    assert run.status == 0 and snapshot() == before
    assert all(word in run.out for word in ("Europe/Paris", "1 h", "voltage", "Duplicates"))
    assert "power" not in run.out


@pytest.mark.parametrize(
    ("line", "unwanted"),
    [("--help", "jax|pandas|numpy"), ("recover --help", "jax|pandas|numpy"), ("inspect in.csv", "jax")],
)
def test_light_commands_import_nothing_heavy(meter, line, unwanted):
    meter("in.csv")
    command = [sys.executable, "-X", "importtime", "-m", "npil_jax", *line.split()]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    assert re.search(r"\| +npil_jax.cli\n", done.stderr)
    assert not re.search(rf"\| +({unwanted})\b", done.stderr)


def test_a_plain_terminal_and_a_closed_pipe_give_no_traceback(meter):
    meter("in.csv", names=["電力"])
    command = [sys.executable, "-m", "npil_jax", "inspect", "in.csv"]
    reading, writing = os.pipe()
    os.close(reading)
    env = os.environ | {"PYTHONIOENCODING": "ascii"}
    done = subprocess.run(command, stdout=writing, stderr=subprocess.PIPE, env=env)
    os.close(writing)
    assert (done.returncode, done.stderr) == (141, b"")
