"""The strongest rival: one LightGBM model for all channels, trained in moved copies of the table's gaps.

python benchmarks/boosted.py home.csv whole.csv    the script that cold_start.py times
"""

import sys

import lightgbm
import numpy as np
import pandas as pd
from scipy.ndimage import gaussian_filter1d

from npil_jax.meters.tensor import calendar

PARTNERS = 3
EXAMPLES, MAX_ROUNDS = 120_000, 40
SETTINGS = {
    "learning_rate": 0.05,
    "num_leaves": 31,
    "min_data_in_leaf": 100,
    "feature_fraction": 0.5,
    "lambda_l2": 20,
    "max_bin": 63,
    "num_threads": 1,
    "verbose": -1,
}


def mean_day(table: pd.DataFrame) -> pd.DataFrame:
    """The mean at each time of day, smoothed by a Gaussian of 30 minutes."""
    places = calendar(table.index)
    slots = table.groupby(places.slot).mean().interpolate(limit_direction="both").to_numpy()
    smooth = gaussian_filter1d(slots, places.slots / 48, axis=0, mode="wrap")
    return pd.DataFrame(smooth[places.slot], table.index, table.columns)


def describe(table: pd.DataFrame, usual: pd.DataFrame, partners: np.ndarray, cells: tuple) -> np.ndarray:
    """Return the features of some cells. The first is a guess for the trees to correct."""
    places, (rows, channels) = calendar(table.index), cells
    day, residual = places.slots, table - usual
    clock = (table * 0).add(np.arange(len(table)), axis=0)
    before, after = clock.ffill().to_numpy(), clock.bfill().to_numpy()
    since, until = np.arange(len(table))[:, None] - before, after - np.arange(len(table))[:, None]
    distance = np.nan_to_num(np.fmin(since, until), nan=len(table))
    line, carried = (
        each.interpolate(limit_direction="both").fillna(0).to_numpy() for each in (table, residual)
    )
    guess = usual.to_numpy() + carried * np.exp(-distance / max(2, day / 24))

    def look_up(values: pd.DataFrame, at: np.ndarray) -> np.ndarray:
        inside = (at >= 0) & (at < len(table))
        return np.where(inside, values.to_numpy()[np.where(inside, at, 0).astype(int), channels], np.nan)

    left, right = before[cells], after[cells]
    columns = [each[cells] for each in (guess, line, carried, usual.to_numpy(), since, until)]
    columns += [places.slot[rows], table.index.day_of_week[rows], channels, carried.mean(axis=1)[rows]]
    columns += [look_up(table, at) for at in (left, right, left - 1, right + 1)]
    columns += [look_up(table, rows + days * day) for days in (-7, -1, 1, 7)]
    for width in {3, max(5, day // 24), max(day // 4, 1), 2 * day}:
        columns.append(look_up(residual.rolling(width, min_periods=1).mean(), left))
        columns.append(look_up(residual[::-1].rolling(width, min_periods=1).mean()[::-1], right))
    for partner in partners[channels].T:
        columns += [each[rows, partner] for each in (line, carried, distance)]
    return np.column_stack(columns).astype(np.float32)


def boosted(table: pd.DataFrame) -> pd.DataFrame:
    """Fill standardised readings."""
    rng, missing, usual = np.random.default_rng(0), table.isna().to_numpy(), mean_day(table)
    likeness = (table - usual).corr(min_periods=8).abs().fillna(0).to_numpy() - 2 * np.eye(table.shape[1])
    partners = np.argsort(-likeness)[:, : min(PARTNERS, table.shape[1] - 1)]
    features, truths = [], []
    for _ in range(MAX_ROUNDS):
        is_sparse = missing.mean() > 0.5
        moved = rng.random(table.shape) < 0.15 if is_sparse else np.roll(missing, rng.integers(len(table)), 0)
        hidden = moved & ~missing
        features.append(describe(table.mask(hidden), usual, partners, np.nonzero(hidden)))
        truths.append(table.to_numpy()[hidden])
        if sum(map(len, truths)) > min(EXAMPLES, 5 * (~missing).sum()):
            break
    inputs, truth = np.concatenate(features), np.concatenate(truths)
    trees = lightgbm.train(
        SETTINGS, lightgbm.Dataset(inputs, truth - inputs[:, 0]), 180 if len(truth) > 30_000 else 80
    )
    inputs, filled = describe(table, usual, partners, np.nonzero(missing)), table.to_numpy(copy=True)
    filled[missing] = inputs[:, 0] + trees.predict(inputs, num_threads=1)
    return pd.DataFrame(filled, table.index, table.columns)


def fill_file(source: str, target: str) -> None:
    table = pd.read_csv(source, index_col=0, parse_dates=True)
    mean, deviation = table.mean(), table.std()
    table.fillna(boosted((table - mean) / deviation) * deviation + mean).to_csv(target)


if __name__ == "__main__":
    fill_file(*sys.argv[1:])
