"""How many injected faults the checks find in real meters, and what they flag in the same meters untouched.

    python benchmarks/suspects.py FOLDER [--trials 100] [--plots DIR]

FOLDER holds Parquet tables of real meters, one in each column. Those with a step under 10 minutes are in W,
and the others in kWh. The checks are told neither names nor units. Registers are made by summing the meters.
Each trial puts one fault at a random place in four weeks of a random meter, where it uses any energy. A fault
is found if nine tenths of the readings that it changed are flagged.
"""

import argparse
import math
from collections import Counter
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np
import pandas as pd

from npil_jax.meters.blanks import guess_blanks, zero_blanks
from npil_jax.meters.runs import RowValues, mask_of
from npil_jax.meters.suspect import list_suspects

CODES = (65535, 32767, 4294967.295, 2147483647, 99999, -9999, -1, 9.9e37, 888888)
DAYS = 28
# A fault is found if this share of the readings that it changed is flagged.
FOUND = 0.9
# Changes the readings in place, given the rows of an outage of 6 to 72 hours.
Fault = Callable[[RowValues, slice, np.random.Generator], None]


def error_code(values: RowValues, rows: slice, rng: np.random.Generator) -> None:
    values[rows.start : rows.start + rng.choice([1, 1, 2, 10])] = rng.choice(CODES)


def spike(values: RowValues, rows: slice, rng: np.random.Generator) -> None:
    values[rows.start] = np.nanmax(values) * 10 ** rng.uniform(1, 4)


def stuck(values: RowValues, rows: slice, rng: np.random.Generator) -> None:
    values[rows] = values[rows.start - 1]


def zeros_then_catch_up(values: RowValues, rows: slice, rng: np.random.Generator) -> None:
    values[rows.stop] += np.nansum(values[rows])
    values[rows] = 0


def blanks_then_catch_up(values: RowValues, rows: slice, rng: np.random.Generator) -> None:
    values[rows.stop] += np.nansum(values[rows])
    values[rows] = np.nan


def false_zeros(values: RowValues, rows: slice, rng: np.random.Generator) -> None:
    values[rows.start : rows.start + rng.choice([1, 1, 2, 10])] = 0


# Each fault, and whether it is put into a register.
FAULTS: dict[str, tuple[Fault, bool]] = {
    "error code": (error_code, False),
    "spike": (spike, False),
    "stuck value": (stuck, False),
    "zeros, then a catch-up": (zeros_then_catch_up, False),
    "blanks, then a catch-up": (blanks_then_catch_up, False),
    "register's false zeros": (false_zeros, True),
    "register stuck": (stuck, True),
}


def kind_of(table: pd.DataFrame) -> str:
    return "level" if table.index[1] - table.index[0] < pd.Timedelta("10min") else "energy"


def as_register(table: pd.DataFrame) -> pd.DataFrame:
    return (table.astype(float).cumsum() + 1000).round(3)


def check(table: pd.DataFrame, kind: str) -> pd.DataFrame:
    """Return the suspect readings, without letting the checks see the channels' names."""
    nameless = table.set_axis(range(table.shape[1]), axis=1)
    nameless.attrs = {"kinds": dict.fromkeys(nameless, kind)}
    suspect = list_suspects(nameless)
    return suspect.assign(channel=table.columns[suspect["channel"]])


def trials(table: pd.DataFrame, fault: Fault, in_register: bool, seed: int) -> Iterator[bool]:
    """Yield whether each injected fault is found. A fault that changes nothing is drawn again."""
    rng, per_hour = np.random.default_rng(seed), pd.Timedelta("1h") / (table.index[1] - table.index[0])
    size = min(int(DAYS * 24 * per_hour), len(table))
    for _ in range(100_000):
        first = rng.integers(len(table) - size + 1)
        window = table.iloc[first : first + size, [rng.integers(table.shape[1])]].astype(float)
        length = int(6 * 12 ** rng.random() * per_hour)  # 6 to 72 hours, evenly on a log scale.
        start = int(rng.integers(1, size - length - 10))
        load = window.iloc[start - 1 : start + length + 1, 0]
        if window.iloc[:, 0].count() < size / 2 or load.isna().any() or not load.iloc[1:-1].any():
            continue
        window = as_register(window) if in_register else window
        clean, values = window.iloc[:, 0].to_numpy(), window.iloc[:, 0].to_numpy(copy=True)
        fault(values, slice(start, start + length), rng)
        changed = (values != clean) & ~np.isnan(clean)
        # An appliance that reads 0 for a while is off, for all that anyone can tell.
        if not changed.any() or (fault is stuck and values[start] == 0):
            continue
        suspect = check(pd.DataFrame(values, window.index), "register" if in_register else kind_of(table))
        starts = window.index.get_indexer(suspect["start"])
        yield mask_of(starts, starts + suspect["rows"].to_numpy(), size)[changed].mean() >= FOUND


