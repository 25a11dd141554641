"""What TSI-Bench reports for the test months of ETTh1, and how to know that file."""

from typing import NamedTuple

import numpy as np
import pandas as pd

ADDRESS = "https://github.com/zhouhaoyi/ETDataset"


class Figure(NamedTuple):
    """A published error, and the model that reached it."""

    error: float
    model: str = ""


LINE_MAE = {"10%": 0.197, "50%": 0.267, "90%": 0.616, "runs": 0.722, "blocks": 0.527}
_BEST = "published: best of 24 deep models"
# By measure, row and pattern.
ROWS = {
    "mae": {
        "published: linear within a window": {name: Figure(error) for name, error in LINE_MAE.items()},
        _BEST: {
            "10%": Figure(0.144, "SAITS"),
            "50%": Figure(0.223, "SAITS"),
            "90%": Figure(0.507, "SAITS"),
            "runs": Figure(0.558, "CSDI"),
            "blocks": Figure(0.401, "CSDI"),
        },
    },
    "mse": {
        _BEST: {
            "10%": Figure(0.047, "SAITS"),
            "50%": Figure(0.107, "SAITS"),
            "90%": Figure(0.498, "SAITS"),
            "runs": Figure(0.731, "Informer"),
            "blocks": Figure(0.340, "CSDI"),
        }
    },
}

_READINGS = 17420
_MEANS = (7.3751, 2.2422, 4.3002, 0.8816, 3.0661, 0.8569, 13.3247)


def is_etth1(table: pd.DataFrame) -> bool:
    """Know the file by its readings, since ETTh2 has the same columns and times."""
    is_same_size = table.count().tolist() == [_READINGS] * len(_MEANS)
    return is_same_size and np.allclose(table.mean(), _MEANS, rtol=0, atol=1e-3)
