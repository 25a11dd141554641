"""The gap fillers that a user might choose instead of `recover`.

Each takes standardised readings on whole days of a regular grid, and returns a table with no gaps.
"""

import warnings
from collections.abc import Callable

import numpy as np
import pandas as pd
from boosted import mean_day
from sklearn.impute import KNNImputer
from tensorly import cp_to_tensor
from tensorly.decomposition import parafac

from npil_jax import core
from npil_jax.meters.tensor import calendar, to_table, to_tensor
from npil_jax.recovery.filling.plain import complete_tensor

Filler = Callable[[pd.DataFrame], pd.DataFrame]
CP_RANKS = (1, 2, 4, 8)


def linear(table: pd.DataFrame) -> pd.DataFrame:
    return table.interpolate(limit_direction="both")


def seasonal(table: pd.DataFrame) -> pd.DataFrame:
    """Interpolate what is left once the mean day is taken out."""
    usual = mean_day(table)
    return linear(table - usual) + usual


def utility_rule(table: pd.DataFrame) -> pd.DataFrame:
    """A straight line for up to two hours, and else the mean of the three nearest days of the same type."""
    places = calendar(table.index)
    days = table.to_numpy().reshape(places.days, places.slots, -1)
    is_weekend, copied = table.index.day_of_week[:: places.slots] >= 5, np.empty_like(days)
    for day in range(places.days):
        cost = abs(np.arange(places.days) - day) + places.days * (is_weekend != is_weekend[day])
        others = np.ma.masked_invalid(days[np.argsort(cost, kind="stable")[1:]])
        copied[day] = (
            np.ma.masked_where((~others.mask).cumsum(axis=0) > 3, others).mean(axis=0).filled(np.nan)
        )
    clock = (table * 0).add(np.arange(len(table)), axis=0)
    is_short = clock.bfill() - clock.ffill() - 1 <= places.slots / 12
    copies = pd.DataFrame(copied.reshape(table.shape), table.index, table.columns)
    return table.fillna(copies.mask(is_short)).fillna(linear(table))


def twin_regression(table: pd.DataFrame) -> pd.DataFrame:
    """Take out the mean day, fill each channel from one that follows it closely, and interpolate the rest."""
    usual = mean_day(table)
    residual = table - usual
    helped, correlations = residual.copy(), residual.corr(min_periods=10)
    for name, others in correlations.items():
        if (others := others.drop(name).dropna()).abs().max() > 0.8:
            twin = others.abs().idxmax()
            slope = others[twin] * residual[name].std() / residual[twin].std()
            helped[name] = residual[name].fillna(slope * residual[twin])
    return usual + linear(helped)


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


def npil(table: pd.DataFrame) -> pd.DataFrame:
    """The fit behind `recover(method="npil")`."""
    filled = complete_tensor(table.to_numpy().T, calendar(table.index), core.Npil(), seed=0)
    return pd.DataFrame(filled.T, table.index, table.columns)


SIMPLE: dict[str, Filler] = {
    "linear interpolation": linear,
    "mean day": mean_day,
    "mean day + interpolation": seasonal,
    "the utility rule": utility_rule,
    "regression on a twin": twin_regression,
    "KNNImputer on days": similar_days,
}
TENSOR: dict[str, Filler] = {"TensorLy masked CP": masked_cp, "NPIL": npil}
