"""Run the examples of the README and the manual as they stand, each page in a folder of its own."""

import re
import shlex
import zipfile
from pathlib import Path

import pandas as pd
import pytest

import npil_jax
from npil_jax.cli import main, one_record
from npil_jax.cli.arguments import build_parser

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


def blocks(page, language):
    text = page.read_text(encoding="utf-8")
    return re.findall(rf"^```{language}\n(.*?)^```$", text, re.MULTILINE | re.DOTALL)


def commands(page):
    """Return the words after `npil` in each of a page's command lines."""
    lines = "".join(blocks(page, "sh")).replace("\\\n", " ").splitlines()
    split = [[word for word in shlex.split(line, comments=True) if word != "&"] for line in lines]
    return [words[words.index("npil") + 1 :] for words in split if "npil" in words]


def pages_with(find):
    return pytest.mark.parametrize("page", list(filter(find, PAGES)), ids=lambda page: page.name)


@pytest.fixture(autouse=True)
def own_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(one_record, "use_compilation_cache", lambda: None)


@pytest.fixture(scope="module")
def readings():
    """Three days of the sample at 15 minutes, with an outage."""
    table = npil_jax.load_sample().resample("15min").mean().dropna().iloc[: 3 * 96]
    return table.drop(table.index[100:110])


@pytest.fixture
def named_files(readings):
    """Make the files that the manual's commands name."""
    Path("homes").mkdir()
    for name in ("meter.csv", "today.csv", "homes/a.csv", "homes/b.csv"):
        readings.to_csv(name)
    Path("readings").mkdir()
    readings.iloc[:, :1].assign(meter_id="a").to_csv("readings/a.csv")
    sums = readings.iloc[:, 0].resample("1h").mean().dropna().cumsum() / 1000
    stored = {"statistic_id": "sensor.meter", "unit": "kWh", "start": sums.index.strftime("%d.%m.%Y %H:%M")}
    pd.DataFrame(stored | {"sum": sums, "state": sums + 500}).to_csv("stored.csv", index=False)
    readings.to_excel("export.xlsx", sheet_name="March")
    channel = "".join(f"{time.timestamp():.0f} {watts:.0f}\n" for time, watts in readings.iloc[:, 0].items())
    with zipfile.ZipFile("ukdale.zip", "w") as archive:
        for number in (1, 2):
            archive.writestr(f"house_2/channel_{number}.dat", channel)
        archive.writestr("house_2/labels.dat", "1 aggregate\n2 kettle\n")


@pages_with(lambda page: blocks(page, "python"))
def test_the_python_examples_run(page):
    namespace = {"__name__": "__main__"}
    for number, code in enumerate(blocks(page, "python"), start=1):
        exec(compile(code, f"{page.name}, example {number}", "exec"), namespace)


@pages_with(commands)
def test_the_commands_run(page, named_files, capsys):
    for words in commands(page):
        arguments = build_parser().parse_args(words)
        if getattr(arguments, "distributed", False):  # It needs a cluster, so only its flags are checked.
            continue
        assert main(words) == 0, f"npil {shlex.join(words)}\n{capsys.readouterr().err}"
        assert arguments.command == "inspect" or Path(arguments.output).exists()


@pages_with(lambda page: True)
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\((?!\w+:)([^)#]*)#?([^)]*)\)", page.read_text(encoding="utf-8")):
        linked = page.parent / target if target else page
        assert linked.exists(), target
        if anchor:
            titles = re.findall(r"^#+ (.*)", linked.read_text(encoding="utf-8"), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", title).lower().replace(" ", "-") for title in titles]
