"""The command's flags. Each option of `read`, `recover` and `write` is the flag of the same name."""

import argparse
import os
import re
from pathlib import Path
from typing import Any, NoReturn

from npil_jax.writing.formats import FORMATS

KINDS = ("level", "energy", "register")

_EXAMPLES = """examples:
  npil recover meter.csv -o whole.csv
  npil recover meter.csv -o whole.parquet --tz Europe/London --intervals --report meter.html
  npil recover meter.csv -o daily.csv --totals 1D
  npil recover jan.csv feb.csv -o whole.csv
  npil recover homes/ -o recovered/ --max-gap 2d --jobs 4
  npil recover readings/ --by meter_id -o recovered/"""


class _Parser(argparse.ArgumentParser):
    """Reports a mistake in one line, and takes -05:00 for a value."""

    def __init__(self, **settings: Any) -> None:
        # An abbreviation that works today would break when a flag is added.
        super().__init__(allow_abbrev=False, formatter_class=argparse.RawDescriptionHelpFormatter, **settings)
        self._negative_number_matcher = re.compile(r"-\.?\d")

    def error(self, message: str) -> NoReturn:
        self.exit(2, f"npil: error: {' '.join(message.split())} (see {self.prog} --help)\n")


class _Version(argparse.Action):
    def __call__(self, parser: argparse.ArgumentParser, *_: Any, **__: Any) -> NoReturn:
        print(f"npil {package_version()}")
        parser.exit()


def package_version() -> str:
    from importlib import metadata

    try:
        return metadata.version("npil-jax")
    except metadata.PackageNotFoundError:
        return "(not installed)"


def build_parser() -> argparse.ArgumentParser:
    parser = _Parser(
        prog="npil", description="Recover missing readings in electricity meter data.", epilog=_EXAMPLES
    )
    parser.add_argument("--version", action=_Version, nargs=0, help="show the version and exit")
    commands = parser.add_subparsers(dest="command", required=True, title="commands", prog="npil")

    recover = commands.add_parser(
        "recover",
        help="fill the gaps in a file, or in a folder of files",
        usage="npil recover IN [IN ...] -o OUT [options]",
        description="Fill the gaps in a meter file, or in each file of a folder.\n"
        "Measured readings come back unchanged, and every estimate is flagged.",
        epilog=_EXAMPLES,
    )
    recover.add_argument(
        "inputs",
        metavar="IN",
        nargs="+",
        type=_path,
        help="a meter file, a UK-DALE house folder, or a folder of either; several files are joined",
    )
    _add_writing(recover)
    _add_recovering(recover)
    _add_reading(recover)
    _add_many(recover)
    _add_processes(recover)

    inspect = commands.add_parser(
        "inspect",
        help="show how a file is understood",
        usage="npil inspect FILE [FILE ...] [options]",
        description="Show a file's format, time zone, cadence, channels, gaps and suspect readings.",
    )
    inspect.add_argument(
        "inputs",
        metavar="FILE",
        nargs="+",
        type=_path,
        help="a meter file or a UK-DALE house folder; several are joined",
    )
    inspect.add_argument(
        "--save-layout",
        metavar="FILE",
        type=_path,
        help="write all that was guessed as TOML, to correct it and give it to --layout",
    )
    _add_reading(inspect)
    return parser


