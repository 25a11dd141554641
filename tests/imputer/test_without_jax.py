"""What is written out to spare `recover` the import of JAX, against JAX and optax themselves."""

import pickle
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

from npil_jax import imputer
from npil_jax.imputer import fitting, hashing, network, training, trees
from npil_jax.imputer.examples import FOLDS

FILL_A_FILE = """
import sys, npil_jax
from npil_jax.cli import main
table = npil_jax.load_sample().resample("1h").mean()
table.to_csv("home.csv")
str(npil_jax.recover(table))
assert main(["recover", "home.csv", "-o", "whole.csv"]) == 0
print(*{"jax", "optax", "scipy", "dask", "holidays", "matplotlib"} & sys.modules.keys(), file=sys.stderr)
"""


def test_recovering_imports_no_slow_library_that_it_can_do_without(tmp_path):
    done = subprocess.run([sys.executable, "-c", FILL_A_FILE], cwd=tmp_path, capture_output=True, text=True)
    assert done.stderr.endswith("Wrote whole.csv.\n\n")


def test_an_unpickled_model_is_a_pytree(model):
    code = "import jax, pickle, sys; print(len(jax.tree.leaves(pickle.load(sys.stdin.buffer))))"
    count = subprocess.check_output([sys.executable, "-c", code], input=pickle.dumps(model))
    assert int(count) == len(jax.tree.leaves(model)) > 1


def test_trees_are_walked_as_jax_walks_them(table, model):
    tree = model, [table.calendar, None], imputer.Stages(), 0.9
    assert list(map(id, trees.leaves(tree))) == list(map(id, jax.tree.leaves(tree)))
    plain = model.heads, model.layers, None
    found, expected = (walk(np.negative, plain) for walk in (trees.map_leaves, jax.tree.map))
    jax.tree.map(np.testing.assert_array_equal, found, expected)


@pytest.mark.parametrize("seed", [0, 1, 2**31 - 1])
def test_a_seed_gives_the_numbers_of_its_key(seed):
    expected = jax.random.uniform(jax.random.key(seed), (3, 50))
    np.testing.assert_array_equal(hashing.uniform_from_seed(seed, (3, 50)), expected)


def test_a_seed_gives_the_model_of_its_key(table, model):
    found = fitting.fit_from_seed(0, *table, coverage=0.9, stages=imputer.Stages())
    jax.tree.map(np.testing.assert_array_equal, found, model)


def loss(parameters, batch):
    correction, reach = network.forward(training.as_layers(parameters), batch.inputs)
    error = (batch.error - correction) / batch.inputs.scale
    excess = jax.lax.stop_gradient(error)[:, None] * np.array([[-1], [1]]) - reach
    pinball = jnp.maximum((1 - training.TAIL) * excess, -training.TAIL * excess)
    pinball /= jax.lax.stop_gradient(reach + training.LEAST_REACH)
    each = batch.inputs.scale * error**2 + training.INTERVAL_WEIGHT * pinball.sum(axis=1)
    return (batch.weight * each).mean(axis=-1).sum()


@pytest.mark.parametrize("size", [0.05, 0.4])  # The larger takes many reaches to their limits.
def test_the_gradient_is_that_of_the_loss(size):
    rng = np.random.default_rng(0)
    shape = training.initial_parameters(np.zeros((FOLDS, training.RANDOM_WEIGHTS), np.float32)).shape
    parameters = rng.normal(0, size, shape).astype(np.float32)
    moves, context = (rng.normal(size=(FOLDS, each, 64)) for each in (network.MOVES, network.CONTEXT))
    scale, spread, weight = rng.uniform(0.2, 2, (3, FOLDS, 64))
    batch = training.TrainingSet(network.Inputs(moves, context, scale, spread), context[:, 0], weight)
    expected = jax.jit(jax.grad(loss))(parameters, batch)
    found = training.gradient(training.as_layers(parameters), batch)
    np.testing.assert_allclose(found, expected, atol=1e-5 * abs(expected).max())


@pytest.mark.parametrize("steps", [16, 300])
def test_the_updates_are_those_of_adamw(steps):
    rng, warm_up = np.random.default_rng(0), min(training.WARM_UP_STEPS, training.WARM_UP_SHARE * steps)
    start = rng.normal(size=(1, 20)).astype(np.float32)
    # About half are large enough to be clipped.
    slopes = (rng.normal(size=(steps, 1, 20)) * rng.uniform(size=(steps, 1, 1))).astype(np.float32)
    falling = optax.linear_schedule(training.LEARNING_RATE, 0, steps)
    adamw = optax.adamw(
        lambda step: jnp.minimum((step + 1) / warm_up, 1) * falling(step),
        b2=training.ADAM_B2,
        weight_decay=training.WEIGHT_DECAY,
    )
    optimizer = optax.chain(optax.clip_by_global_norm(training.MAX_GRADIENT), adamw)

    def follow(state, slope):
        change, moments = optimizer.update(slope, state[1], state[0])
        return (state[0] + change, moments), None

    (expected, _), _ = jax.lax.scan(follow, (start, optimizer.init(start)), slopes)
    state = training.Adam(start, 0 * start, 0 * start)
    for step in np.arange(steps):
        state = training.update(state, slopes[step], step, steps)
    np.testing.assert_allclose(state.parameters, expected, atol=2e-5)
