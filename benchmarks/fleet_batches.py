"""Does a meter fare as well in a fleet's batch as alone, where spans and steps differ?

    python benchmarks/fleet_batches.py FOLDER [--meters 90] [--seed 0]

The meters are real London homes (see corpus.py) in eight weeks. A third keep their span and step, a third are
cut to a random part of it, and a third are summed to hours and cut too. Each loses outages of 30 minutes to
two days. The table gives the batch's RMSE over that alone, as a geometric mean over the meters, and how often
the 90% intervals of single readings and the 90% range of what was added held the truth.
"""

import argparse
import warnings
from pathlib import Path

import corpus
import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd

import npil_jax

GROUPS = ("whole span", "part of it", "hourly, part of it")
OUTAGES, SHORTEST_SHARE = 10, 0.25


def make_meter(home: pd.Series, group: str, rng: np.random.Generator) -> tuple[pd.Series, pd.Series]:
    """Return the truth, and what is left of it."""
    truth = home.interpolate(limit_direction="both")
    truth = truth.resample("1h").sum() if group.startswith("hourly") else truth
    per_day = pd.Timedelta(days=1) // (truth.index[1] - truth.index[0])
    if group != "whole span":
        rows = int(len(truth) * rng.uniform(SHORTEST_SHARE, 1))
        truth = truth.iloc[rng.integers(len(truth) - rows + 1) :][:rows]
    seen = truth.copy()
    for start in rng.integers(len(truth), size=OUTAGES):
        seen.iloc[start : start + int((2 * per_day) ** rng.uniform())] = np.nan
    seen.iloc[[0, -1]] = truth.iloc[[0, -1]]
    return truth, seen


def score(truth: pd.Series, lost: pd.Series, bands: list[pd.Series], reach: tuple[float, float]) -> dict:
    estimate, lower, upper = (band[lost] for band in bands)
    return {
        "rmse": np.sqrt(((estimate - truth[lost]) ** 2).mean()),
        "intervals held": truth[lost].between(lower, upper).mean(),
        "ranges held": reach[0] <= truth[lost].sum() <= reach[1],
        "range": reach[1] - reach[0],
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--meters", type=int, default=90)
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    rng, window = np.random.default_rng(arguments.seed), (corpus.LONDON, "2013-08-05", 56)
    (homes,) = corpus.tables(arguments.folder, corpus.Group(*window, arguments.meters, together=True))
    groups = {name: GROUPS[at % len(GROUPS)] for at, name in enumerate(homes)}
    meters = {name: make_meter(homes[name].rename("kwh"), groups[name], rng) for name in homes}
    long = pd.concat({name: seen.dropna() for name, (_, seen) in meters.items()}, names=["meter", "time"])
    lazy = npil_jax.recover_fleet(
        dd.from_pandas(long.reset_index(), 1), "meter", summary=True, intervals=True
    )
    readings, summary = dask.compute(*lazy, scheduler="synchronous")
    readings, summary = readings.set_index(["meter", "timestamp"]), summary.set_index("meter")

    batched, alone = {}, {}
    for name, (truth, seen) in meters.items():
        bands = [readings.loc[name, column] for column in ("kwh", "kwh_lower", "kwh_upper")]
        reach = summary.loc[name, "kwh_added_lower"], summary.loc[name, "kwh_added_upper"]
        batched[name] = score(truth, seen.isna(), bands, reach)
        own = npil_jax.recover(seen, kinds="energy")
        (amount,) = own._amounts.channels
        alone[name] = score(
            truth, seen.isna(), [own.frame, own.lower, own.upper], (amount.lower, amount.upper)
        )
    ours, theirs = (pd.DataFrame.from_dict(each, "index").astype(float) for each in (batched, alone))
    held = ["intervals held", "ranges held"]
    ratios = np.exp(np.log(ours[["rmse", "range"]] / theirs[["rmse", "range"]]).groupby(groups).mean())
    parts = [ours[held].groupby(groups).mean(), theirs[held].groupby(groups).mean().add_suffix(" alone")]
    table = pd.concat([ratios.add_suffix(" over alone"), *parts], axis=1)
    print(table.loc[list(GROUPS)].to_markdown(floatfmt=".2f"))


if __name__ == "__main__":
    main()
