import jax
import numpy as np
import pytest

from npil_jax import InputError
from npil_jax.core import Entries, Params, Scaling, init_params, loss, observe, predict, reconstruct, score


@pytest.fixture(scope="module")
def params():
    rng = np.random.default_rng(1)
    return Params(*(rng.normal(size=size).astype("f4") for size in [(7, 4), (3, 4), (5, 4), 7, 3, 5]))


def by_loops(params):
    a, b, c, u, f, d = (np.asarray(leaf, float) for leaf in params)
    tensor = np.zeros((len(a), len(b), len(c)))
    for i, j, k in np.ndindex(tensor.shape):
        tensor[i, j, k] = sum(a[i] * b[j] * c[k]) + u[i] + f[j] + d[k]
    return tensor


def test_estimates_and_scores_match_loops(params, tiny):
    expected = by_loops(params)
    errors = (tiny.tensor - expected)[tiny.masks[0]]
    np.testing.assert_allclose(reconstruct(params), expected, atol=1e-5)
    np.testing.assert_allclose(predict(params, tiny.train), expected[tiny.masks[0]], atol=1e-5)
    rmse, mae = np.sqrt(np.mean(errors**2)), np.abs(errors).mean()
    measured = score(params, tiny.train)
    np.testing.assert_allclose([*measured, measured.blend], [rmse, mae, (rmse + mae) / 2], rtol=1e-5)


def test_the_gradient_of_the_loss_is_the_sum_of_equation_9(params, tiny):
    a, b, c, u, f, d = params
    errors, expected = tiny.tensor - by_loops(params), Params(*(np.zeros(leaf.shape) for leaf in params))
    for i, j, k in np.argwhere(tiny.masks[0]):
        e = errors[i, j, k]
        expected.a[i] -= e * b[j] * c[k] - 0.3 * a[i]
        expected.b[j] -= e * a[i] * c[k] - 0.3 * b[j]
        expected.c[k] -= e * a[i] * b[j] - 0.3 * c[k]
        expected.u[i] -= e - 0.3 * u[i]
        expected.f[j] -= e - 0.3 * f[j]
        expected.d[k] -= e - 0.3 * d[k]
    for found, wanted in zip(jax.jit(jax.grad(loss))(params, tiny.train, 0.3), expected, strict=True):
        np.testing.assert_allclose(found, wanted, atol=1e-3)


def test_the_start_is_small_and_positive():
    start = init_params(jax.random.key(0), (50, 3, 5), 4, 0.2)
    factors = np.concatenate(start[:3])
    assert factors.shape == (58, 4)
    assert 0 <= factors.min() < 0.02 < 0.18 < factors.max() < 0.2
    assert not np.concatenate(start[3:]).any()


def test_a_masked_arrays_junk_is_not_observed(tiny):
    masked = np.ma.array(np.where(tiny.masks[0], tiny.tensor, -999), mask=~tiny.masks[0])
    np.testing.assert_array_equal(observe(masked).values, tiny.train.values)


def test_a_traced_tensor_is_observed_through_a_concrete_mask(tiny):
    values = jax.jit(lambda tensor: observe(tensor, tiny.masks[0]).values)(tiny.tensor)
    np.testing.assert_array_equal(values, tiny.train.values)
    with pytest.raises(InputError, match="outside jit"):
        jax.jit(observe)(tiny.tensor)


@pytest.mark.parametrize(
    ("tensor", "mask", "cause"),
    [
        (np.ones((2, 2)), None, "slot, channel, day"),
        (np.full((2, 2, 2), np.nan), None, "no known entry"),
        (np.ones((2, 2, 2)), np.ones((2, 2, 3)), "mask has shape"),
        (np.full((2, 2, 2), np.inf), None, "infinite"),
        (np.full((2, 2, 2), np.nan), np.ones((2, 2, 2)), "NaN"),
    ],
)
def test_bad_tensors_are_refused(tensor, mask, cause):
    with pytest.raises(InputError, match=cause):
        observe(tensor, mask)


