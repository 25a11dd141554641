import jax
import numpy as np
import pytest

from npil_jax import InputError
from npil_jax.core import Params, init_params, loss, observe, predict, reconstruct, score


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
