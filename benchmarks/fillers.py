"""The gap fillers that a user might choose instead of `recover`.

Each takes standardised readings on whole days of a regular grid, and returns a table with no gaps.
"""

import warnings
from collections.abc import Callable

import numpy as np
import pandas as pd
from scipy.ndimage import gaussian_filter1d
from sklearn.experimental import enable_iterative_imputer  # noqa: F401
from sklearn.impute import IterativeImputer, KNNImputer
from tensorly import cp_to_tensor
from tensorly.decomposition import parafac

from npil_jax import core
from npil_jax.meters.tensor import calendar, to_table, to_tensor
from npil_jax.recovery.plain import complete_tensor

Filler = Callable[[pd.DataFrame], pd.DataFrame]
CP_RANKS = (1, 2, 4, 8)


def linear(table: pd.DataFrame) -> pd.DataFrame:
    return table.interpolate(limit_direction="both")


def mean_day(table: pd.DataFrame) -> pd.DataFrame:
    """The mean at each time of day, smoothed by a Gaussian of 30 minutes."""
    places = calendar(table.index)
    slots = table.groupby(places.slot).mean().interpolate(limit_direction="both").to_numpy()
    smooth = gaussian_filter1d(slots, places.slots / 48, axis=0, mode="wrap")
    return pd.DataFrame(smooth[places.slot], table.index, table.columns)


def seasonal(table: pd.DataFrame) -> pd.DataFrame:
    """Interpolate what is left once the mean day is taken out."""
    usual = mean_day(table)
    return linear(table - usual) + usual


def chained_regression(table: pd.DataFrame) -> pd.DataFrame:
    """scikit-learn's IterativeImputer, with the mean day as further columns."""
    with warnings.catch_warnings(action="ignore"):
        filled = IterativeImputer(max_iter=5).fit_transform(np.column_stack([table, mean_day(table)]))
    return pd.DataFrame(filled[:, : table.shape[1]], table.index, table.columns)


def similar_days(table: pd.DataFrame) -> pd.DataFrame:
    """scikit-learn's KNNImputer with a day as a sample, on means of at least five minutes."""
    coarse = table.resample(max(table.index[1] - table.index[0], pd.Timedelta("5min"))).mean()
    days = coarse.to_numpy().reshape(calendar(table.index).days, -1)
    filled = KNNImputer(keep_empty_features=True).fit_transform(days).reshape(coarse.shape)
    return pd.DataFrame(filled, coarse.index, table.columns).reindex(table.index, method="ffill")


def masked_cp(table: pd.DataFrame) -> pd.DataFrame:
    """TensorLy's `parafac` with a mask, at the rank that does best in copies of the gaps, a day later."""
    places = calendar(table.index)
    tensor = to_tensor(table.to_numpy(), places).astype(float)
    known = ~np.isnan(tensor)
    held = known & np.roll(~known, 1, axis=2) & (np.arange(places.days) % 3 == 0)

    def complete(mask: np.ndarray, rank: int) -> np.ndarray:
        with warnings.catch_warnings(action="ignore"):
            model = parafac(np.where(mask, tensor, 0), rank, mask=mask, l2_reg=1e-3, random_state=0)
        return cp_to_tensor(model)

    rank = min(CP_RANKS, key=lambda rank: np.sum((complete(known & ~held, rank) - tensor)[held] ** 2))
    return pd.DataFrame(to_table(complete(known, rank), places), table.index, table.columns)


def published_npil(table: pd.DataFrame) -> pd.DataFrame:
    """The fit behind `recover(method="npil")`."""
    filled = complete_tensor(table.to_numpy().T, calendar(table.index), core.Npil(), seed=0)
    return pd.DataFrame(filled.T, table.index, table.columns)


SIMPLE: dict[str, Filler] = {
    "linear interpolation": linear,
    "mean day": mean_day,
    "mean day + interpolation": seasonal,
    "IterativeImputer": chained_regression,
    "KNNImputer on days": similar_days,
}
TENSOR: dict[str, Filler] = {"TensorLy masked CP": masked_cp, "NPIL as published": published_npil}
