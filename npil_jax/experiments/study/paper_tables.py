"""The figures printed in the paper's Tables III and IV. Its timings are from an Intel Core i7-13700."""

M6 = "M6 NPIL"
MODELS = ("M1 BNLFT", "M2 HDOP", "M3 alternating CP", "M4 sparse graph CP", "M5 Cauchy CP", M6)
# How the rows that run the paper's own method begin. The row named M6 runs the config's form of it.
AS_PUBLISHED = "NPIL as published"

# (dataset, density, measure): the means of M1 to M6, then their standard deviations.
_FIGURES = {
    ("iawe", 0.15, "test_rmse"): (
        (0.0299, 0.0365, 0.027, 0.0375, 0.0342, 0.0256),
        (0.0004, 0.001, 8e-05, 0.0006, 0.0005, 1e-05),
    ),
    ("iawe", 0.15, "test_mae"): (
        (0.0221, 0.025, 0.0199, 0.0258, 0.0227, 0.0185),
        (0.0005, 0.0011, 5e-05, 0.0006, 0.0005, 4e-05),
    ),
    ("iawe", 0.15, "seconds"): (
        (24.38, 438.53, 229.92, 38.06, 13.89, 10.21),
        (3.84, 21.24, 13.17, 13.97, 6.39, 1.81),
    ),
    ("iawe", 0.1, "test_rmse"): (
        (0.0346, 0.0371, 0.0275, 0.0591, 0.0533, 0.0259),
        (0.0004, 0.0006, 0.0003, 0.002, 0.0002, 2e-05),
    ),
    ("iawe", 0.1, "test_mae"): (
        (0.0236, 0.0264, 0.0199, 0.0302, 0.0249, 0.019),
        (0.001, 0.001, 5e-05, 0.0024, 0.0004, 4e-05),
    ),
    ("iawe", 0.1, "seconds"): (
        (21.55, 683.58, 83.71, 20.68, 8.78, 8.57),
        (2.95, 30.78, 1.54, 3.31, 2.32, 1.79),
    ),
    ("iawe", 0.05, "test_rmse"): (
        (0.0435, 0.0459, 0.0312, 0.0952, 0.0868, 0.0263),
        (0.0003, 0.001, 0.0003, 0.0007, 0.0006, 9e-05),
    ),
    ("iawe", 0.05, "test_mae"): (
        (0.0252, 0.0253, 0.0201, 0.0407, 0.0313, 0.0191),
        (0.0009, 0.001, 5e-05, 0.0014, 0.0005, 0.00067),
    ),
    ("iawe", 0.05, "seconds"): (
        (13.33, 440.94, 58.41, 16.0, 6.04, 5.06),
        (1.79, 50.07, 0.89, 4.54, 3.18, 0.59),
    ),
    ("ukdale", 0.15, "test_rmse"): (
        (0.0285, 0.0363, 0.0253, 0.0373, 0.0331, 0.0245),
        (0.0002, 0.0008, 8e-05, 0.0009, 0.0004, 9e-05),
    ),
    ("ukdale", 0.15, "test_mae"): (
        (0.0199, 0.0244, 0.0184, 0.0255, 0.021, 0.0175),
        (0.0003, 0.001, 3e-05, 0.0008, 0.0004, 5e-05),
    ),
    ("ukdale", 0.15, "seconds"): (
        (23.0, 426.04, 133.25, 29.67, 9.55, 8.93),
        (3.4, 15.65, 17.71, 3.01, 1.25, 2.37),
    ),
    ("ukdale", 0.1, "test_rmse"): (
        (0.0331, 0.0384, 0.0264, 0.0545, 0.0488, 0.0247),
        (0.0009, 0.0004, 0.001, 0.0009, 0.0005, 4e-05),
    ),
    ("ukdale", 0.1, "test_mae"): (
        (0.0213, 0.0246, 0.0191, 0.0284, 0.0234, 0.0178),
        (0.0006, 0.0006, 4e-05, 0.0013, 0.0005, 7e-05),
    ),
    ("ukdale", 0.1, "seconds"): (
        (18.41, 459.14, 118.88, 18.16, 6.53, 5.57),
        (5.17, 31.31, 32.48, 2.01, 0.57, 0.87),
    ),
    ("ukdale", 0.05, "test_rmse"): (
        (0.0427, 0.0457, 0.0303, 0.1006, 0.0871, 0.0248),
        (0.0006, 0.001, 0.0003, 0.0034, 0.0004, 4e-05),
    ),
    ("ukdale", 0.05, "test_mae"): (
        (0.024, 0.0255, 0.0206, 0.0478, 0.0306, 0.0182),
        (0.0005, 0.0013, 8e-05, 0.0043, 0.0006, 4e-05),
    ),
    ("ukdale", 0.05, "seconds"): (
        (14.31, 423.19, 80.84, 8.09, 4.38, 4.15),
        (3.66, 12.43, 10.66, 0.64, 0.9, 0.94),
    ),
}


def paper_figure(dataset: str, density: float, method: str, measure: str) -> tuple[float, float] | None:
    """Return the paper's mean and standard deviation, if it gives them."""
    if method not in MODELS or (dataset, density, measure) not in _FIGURES:
        return None
    means, deviations = _FIGURES[dataset, density, measure]
    return means[MODELS.index(method)], deviations[MODELS.index(method)]
