"""The model under JAX's transformations. Compiling it is slow, so each program checks several things."""

import os
import pickle
import subprocess
import sys

import jax
import jax.experimental
import jax.export
import jax.numpy as jnp
import numpy as np
import pytest

from npil_jax import imputer
from npil_jax.core.compiling import jit_in_haste

KEY = jax.random.key(0)
# The oldest JAX that we support has it only as an experiment.
enable_x64 = (jax if hasattr(jax, "enable_x64") else jax.experimental).enable_x64


def fill(key, values, mask, calendar):
    return imputer.predict(imputer.fit(key, values, mask, calendar), values, mask, calendar)


def distance(found, expected, table):
    """The typical difference in the gaps, in each channel's standard deviations."""
    return np.abs(np.subtract(found, expected) / table.values.std(axis=0))[:, ~table.mask].mean()


def test_jit_and_vmap_agree_with_numpy(make_table):
    tables = [make_table(channels=1, seed=seed) for seed in range(2)]
    values, mask, _ = jax.tree.map(lambda *leaves: jnp.stack(leaves), *tables)
    keys = jax.random.split(KEY)
    batched = jit_in_haste(jax.vmap(fill, (0, 0, 0, None)), level=0)(keys, values, mask, tables[0].calendar)
    for number, table in enumerate(tables):
        assert distance([band[number] for band in batched], fill(keys[number], *table), table) < 0.01


def test_the_gradient_of_predict_matches_differences(table, model):
    def added(values):
        estimate = imputer.predict(model, values, table.mask, table.calendar).estimate
        return jnp.where(table.mask, 0, estimate).sum()

    values = np.where(table.mask, table.values, np.nan)
    total, gradient = jit_in_haste(jax.value_and_grad(added), level=0)(values)
    assert float(total) == pytest.approx(float(added(values)), rel=1e-5)
    assert (gradient[~table.mask] == 0).all()
    step = np.random.default_rng(0).uniform(0, 1, values.shape).astype(np.float32)
    assert float((gradient * step).sum()) == pytest.approx(
        float(added(values + step) - added(values - step)) / 2, rel=0.05
    )


def test_it_lowers_for_accelerators_in_float32_even_under_x64(table):
    with enable_x64():
        exported = jax.export.export(
            jax.jit(lambda *arrays: tuple(fill(KEY, *arrays, table.calendar))), platforms=["cuda", "tpu"]
        )(*table[:2])
    assert exported.platforms == ("cuda", "tpu")
    assert [(each.shape, each.dtype) for each in exported.out_avals] == [(table.values.shape, np.float32)] * 3
    assert "callback" not in exported.mlir_module()


SHARDED = """
import pickle, sys, jax, numpy as np
from npil_jax import imputer
values, mask, slots = pickle.load(sys.stdin.buffer)
by_channel = jax.NamedSharding(jax.make_mesh([2], ["meters"]), jax.P(None, "meters"))
table = *jax.device_put((values, mask), by_channel), imputer.Calendar.regular(len(values), slots)
prediction = imputer.predict(imputer.fit(jax.random.key(0), *table), *table)
shards = [shard.data.shape for shard in prediction.estimate.addressable_shards]
pickle.dump((np.array(prediction), shards), sys.stdout.buffer)
"""


def test_channels_can_be_divided_among_devices(table, model):
    output = subprocess.check_output(
        [sys.executable, "-c", SHARDED],
        input=pickle.dumps((table.values, table.mask, table.calendar.slots)),
        env=os.environ | {"JAX_NUM_CPU_DEVICES": "2"},
    )
    prediction, shards = pickle.loads(output)
    assert shards == [(len(table.values), 2)] * 2
    assert distance(prediction, imputer.predict(model, *table), table) < 0.01
