"""The rows and statistics by which the paper's claims are judged."""

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import stats

from npil_jax.core import TABLE_II, Exact, NoController, Npil, Swarm, fit
from npil_jax.experiments import default_config, load_dataset, split_tensor
from npil_jax.experiments.study.catalogue import select_rows
from npil_jax.experiments.study.statistics import paired_differences, summarize, yardsticks
from npil_jax.experiments.study.tables import Measure, lay_out_differences, to_latex, to_markdown

PUBLISHED = "NPIL as published, rate 0.002"


def rows(*names, **fields):
    config = default_config()
    config.update_from_flattened_dict({"study.methods": names, "study.references": (), **fields})
    return select_rows(config)


def runs_of(errors, dataset="meter.csv"):
    runs = pd.DataFrame(
        {"method": method, "density": 0.15, "seed": seed, "test_rmse": error}
        for method, by_seed in errors.items()
        for seed, error in enumerate(by_seed)
    )
    runs.attrs["settings"] = {"dataset": dataset, "stand_in": False}
    return runs


@pytest.mark.parametrize(
    ("dataset", "path", "rates"),
    [
        ("iawe", "x", [0.002]),
        ("ukdale", "x", [0.004]),
        ("iawe", "", [0.002, 0.004]),
        ("table", "x", [0.002, 0.004]),
    ],
)
def test_as_published_is_the_papers_method_whatever_the_config_says(dataset, path, rates):
    others = {"model.rank": 3, "model.learning_rate": 0.1, "gains.kp1": (1, 1), "swarm.particles": 2}
    found = rows("published", **{"data.dataset": dataset, "data.path": path}, **others)
    paper = {"rank": 20, "regularization": 0.01, "controller": TABLE_II, "swarm": Swarm()}
    assert [(row.solver, row.grid) for row in found] == [
        (Npil(learning_rate=rate, schedule=Exact(), form="relay", **paper), {}) for rate in rates
    ]


def test_an_iteration_of_the_sgd_twin_is_five_plain_epochs_at_six_times_the_step(small_config):
    split = split_tensor(load_dataset(small_config()).tensor, density=0.8)

    def curve(solver, iterations):
        data = solver.prepare(split.train, split.validation)
        return fit(solver, jax.random.key(0), data, max_iterations=iterations, tolerance=0).history.rmse

    plain = Npil(learning_rate=0.012, regularization=0.01 / 6, controller=NoController(), schedule=Exact())
    np.testing.assert_allclose(curve(rows("published_sgd")[0].solver, 2), curve(plain, 10)[::5], rtol=1e-4)


def test_paired_differences_match_a_paired_t_test_and_see_through_the_seeds_spread():
    rng = np.random.default_rng(0)
    first = rng.normal(0.12, 0.01, 15)
    second = first + rng.normal(0.002, 0.001, 15)
    shuffled = runs_of({"a": first, "b": second}).sample(frac=1, random_state=0)
    row = paired_differences(shuffled, ["test_rmse"]).set_index(["method", "against"]).loc["b", "a"]
    low, high = stats.ttest_rel(second, first).confidence_interval()
    assert 0 < low < high < first.std()
    found = row[["test_rmse_low", "test_rmse_mean", "test_rmse_high"]].tolist()
    np.testing.assert_allclose(found, [low, np.mean(second - first), high])


@pytest.mark.parametrize(("errors", "shown"), [([0.3], "+0.20"), ([0.3, 0.32], "+0.21 [+0.08, +0.34]")])
def test_an_interval_needs_two_seeds(errors, shown):
    differences = paired_differences(runs_of({"a": [0.1] * len(errors), "b": errors}), ["test_rmse"])
    table = lay_out_differences(differences.query("against == 'a'"), {"test_rmse": Measure("RMSE", 2)})
    assert table.to_dict("records") == [{"method": "b", "RMSE at 15%": shown}]


def test_the_published_row_is_the_yardstick_and_gets_the_papers_figures():
    assert yardsticks(["mine", "M6 NPIL", PUBLISHED]) == [PUBLISHED]
    assert yardsticks(["mine", "M6 NPIL"]) == ["M6 NPIL"]
    assert yardsticks(["mine", "other"]) == ["mine"]
    summary = summarize(runs_of({"M6 NPIL": [0.1], PUBLISHED: [0.1]}, "iawe"), ["test_rmse"])
    np.testing.assert_array_equal(summary["paper_test_rmse_mean"], [np.nan, 0.0256])


def test_a_rows_name_cannot_break_a_table():
    table = pd.DataFrame({"method": ["a|b & c_d"], "RMSE at 5%": ["0.10 ± 0.01"]})
    assert [line.count("|") for line in to_markdown(table, "").strip().splitlines()] == [3, 3, 3]
    latex = " ".join(to_latex(table, "50% of x_y").split())
    assert r"b \& c\_d & 0.10 $\pm$ 0.01 \\" in latex
    assert r"\caption{50\% of x\_y}" in latex
