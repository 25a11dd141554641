import jax
import numpy as np
import pytest

from npil_jax import InputError
from npil_jax.core import fit_scaling, observe


@pytest.fixture(scope="module")
def readings():
    rng = np.random.default_rng(0)
    tensor = rng.random((9, 3, 4)) * [[5000], [20], [1]] + [[0], [220], [-3]]
    return np.where(rng.random(tensor.shape) < 0.3, np.nan, tensor)


@pytest.mark.parametrize("form", [np.asarray, observe])
def test_each_kind_scales_as_it_says(form, readings):
    def scaled(kind):
        return fit_scaling(form(readings), kind).apply(readings)

    low, high = np.nanmin(readings), np.nanmax(readings)
    np.testing.assert_allclose(scaled("global"), (readings - low) / (high - low), atol=1e-5)
    np.testing.assert_allclose(np.nanmin(scaled("minmax"), (0, 2)), 0, atol=1e-5)
    np.testing.assert_allclose(np.nanmax(scaled("minmax"), (0, 2)), 1, atol=1e-5)
    np.testing.assert_allclose(np.nanmean(scaled("standard"), (0, 2)), 0, atol=1e-5)
    np.testing.assert_allclose(np.nanstd(scaled("standard"), (0, 2)), 1, atol=1e-5)
    np.testing.assert_array_equal(scaled("none"), readings)


@pytest.mark.parametrize("wrap", [lambda function: function, jax.jit])
def test_entries_scale_as_their_tensor_does(wrap, readings):
    scaling, entries = fit_scaling(readings), observe(readings)
    scaled = wrap(scaling.apply)(entries)
    np.testing.assert_allclose(scaled.values, observe(scaling.apply(readings)).values, atol=1e-5)
    np.testing.assert_allclose(wrap(scaling.undo)(scaled).values, entries.values, rtol=1e-5)


@pytest.mark.parametrize("shape", [(), (7,), (3,), (7, 1), (9, 1, 4), (9, 4, 3)], ids=str)
def test_nothing_is_broadcast_over_the_channels(shape, readings):
    for convert in (fit_scaling(readings).apply, fit_scaling(readings).undo):
        with pytest.raises(InputError, match="own units"):
            convert(np.zeros(shape))


def test_constant_and_empty_channels():
    tensor = np.full((7, 2, 3), 0.1)
    for kind in ("minmax", "standard", "global"):
        np.testing.assert_array_equal(fit_scaling(tensor, kind).span, 1)
    tensor[:, 1] = np.nan
    np.testing.assert_array_equal(fit_scaling(tensor, "global").offset, 0.1)
    with pytest.raises(InputError, match="Channel 1"):
        fit_scaling(tensor)