def test_a_model_of_another_shape_is_refused(params, planted):
    for function in (predict, score):
        with pytest.raises(InputError, match="shape"):
            function(params, planted.test)


def test_coordinates_give_the_entries_that_a_tensor_does(tiny):
    cells, values = np.argwhere(tiny.masks[0]), tiny.tensor[tiny.masks[0]]
    for build in (
        lambda: Entries.from_coordinates(cells.tolist(), values.tolist(), [7, 3, 5]),
        lambda: jax.jit(lambda values: Entries.from_coordinates(cells, values, np.array([7, 3, 5])))(values),
    ):
        jax.tree.map(np.testing.assert_array_equal, build(), tiny.train)
    np.testing.assert_array_equal(tiny.train.indices, cells)


@pytest.mark.parametrize(
    ("indices", "values", "shape", "cause"),
    [
        ([[0, 0, 5]], [1], (7, 3, 5), "day 5 is out of range"),
        ([[-1, 0, 0]], [1], (7, 3, 5), "slot -1 is out of range"),
        ([[0, 2**32, 0]], [1], (7, 3, 5), "channel 4294967296"),
        ([[1, 2, 3], [0, 0, 0], [1, 2, 3]], [1, 2, 1], (7, 3, 5), r"\(1, 2, 3\) is repeated"),
        ([[0.5, 0, 0]], [1], (7, 3, 5), "integers"),
        ([[0, 1], [0, 1], [0, 1]], [1, 2], (7, 3, 5), "columns"),
        ([[0, 0, 0], [1, 1]], [1, 2], (7, 3, 5), "three indices"),
        ([[0, 0, 0]], [1, 2], (7, 3, 5), "values"),
        ([[0, 0, 0]], [np.nan], (7, 3, 5), "NaN"),
        ([[0, 0, 0]], [1e300], (7, 3, 5), "infinite"),
        ([[0, 0, 0]], np.ma.array([1], mask=True), (7, 3, 5), "NaN"),
        ([[0, 0, 0]], ["high"], (7, 3, 5), "numbers"),
        ([[0, 0, 0]], [1], (7, 3), "three whole numbers"),
        (np.zeros((0, 3), int), [], (7, 3, 5), "no known entry"),
    ],
)
def test_bad_coordinates_are_refused(indices, values, shape, cause):
    with pytest.raises(InputError, match=cause):
        Entries.from_coordinates(indices, values, shape)


def test_bare_cells_are_predicted_in_their_own_units(params, tiny):
    scaling = Scaling(np.array([0.0, 220.0, -3.0]), np.array([5000.0, 20.0, 1.0]))
    expected, cells = scaling.undo(by_loops(params)), np.moveaxis(np.indices((7, 3, 5)), 0, -1)
    np.testing.assert_allclose(predict(params, cells, scaling), expected, rtol=1e-4)
    np.testing.assert_allclose(predict(params, tiny.train, scaling), expected[tiny.masks[0]], rtol=1e-4)
    assert predict(params, (6, 1, 4), scaling) == pytest.approx(expected[6, 1, 4], rel=1e-4)
    with pytest.raises(InputError, match="3 channels"):
        predict(params, cells, Scaling(np.zeros(1), np.ones(1)))


@pytest.mark.parametrize("cell", [(0, 0, 99), (7, 0, 0), (0, -1, 0)])
def test_a_cell_outside_the_model_is_never_clamped(cell, params):
    i, j, k = np.array([(1, 1, 1), cell]).T
    with pytest.raises(InputError, match="out of range"):
        Entries(i=i, j=j, k=k, values=np.ones(2), shape=(7, 3, 5))
    with pytest.raises(InputError, match="out of range"):
        predict(params, [cell])
    assert np.isnan(jax.jit(predict)(params, np.stack([i, j, k], 1))).tolist() == [False, True]