def plot(table: pd.DataFrame, suspect: pd.DataFrame, path: Path) -> None:
    """Draw up to 40 flagged runs, from as many meters as can be, among the readings around them."""
    from matplotlib.figure import Figure

    shown = suspect.iloc[np.argsort(suspect.groupby("channel").cumcount().to_numpy(), kind="stable")[:40]]
    rows = math.ceil(len(shown) / 5)
    figure = Figure((20, 2 * rows), layout="constrained")
    for number, row in enumerate(shown.itertuples(), 1):
        start, reach = table.index.get_loc(row.start), max(2 * row.rows, 150)
        around = table[row.channel].iloc[max(start - reach, 0) : start + row.rows + reach]
        axes = figure.add_subplot(rows, 5, number, xticks=[])
        axes.plot(around, linewidth=0.7)
        axes.plot(around[row.start : row.end], "r.", markersize=3)
        axes.set_title(f"{row.channel} {row.start:%Y-%m-%d}: {row.reason}, {row.rows} rows", size=9)
    figure.savefig(path, dpi=80)


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("folder", type=Path)
    parser.add_argument("--trials", type=int, default=100, help="for each fault and table")
    parser.add_argument("--plots", type=Path, help="a folder for pictures of what is flagged untouched")
    arguments = parser.parse_args()

    found, untouched = {}, {}
    for path in sorted(arguments.folder.glob("*.parquet")):
        table = pd.read_parquet(path).drop(columns="temp_c", errors="ignore").dropna(axis=1, how="all")
        name, kind = path.stem.split("_")[0], kind_of(table)
        # Single appliances are idle for most of the time, so they are scored apart from whole buildings.
        groups = (
            {name: table[["mains"]], f"{name} plugs": table.drop(columns="mains")}
            if "mains" in table
            else {name: table}
        )
        for group, meters in groups.items():
            found[group] = {
                label: np.fromiter(trials(meters, *fault, seed), bool, arguments.trials).mean()
                for seed, (label, fault) in enumerate(FAULTS.items())
                if arguments.trials
            }
        suspect, registers = check(table, kind), as_register(table)
        in_registers = check(registers, "register")
        zeroed, _ = zero_blanks(table, guess_blanks(table, dict.fromkeys(table, kind)))
        untouched[name] = {
            "meters": table.shape[1],
            "readings": table.count().sum(),
            "meters flagged": suspect["channel"].nunique(),
            "rows flagged": suspect["rows"].sum(),
            **Counter(suspect["reason"]),
            "runs as registers": len(in_registers),
            "blanks made 0": zeroed.count().sum() - table.count().sum(),
        }
        for label, flagged in (("", suspect), ("_as_registers", in_registers)):
            if arguments.plots and len(flagged):
                arguments.plots.mkdir(parents=True, exist_ok=True)
                plot(table, flagged, arguments.plots / f"{name}{label}.png")

    shares = pd.DataFrame(found)
    plugs = shares.columns.str.endswith("plugs")
    buildings, appliances = shares.loc[:, ~plugs].mean(axis=1), shares.loc[:, plugs].mean(axis=1)
    shares["all buildings"], shares["all plugs"] = buildings, appliances
    shares.loc["all faults"] = shares.mean()
    print(f"Injected faults found:\n{shares.T.to_string(float_format='{:.1%}'.format)}\n")
    print(f"Flagged in the untouched meters:\n{pd.DataFrame(untouched).T.fillna(0).astype(int).to_string()}")


if __name__ == "__main__":
    main()