def _add_writing(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("writing")
    add = group.add_argument
    add(
        "-o",
        "--output",
        metavar="OUT",
        required=True,
        type=_path_text,
        help="a .csv, .csv.gz, .tsv, .xlsx or .parquet file, or a folder",
    )
    add(
        "--format",
        choices=FORMATS,
        help="same gives the input back whole, and home-assistant writes its statistics import "
        "(default: as OUT ends; in a folder, csv unless the input is csv.gz or parquet)",
    )
    instead = group.add_mutually_exclusive_group().add_argument
    instead(
        "--draw",
        action="store_true",
        help="fill with one realistic draw, chosen by --seed, in place of the smooth estimate",
    )
    instead(
        "--totals",
        metavar="PERIOD",
        help="write a row for each 1h, 1D, 1W, 1M or 1Y, or one for all: sums of energy and means of power",
    )
    add("--intervals", action="store_true", help="add <channel>_lower and <channel>_upper columns")
    add(
        "--report",
        metavar="R.html",
        type=_path,
        help="also write a self-contained page; if IN is a folder of files, a folder for their pages",
    )
    add(
        "--statistic-id",
        metavar="[NAME=]ID",
        action="append",
        help="Home Assistant's name for a channel, such as sensor.meter, if the input lacks it",
    )
    add(
        "--statistic-unit",
        metavar="[NAME=]UNIT",
        action="append",
        help="the unit that Home Assistant stores, such as kWh, if the input lacks it or has another",
    )
    add("-q", "--quiet", action="store_true", help="print only warnings and errors")


def _add_recovering(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("recovering").add_argument
    add(
        "--method",
        choices=("auto", "npil", "linear"),
        default="auto",
        help="auto learns from the file (default); npil is the paper's tensor model; linear draws lines",
    )
    add("--max-gap", metavar="LENGTH", help="leave longer gaps wholly empty, such as 6h (default: fill all)")
    add(
        "--ends",
        choices=("fill", "leave"),
        default="fill",
        help="leave keeps the rows before a channel's first reading and after its last empty (default: fill)",
    )
    add("--repair", action="store_true", help="treat suspect readings, such as stuck values, as gaps")
    add(
        "--ties",
        metavar="ENERGY=REGISTER",
        nargs="+",
        action="extend",
        help="the register whose readings, however few, bind a channel's fill",
    )
    add(
        "--holidays",
        metavar="PLACE",
        help="days that count as Sundays: a country such as DE, a region such as DE-BY, or a file of dates",
    )
    add(
        "--covariates",
        metavar="FILE",
        type=_path_text,
        help="channels at any step that help, such as the temperature; they are neither filled nor written",
    )
    add(
        "--coverage",
        metavar="SHARE",
        type=_share,
        default=0.9,
        help="the share of true values that the intervals should hold (default: 0.9)",
    )
    add(
        "--seed", metavar="N", type=_count, default=0, help="the same seed gives the same result (default: 0)"
    )


def _add_reading(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("reading (by default, worked out from the file)").add_argument
    several: dict[str, Any] = {"nargs": "+", "action": "extend"}
    add(
        "--layout",
        metavar="FILE",
        type=_path,
        help="how to read the file, as TOML; the other flags override it",
    )
    add("--tz", metavar="ZONE", help="such as Europe/London or +01:00: places local times, converts others")
    add("--cadence", metavar="STEP", help="the grid's step, such as 15min")
    add("--channels", metavar="NAME", help="the channels to keep, in this order; * is a wildcard", **several)
    add("--kinds", metavar="[NAME=]KIND", help=f"{', '.join(KINDS)}: for all channels, or by name", **several)
    add(
        "--missing",
        metavar="[NAME=]MARK",
        type=_mark,
        help="further marks for no reading, such as -1: for all channels, or by name",
        **several,
    )
    add(
        "--valid", metavar="[NAME=]LOW:HIGH", help="readings outside, such as 0: or 0:25, are gaps", **several
    )
    add(
        "--blanks",
        choices=("auto", "gaps"),
        help="auto makes 0 of blanks that mean zero, such as solar at night (default); gaps fills them all",
    )
    add(
        "--duplicates",
        choices=("auto", "mean", "sum", "first", "last"),
        help="for rows that share a time and disagree (default: auto averages a few, and refuses many)",
    )
    add("--start", metavar="TIME", help="the first time to keep, such as 2024-03-01")
    add("--end", metavar="TIME", help="the first time not to keep")
    add(
        "--stamps",
        choices=("start", "end", "since previous"),
        help="whether each time starts or ends its interval, or ends all the time since the row before",
    )
    add("--pad", action="store_true", default=None, help="fill out to --start and --end")
    add("--time-column", metavar="NAME", help="the column of times")
    add("--dayfirst", action=argparse.BooleanOptionalAction, help="03/04/2024 is 3 April, or else 4 March")
    add("--decimal", choices=(".", ","), metavar="MARK", help="the decimal mark: . or ,")
    add("--encoding", metavar="NAME", help="the text's encoding, such as cp1252")
    add(
        "--table",
        metavar="NAME",
        help="a workbook's sheet, an archive's member, a JSON file's list of records, or an HDF5 building",
    )


def _add_many(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("many meters")
    group.add_argument(
        "--by",
        metavar="COLUMN",
        help="IN is a long table or a dataset of any size, whose COLUMN names each row's meter; "
        "OUT is a folder for a Parquet dataset",
    )
    either = group.add_mutually_exclusive_group().add_argument
    either("--jobs", metavar="N", type=_jobs, help="for --by or a folder: use N local worker processes")
    either("--cluster", metavar="ADDRESS", type=_address, help="or use the workers of this Dask scheduler")


def _add_processes(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("dividing a folder among processes").add_argument
    add("--distributed", action="store_true", help="ask Slurm, Open MPI or JAX which process this is")
    add("--processes", metavar="N", type=_count, help="without --distributed: how many processes there are")
    add("--process-id", metavar="I", type=_count, help="which of them this is, from 0")
    add("--coordinator", metavar="HOST:PORT", help="ignored, since processes do not communicate")


def _path_text(text: str) -> str:
    if not text:
        raise argparse.ArgumentTypeError("the path is empty")
    return os.path.expanduser(text)  # No shell expands the ~ in --output=~/a.csv.


def _path(text: str) -> Path:
    return Path(_path_text(text))


def _share(text: str) -> float:
    if not re.fullmatch(r"0?\.[0-9]+", text) or not 0 < float(text) < 1:
        raise argparse.ArgumentTypeError(f"give a share between 0 and 1, such as 0.9, not {text!r}")
    return float(text)


def _count(text: str) -> int:
    if not text.isdecimal():
        raise argparse.ArgumentTypeError(f"give a whole number from 0 up, not {text!r}")
    return int(text)


def _jobs(text: str) -> int:
    if not text.isdecimal() or not int(text):
        raise argparse.ArgumentTypeError(f"give a whole number from 1 up, not {text!r}")
    return int(text)


def _address(text: str) -> str:
    """Refuse what Dask would complete with a guess, or take as a wish for a cluster of its own."""
    if not re.fullmatch(r"(\w+://)?[^/\s]+:\d{1,5}", text):
        raise argparse.ArgumentTypeError(f"give a host and a port, such as tcp://node1:8786, not {text!r}")
    return text


def _mark(text: str) -> str:
    """Refuse a comma between digits, as in -1,-9 or 0,5."""
    if re.search(r"\d,\s*-?\d", text.rpartition("=")[2]):
        raise argparse.ArgumentTypeError(
            f"{text!r} may be one mark or several: put spaces between marks, and write decimals with a point"
        )
    return text
