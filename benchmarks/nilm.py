"""Measure whether filling the mains helps a disaggregator, which is what the paper recovers data for.

python benchmarks/nilm.py CORPUS [--seeds 3]

For each home and seed, a small sequence-to-point network (Zhang et al., 2018) learns four appliances from
earlier weeks of the undamaged mains. The mains of three later weeks are then damaged, filled in each way,
and disaggregated. The tables give each appliance's errors over those weeks, as means over homes and seeds.
"""

import argparse
import warnings
from collections.abc import Iterator
from itertools import pairwise
from pathlib import Path
from typing import NamedTuple

import gaps
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pandas as pd
from jaxtyping import Array, Float, Int, PRNGKeyArray

import npil_jax

APPLIANCES = ["kettle", "dishwasher", "washingmachine", "microwave"]
ROWS_PER_DAY = 1440
WINDOW = 99
# The width, stride and filters of each convolution.
CONVOLUTIONS = [(7, 1, 16), (5, 2, 24), (5, 2, 24)]
HIDDEN, STEPS, BATCH = 128, 3000, 128
KILOWATT = 1000.0
DRAWS = 8
DAMAGES = {"dropouts": gaps.dropouts, "outages": gaps.meter_down}

Layers = list[tuple[Float[Array, "inputs outputs"], Float[Array, " outputs"]]]


class Home(NamedTuple):
    file: str
    train: slice
    test: slice


HOMES = {
    "REFIT 2": Home(
        "refit_house2_1min", slice("2014-07-01", "2014-12-31"), slice("2015-01-10", "2015-01-30")
    ),
    "UK-DALE 2": Home(
        "ukdale_house2_1min", slice("2013-05-21", "2013-07-31"), slice("2013-09-16", "2013-10-06")
    ),
}


def init(key: PRNGKeyArray) -> Layers:
    shapes, length, channels = [], WINDOW, 1
    for width, stride, filters in CONVOLUTIONS:
        shapes.append((width * channels, filters))
        length, channels = (length - width) // stride + 1, filters
    shapes += pairwise([length * channels, HIDDEN, len(APPLIANCES)])
    weights = jax.nn.initializers.he_normal()
    keys = jax.random.split(key, len(shapes))
    return [(weights(each, shape), jnp.zeros(shape[1])) for each, shape in zip(keys, shapes, strict=True)]


