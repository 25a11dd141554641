"""A stored model must go on meaning what it meant. If this fails, its format needs a new version."""

from pathlib import Path

import numpy as np

from npil_jax import imputer, load_imputer

FOLDER = Path(__file__).parent / "imputer_1"


def test_a_saved_imputer_fills_as_it_did():
    with np.load(FOLDER / "filled.npz") as stored:
        values, expected = stored["values"], stored["prediction"]
    model, calendar = load_imputer(FOLDER / "model.npz"), imputer.Calendar.regular(len(values), 24)
    found = imputer.predict(model, values, ~np.isnan(values), calendar)
    np.testing.assert_allclose(found, expected, atol=1)
