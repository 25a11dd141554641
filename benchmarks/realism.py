"""Measure whether draws look like the load that was hidden, and whether ranges hold the true totals.

python benchmarks/realism.py CORPUS [--development] [--meters 6] [--seed 0]

CORPUS is the folder of real meters that docs/accuracy.md describes. By default the months that were set
aside are scored. Inside gaps of four rows or more:

  events, peaks   steps of over half a standard deviation, and each gap's highest value, over the truth's
  CRPS            of single readings and of gap totals, over that of pasting in the record's other days
  gaps            the share of gap totals inside the draws' 90% range

`days` and `months` are the shares of totals with any estimate that lie inside the range of `totals`.
`register` is the share inside the interval when the load is added up and given as a register.
"""

import argparse
import time
import warnings
from collections import Counter
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import gaps
import numpy as np
import pandas as pd

import npil_jax
from npil_jax.meters.runs import runs

DRAWS = 39
SHORTEST_GAP = 4


class Group(NamedTuple):
    """Meters of one sort, with the months that were set aside and those that the sampler was developed on."""

    file: str
    columns: str
    set_aside: tuple[str, ...]
    development: tuple[str, ...]


GROUPS = {
    "London homes": Group("lcl_london_homes_30min", ".", ("2013-08", "2013-09"), ("2013-03", "2013-05")),
    "Swiss homes": Group("swiss_homes_15min", ".", ("2018-12",), ("2018-11",)),
    "buildings": Group(
        "cambridge_buildings_1h_2008_2012", ".", ("2012-02", "2012-05"), ("2009-05", "2011-11")
    ),
    "solar": Group("citylearn_fontana_homes_1h", "pv", ("2017-04", "2017-05"), ("2016-11", "2017-03")),
    "REFIT mains": Group("refit_house2_1min", "mains", ("2015-01",), ("2014-04", "2014-06")),
    "UK-DALE mains": Group("ukdale_house2_1min", "mains", ("2013-09",), ("2013-06", "2013-07")),
}
SET_ASIDE_FROM = {"swiss_homes_15min": "2018-12-03"}


def five_days(rng: np.random.Generator, shape: tuple[int, int], day: int) -> gaps.Hidden:
    lost = np.zeros(shape, bool)
    start = rng.integers(shape[0] - 5 * day)
    lost[start : start + 5 * day] = True
    return lost


PATTERNS = {name: gaps.PATTERNS[name] for name in ("dropouts", "meter down", "whole days", "all at once")}
PATTERNS["five days"] = five_days


