"""How often blanks that mean zero are recognised in real meters, and how often real gaps are taken for them.

    python benchmarks/blanks.py FOLDER [--trials 100]

FOLDER is as for suspects.py. Solar arrays are the columns named pv_*, and appliances those beside a `mains`.
Each trial blanks part of 3 to 28 days of real readings, and counts if any blank becomes 0.
"""

import argparse
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np
import pandas as pd

from npil_jax.meters.blanks import guess_blanks, zero_blanks

Random = np.random.Generator
# Given two meters side by side, returns them with blanks.
Pattern = Callable[[pd.DataFrame, Random], pd.DataFrame]
# An appliance under this many watts is on standby, which a log of its use leaves out.
STANDBY = 15


def first_loses(pair: pd.DataFrame, lost: np.ndarray) -> pd.DataFrame:
    return pair.mask(np.column_stack([lost, np.zeros(len(pair), bool)]))


def in_turn(pair: pd.DataFrame, turn: np.ndarray) -> pd.DataFrame:
    return pair.mask(np.column_stack([turn, ~turn]))


def hours(pair: pd.DataFrame, start: int, length: int) -> np.ndarray:
    return np.asarray((pair.index.hour - start) % 24 < length)


def in_bursts(pair: pd.DataFrame, rng: Random) -> np.ndarray:
    return (rng.random(len(pair)) < 0.85)[np.cumsum(rng.random(len(pair)) < 0.15) - 1]


GAPS: dict[str, Pattern] = {
    "18:00 to 22:00 lost": lambda pair, rng: first_loses(pair, hours(pair, 18, 4)),
    "every night lost": lambda pair, rng: first_loses(
        pair, hours(pair, rng.integers(18, 24), rng.integers(7, 14))
    ),
    "all but four hours lost": lambda pair, rng: first_loses(pair, hours(pair, rng.integers(24), 20)),
    "90% lost at random": lambda pair, rng: first_loses(pair, rng.random(len(pair)) < 0.9),
    "85% lost in bursts": lambda pair, rng: first_loses(pair, in_bursts(pair, rng)),
    "85% lost in bursts, alone": lambda pair, rng: first_loses(pair, in_bursts(pair, rng)).iloc[:, :1],
    "most days lost": lambda pair, rng: first_loses(pair, (rng.random(367) < 0.7)[pair.index.day_of_year]),
    "polled in turn": lambda pair, rng: in_turn(pair, np.arange(len(pair)) % 2 == 0),
}


def tariffs(pair: pd.DataFrame, rng: Random) -> pd.DataFrame:
    cheap = hours(pair, rng.integers(21, 24), 8) | (pair.index.day_of_week > rng.choice([4, 6]))
    return in_turn(pair.iloc[:, [0, 0]], cheap)


def share_zeroed(pairs: Iterator[pd.DataFrame], pattern: Pattern, unit: str, trials: int) -> float:
    rng, zeroed = np.random.default_rng(0), []
    while len(zeroed) < trials:
        table = pattern(next(pairs), rng)
        table.columns = [f"{number} {unit}" for number in range(table.shape[1])]
        if table.iloc[:, 0].notna().any():
            zeroed.append(bool(zero_blanks(table, guess_blanks(table, {}))[1]))
    return float(np.mean(zeroed))


def windows(table: pd.DataFrame, firsts: list[str], seconds: list[str]) -> Iterator[pd.DataFrame]:
    """Yield stretches of two different meters, with hardly any gaps of their own."""
    rng, per_day = np.random.default_rng(0), pd.Timedelta(days=1) // (table.index[1] - table.index[0])
    while True:
        names, size = [rng.choice(firsts), rng.choice(seconds)], rng.integers(3, 29) * per_day
        start = rng.integers(len(table) - size + 1)
        pair = table.iloc[start : start + size][names]
        if names[0] != names[1] and pair.notna().mean().min() > 0.97:
            yield pair


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("folder", type=Path)
    parser.add_argument("--trials", type=int, default=100, help="for each pattern and table")
    arguments = parser.parse_args()

    shares: dict[str, dict[str, float]] = {}
    for path in sorted(arguments.folder.glob("*.parquet")):
        table = pd.read_parquet(path).drop(columns="temp_c", errors="ignore")
        solar = [name for name in table if name.startswith("pv_")]
        loads = [name for name in table if name not in solar]
        tests: dict[str, tuple[list[str], list[str], Pattern]] = {}
        if "mains" in table:
            loads.remove("mains")
            tests["ZERO appliance logged while on"] = (
                loads,
                ["mains"],
                lambda pair, _: first_loses(pair, pair.iloc[:, 0] < STANDBY),
            )
        if solar:
            tests["ZERO solar at night"] = (
                solar,
                loads,
                lambda pair, _: first_loses(pair, pair.iloc[:, 0] <= 0),
            )
        buildings, unit = (["mains"], "W") if "mains" in table else (loads, "kWh")
        tests["ZERO idle tariff"] = buildings, loads, tariffs
        tests |= {f"GAP {label}": (buildings, loads, pattern) for label, pattern in GAPS.items()}
        shares[path.stem.split("_")[0]] = {
            label: share_zeroed(windows(table, firsts, seconds), pattern, unit, arguments.trials)
            for label, (firsts, seconds, pattern) in tests.items()
        }
    result = pd.DataFrame(shares).sort_index(ascending=False)
    print(result.assign(all=result.mean(axis=1)).to_string(float_format="{:.1%}".format, na_rep="-"))


if __name__ == "__main__":
    main()
