"""Does the 90% range of a gap's total hold the truth, from an hour to a month?

    python benchmarks/totals.py FOLDER [--design] [--meters 30] [--seed 0]

Single meters lose gaps of several lengths at random times, from records of a year, a quarter and four weeks.
Widths and errors are medians, over the estimate. See corpus.py for FOLDER. The sampler was designed on every
other meter (--design), and the rest are scored by default. Their seed 0 guided one constant.
"""

import argparse
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import corpus
import numpy as np
import pandas as pd

import npil_jax
from npil_jax.meters.runs import mask_of, runs
from npil_jax.recovery.totalling.figures import SumMeasure
from npil_jax.recovery.totalling.ranges import THOROUGH, draw_outcomes

# For each record's days, how many gaps of each length in hours it loses.
GAPS = {
    364: {720: 1, 336: 1, 120: 3, 48: 3, 24: 4, 6: 6, 1: 8},
    91: {720: 1, 120: 1, 24: 1, 6: 3, 1: 4},
    28: {120: 1, 24: 1, 6: 3, 1: 4},
}
FILES = {
    "London": corpus.LONDON,
    "Swiss": corpus.SWISS,
    "Cambridge": corpus.CAMBRIDGE,
    "Fontana": corpus.FONTANA,
}


class Trial(NamedTuple):
    group: str
    days: int
    load: pd.Series
    hidden: np.ndarray


def lose(rng: np.random.Generator, rows: int, hour: int, counts: dict[int, int]) -> np.ndarray:
    """Place the gaps so that none touches another."""
    hidden = np.zeros(rows, bool)
    for hours, count in counts.items():
        while count:
            start = hour * rng.integers(rows // hour - hours + 1)
            if not hidden[max(start - 1, 0) : start + hours * hour + 1].any():
                hidden[start : start + hours * hour] = True
                count -= 1
    return hidden


def trials(folder: Path, design: bool, meters: int, seed: int) -> Iterator[Trial]:
    rng = np.random.default_rng(seed)
    for group, file in FILES.items():
        table = pd.read_parquet(folder / f"{file}.parquet").drop(columns="temp_c", errors="ignore")
        table = table.iloc[:, 0 if design else 1 :: 2]
        hour = pd.Timedelta("1h") // (table.index[1] - table.index[0])
        for days, counts in GAPS.items():
            rows = days * 24 * hour
            for column in rng.permutation(table.shape[1])[: meters if rows <= len(table) else 0]:
                start = 24 * hour * rng.integers((len(table) - rows) // (24 * hour) + 1)
                load = table.iloc[start : start + rows, column].astype(float)
                if load.count() > 0.95 * rows and load.nunique() > 10:
                    yield Trial(group, days, load, lose(rng, rows, hour, counts))


def score(trial: Trial, result: npil_jax.Recovery) -> pd.DataFrame:
    """Take ranges as `totals` does, but over the gaps. Leave out those that the corpus itself much lacks."""
    (starts, stops), maker = runs(trial.hidden), result._maker
    measure = SumMeasure(maker.record.channels[0], starts, counted=mask_of(starts, stops, len(trial.load)))
    outcomes = draw_outcomes(maker, [measure], THOROUGH)
    (estimate,), ((lower,), (upper,)) = outcomes.estimate, outcomes.range(0.9)
    truth = measure.of(trial.load.fillna(result.frame).to_numpy())
    slack = 1e-9 * (1 + abs(truth))
    gaps = {
        "group": trial.group,
        "days": trial.days,
        "hours": (stops - starts) * 24 * trial.days // len(trial.load),
        "held": (lower - slack <= truth) & (truth <= upper + slack),
        "width": (upper - lower) / 2 / estimate,
        "error": abs(truth - estimate) / estimate,
    }
    return pd.DataFrame(gaps)[
        np.add.reduceat(trial.hidden & trial.load.isna().to_numpy(), starts) < 0.1 * (stops - starts)
    ]


def report(gaps: pd.DataFrame) -> None:
    figures = {"gaps": ("held", "size"), "held": ("held", "mean")}
    figures |= {"half width": ("width", "median"), "error": ("error", "median")}
    print(
        gaps.groupby("hours").agg(**figures).to_markdown(floatfmt=(".0f", ".0f", ".2f", ".2f", ".2f")),
        end="\n\n",
    )
    for part in ("days", "group"):
        print(gaps.pivot_table("held", part, "hours").to_markdown(floatfmt=".2f"), end="\n\n")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--design", action="store_true", help="use the meters that guided the design")
    parser.add_argument("--meters", type=int, default=30, help="the most for each dataset and record length")
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    found = [
        score(trial, npil_jax.recover(trial.load.mask(trial.hidden), kinds="energy", blanks="gaps"))
        for trial in trials(**vars(arguments))
    ]
    report(pd.concat(found))


if __name__ == "__main__":
    main()