def records(corpus: Path, group: Group, development: bool, count: int) -> Iterator[pd.Series]:
    """Yield `count` months of single meters. If there are too few meters, they are used again."""
    table = pd.read_parquet(corpus / f"{group.file}.parquet").drop(columns="temp_c", errors="ignore")
    if not development:
        table = table.loc[SET_ASIDE_FROM.get(group.file) :]
    months = group.development if development else group.set_aside
    for number in range(count):
        month = table.loc[months[number % len(months)]].filter(regex=group.columns)
        month = month.loc[:, (month.isna().mean() < 0.3) & (month.nunique() > 10)]
        yield month.iloc[:, (2 * number + 1) * month.shape[1] // (2 * count)].astype(float).rename("load")


def crps(draws: np.ndarray, truth: np.ndarray) -> float:
    """The continuous ranked probability score, without the bias of a small sample."""
    pairs = abs(draws[:, None] - draws).sum() / (len(draws) * (len(draws) - 1))
    return abs(draws - truth).sum() / len(draws) - pairs / 2


def score_gaps(
    truth: np.ndarray, hidden: np.ndarray, estimate: np.ndarray, draws: np.ndarray, day: int
) -> Counter:
    """Sum each figure over the gaps, for series in standard deviations above the lowest reading."""
    sums: Counter = Counter()
    seen = np.where(hidden, np.nan, truth)
    for start, stop in zip(*runs(hidden), strict=True):
        if stop - start < SHORTEST_GAP:
            continue
        others = np.lib.stride_tricks.sliding_window_view(seen, stop - start)[start % day :: day]
        others = others[np.isnan(others).mean(axis=1) < 0.25]
        if len(others) < 5:
            continue
        others = pd.DataFrame(others.T).interpolate(limit_direction="both").to_numpy().T
        real, drawn = truth[start:stop], draws[:, start:stop]
        for name, fills in (("true", real[None]), ("estimate", estimate[None, start:stop]), ("draws", drawn)):
            sums[f"{name} events"] += (abs(np.diff(fills)) > 0.5).sum() / len(fills)
            sums[f"{name} peaks"] += fills.max(axis=1).mean()
        for name, fills in (("pasted", others), ("draws", drawn)):
            sums[f"{name} readings"] += crps(fills, real)
            sums[f"{name} totals"] += crps(fills.sum(axis=1), real.sum())
        sums.update(held("gaps", real.sum(), *np.quantile(drawn.sum(axis=1), [0.05, 0.95], method="weibull")))
    return sums


def held(name: str, truth: np.ndarray, lower: np.ndarray, upper: np.ndarray) -> dict[str, int]:
    slack = 1e-9 * (1 + abs(truth))
    return {f"{name} held": np.sum((lower - slack <= truth) & (truth <= upper + slack)), name: np.size(truth)}


def score_totals(result: npil_jax.Recovery, load: pd.Series) -> Counter:
    """Readings that the corpus itself lacks have no truth, so they stay in the ranges and out of the test."""
    sums: Counter = Counter()
    for name, period, rule in (("days", "1D", "1D"), ("months", "1M", "MS")):
        totals, periods = result.totals(period), load.fillna(result.frame).resample(rule)
        lacking = load.isna().resample(rule).mean().to_numpy()
        tested = totals.estimated.to_numpy() > 10 * lacking
        sums.update(
            held(name, *(each.to_numpy()[tested] for each in (periods.sum(), totals.lower, totals.upper)))
        )
    return sums


def trial(load: pd.Series, hidden: np.ndarray, day: int) -> Counter:
    started = time.process_time()
    result = npil_jax.recover(load.mask(hidden), kinds="energy")
    recovered = time.process_time()
    draws = np.array([draw.to_numpy() for draw in result.sample(DRAWS)])
    sums = Counter(
        {"recover seconds": recovered - started, "draw seconds": (time.process_time() - recovered) / DRAWS}
    )
    truth, estimate, draws = (
        (each - load.min()) / load.std() for each in (load.to_numpy(), result.frame.to_numpy(), draws)
    )
    sums.update(score_gaps(truth, hidden, estimate, draws, day))
    sums.update(score_totals(result, load))
    register = 1000 + load.cumsum()
    counted = npil_jax.recover(register.mask(hidden), kinds="register")
    sums.update(
        held("register", *(each.to_numpy()[hidden] for each in (register, counted.lower, counted.upper)))
    )
    return sums


def figures(sums: pd.DataFrame) -> pd.DataFrame:
    table = {
        f"{what}, {name}": sums[f"{name} {what}"] / sums[f"true {what}"]
        for what in ("events", "peaks")
        for name in ("estimate", "draws")
    }
    table |= {
        f"CRPS, {what}": sums[f"draws {what}"] / sums[f"pasted {what}"] for what in ("readings", "totals")
    }
    table |= {what: sums[f"{what} held"] / sums[what] for what in ("gaps", "days", "months", "register")}
    return pd.DataFrame(table | {"draw / recover": sums["draw seconds"] / sums["recover seconds"]})


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("corpus", type=Path)
    parser.add_argument("--development", action="store_true", help="score the months used in development")
    parser.add_argument("--meters", type=int, default=6, help="records in each group; half as many at 1 min")
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")

    trials = []
    for name, group in GROUPS.items():
        count = arguments.meters // 2 if group.file.endswith("1min") else arguments.meters
        for number, load in enumerate(records(arguments.corpus, group, arguments.development, count)):
            day = pd.Timedelta(days=1) // (load.index[1] - load.index[0])
            for place, (pattern, lose) in enumerate(PATTERNS.items()):
                rng = np.random.default_rng([arguments.seed, number, place])
                hidden = lose(rng, (len(load), 1), day)[:, 0] & load.notna().to_numpy()
                if not number and not place:
                    npil_jax.recover(load.mask(hidden))  # Compiles.
                trials.append({"group": name, "pattern": pattern, **trial(load, hidden, day)})
    sums = pd.DataFrame(trials).set_index(["group", "pattern"])
    by_group = figures(sums.groupby("group", sort=False).sum())
    by_group.loc["mean"] = by_group.mean()
    print(by_group.to_markdown(floatfmt=".2f"), end="\n\n")
    print(figures(sums.groupby("pattern", sort=False).sum()).to_markdown(floatfmt=".2f"), end="\n\n")
    print(f"Tested: {', '.join(f'{sums[what].sum():,.0f} {what}' for what in ('gaps', 'days', 'months'))}.")


if __name__ == "__main__":
    main()