def apply(
    layers: Layers, mains: Float[Array, " time"], centres: Int[Array, " batch"]
) -> Float[Array, "batch appliance"]:
    """Return each appliance's power at the centres of windows of the mains, all in kW."""
    hidden = mains.take(centres[:, None] + jnp.arange(WINDOW) - WINDOW // 2, mode="clip")[..., None]
    for (width, stride, _), (weight, bias) in zip(CONVOLUTIONS, layers, strict=False):
        # As a product of patches, since XLA's convolutions are slow to train on a CPU.
        stop = hidden.shape[1] - width + 1
        patches = jnp.concatenate([hidden[:, tap : stop + tap : stride] for tap in range(width)], axis=-1)
        hidden = jax.nn.relu(patches @ weight + bias)
    (weight, bias), (last_weight, last_bias) = layers[-2:]
    return jax.nn.relu(hidden.reshape(len(hidden), -1) @ weight + bias) @ last_weight + last_bias


@jax.jit
def train(key: PRNGKeyArray, mains: Float[Array, " time"], targets: Float[Array, "time appliance"]) -> Layers:
    optimizer = optax.adam(optax.warmup_cosine_decay_schedule(0, 3e-3, 100, STEPS))
    init_key, batch_key = jax.random.split(key)

    def step(state: tuple[Layers, optax.OptState], centres: Int[Array, " batch"]) -> tuple[tuple, None]:
        layers, moments = state
        gradient = jax.grad(lambda layers: jnp.mean((apply(layers, mains, centres) - targets[centres]) ** 2))(
            layers
        )
        updates, moments = optimizer.update(gradient, moments)
        return (optax.apply_updates(layers, updates), moments), None

    layers, batches = init(init_key), jax.random.randint(batch_key, (STEPS, BATCH), 0, len(mains))
    return jax.lax.scan(step, (layers, optimizer.init(layers)), batches)[0][0]


@jax.jit
def disaggregate(layers: Layers, mains: Float[Array, " time"]) -> Float[Array, "time appliance"]:
    """Turn whole days of mains into appliances, in W. Outputs under 20 W are the network's noise."""
    days = jnp.arange(len(mains)).reshape(-1, ROWS_PER_DAY // 8)
    watts = KILOWATT * jax.lax.map(lambda rows: apply(layers, mains / KILOWATT, rows), days)
    return jnp.where(watts > 20, watts, 0).reshape(len(mains), -1)


def fills(damaged: pd.Series, seed: int) -> Iterator[tuple[str, list[pd.Series]]]:
    """Yield each way of filling. Where it gives several series, their disaggregations are averaged."""
    yield "zeros", [damaged.fillna(0)]
    yield "last value", [damaged.ffill().bfill()]
    yield "line", [damaged.interpolate(limit_direction="both")]
    yield "NPIL", [npil_jax.recover(damaged, method="npil", seed=seed).frame]
    result = npil_jax.recover(damaged, seed=seed)
    draws = list(result.sample(DRAWS, seed))
    yield "estimate", [result.frame]
    yield "one draw", draws[:1]
    yield f"{DRAWS} draws", draws


def errors(layers: Layers, versions: list[pd.Series], truth: pd.DataFrame) -> pd.DataFrame:
    """Return the mean absolute error in W, and the energy found as a percentage of the true energy."""
    found = np.mean([disaggregate(layers, each.to_numpy(np.float32)) for each in versions], axis=0)
    found = pd.DataFrame(found, truth.index, truth.columns).where(truth.notna())
    error = found - truth
    return pd.DataFrame(
        {
            "MAE (W)": error.abs().mean(),
            "RMSE (W)": (error**2).mean() ** 0.5,
            "energy found (%)": 100 * found.sum() / truth.sum(),
        }
    )


def run(corpus: Path, home: Home, seed: int) -> pd.DataFrame:
    table = pd.read_parquet(corpus / f"{home.file}.parquet")
    known, test = table[home.train].dropna().astype(np.float32) / KILOWATT, table[home.test]
    layers = train(jax.random.key(seed), known["mains"].to_numpy(), known[APPLIANCES].to_numpy())
    # The corpus's own holes are bridged alike for all, and are not scored.
    mains, truth = test["mains"].interpolate(limit_direction="both"), test[APPLIANCES]
    results, undamaged = {}, errors(layers, [mains], truth)
    for damage, lose in DAMAGES.items():
        results[damage, "undamaged"] = undamaged
        damaged = mains.mask(lose(np.random.default_rng(seed), (len(mains), 1), ROWS_PER_DAY)[:, 0])
        for name, versions in fills(damaged, seed):
            results[damage, name] = errors(layers, versions, truth)
    return pd.concat(results, names=["damage", "fill", "appliance"])


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("corpus", type=Path)
    parser.add_argument("--seeds", type=int, default=3)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")

    runs = {
        (name, seed): run(arguments.corpus, home, seed)
        for name, home in HOMES.items()
        for seed in range(arguments.seeds)
    }
    results = pd.concat(runs, names=["home", "seed"])
    for measure, values in results.items():
        table = values.groupby(["damage", "fill", "appliance"], sort=False).mean().unstack(sort=False)
        # Paired with the undamaged mains, since seeds differ more in their networks than in their fills.
        means = values.groupby(["seed", "damage", "fill"], sort=False).mean()
        rise = (means - means.xs("undamaged", level="fill")).groupby(["damage", "fill"])
        table["mean change"], table["its s.d. over seeds"] = rise.mean(), rise.std()
        print(f"{measure}\n\n{table.reset_index().to_markdown(index=False, floatfmt='.1f')}\n")


if __name__ == "__main__":
    main()
