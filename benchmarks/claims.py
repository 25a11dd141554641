"""Is the error that `recover` reports the error that it makes?

    python benchmarks/claims.py FOLDER [--design] [--seeds 3]

Readings are hidden, and each row of `Recovery.errors` is set beside the true RMSE in the real gaps of its
class. The pooled ratio divides the root of all claimed squares by that of all true ones, each in its
channel's standard deviations. See corpus.py for FOLDER.
"""

import argparse
import warnings
from collections.abc import Iterator
from pathlib import Path

import corpus
import gaps
import numpy as np
import pandas as pd

import npil_jax
from npil_jax.meters.runs import runs
from npil_jax.recovery.self_test.audit import class_labels
from npil_jax.recovery.self_test.holdout import CLASS_LIMITS

PATTERNS = gaps.PATTERNS | {"evenings": gaps.evenings}
ALONE = ["sparse", "dropouts", "meter down", "whole days", "evenings"]


def compare(table: pd.DataFrame, pattern: str, seed: int) -> Iterator[dict]:
    step = table.index[1] - table.index[0]
    gappy = table.mask(
        PATTERNS[pattern](np.random.default_rng(seed), table.shape, pd.Timedelta("1D") // step)
    )
    result = npil_jax.recover(gappy, seed=seed)
    for row in result.errors.itertuples():
        starts, stops = runs(gappy[row.channel].isna().to_numpy())
        classes = np.array(class_labels(step))[np.searchsorted(CLASS_LIMITS // step, stops - starts)]
        errors = (result.frame - table)[row.channel][gappy[row.channel].isna()]
        errors = errors[np.repeat(classes, stops - starts) == row.gap_length].dropna()
        if len(errors):
            true, unit = np.sqrt(np.mean(errors**2)), table[row.channel].std()
            inside = row.rmse_low <= true <= row.rmse_high
            yield {"claimed": row.rmse / unit, "true": true / unit, "inside": inside, "cells": len(errors)}


def summarise(rows: pd.DataFrame) -> dict[str, str]:
    unknown, rows = rows["claimed"].isna(), rows.dropna(subset="claimed")
    ratios = rows["claimed"] / rows["true"]
    pooled = np.sqrt(rows["cells"] @ rows["claimed"] ** 2 / (rows["cells"] @ rows["true"] ** 2))
    return {
        "rows": len(rows),
        "unknown": f"{unknown.mean():.0%}",
        "claimed over true, pooled": f"{pooled:.2f}",
        "middle half of the rows": "{:.2f} to {:.2f}".format(*ratios.quantile([0.25, 0.75])),
        "true inside the range": f"{rows['inside'].mean():.0%}",
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--design", action="store_true", help="use the periods that guided the design")
    parser.add_argument("--seeds", type=int, default=3, help="draws of each pattern on the sample")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    groups = corpus.DESIGN if arguments.design else corpus.TEST
    meters = [
        each
        for name in ("London homes", "Cambridge buildings")
        for each in corpus.tables(arguments.folder, groups[name])
    ]
    sample = npil_jax.load_sample().resample("5min").mean()
    found = {}
    for pattern in [*ALONE, "channel down"]:
        trials = [(sample, seed) for seed in range(arguments.seeds)]
        trials += [(meter, seed) for seed, meter in enumerate(meters) if pattern in ALONE]
        found[pattern] = summarise(
            pd.DataFrame([row for table, seed in trials for row in compare(table, pattern, seed)])
        )
    print(pd.DataFrame(found).T.to_markdown())


if __name__ == "__main__":
    main()
