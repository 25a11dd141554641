"""The rows that a config can ask for by name: the paper's six models, references and ablations."""

from dataclasses import replace
from typing import cast

import optax
from ml_collections import ConfigDict

from npil_jax.baselines import AlternatingCp, Bnlft, CauchyCp, Hdop, SparseGraphCp
from npil_jax.core import (
    TABLE_II,
    Adrc,
    Exact,
    Fuzzy,
    LinearPid,
    NoController,
    NonlinearPid,
    Npil,
    OptaxSolver,
    Range,
)
from npil_jax.core.model import Scalar
from npil_jax.errors import InputError
from npil_jax.experiments.config import build_gains, build_npil
from npil_jax.experiments.fillers import FILLERS, Filler
from npil_jax.experiments.study.methods import Method
from npil_jax.experiments.study.paper_tables import AS_PUBLISHED, MODELS

StudyRow = Method | Filler

# Section IV-A gives each dataset its own learning rate, and both the same regularization.
_PAPER_RATES = {"iawe": 0.002, "ukdale": 0.004}
_PAPER_REGULARIZATION = 0.01
# The upper end of Table II's range, where the parallel swarm leaves Kp1.
_HIGHEST_KP1 = 6.0
# How far the swarm may move the learning rate, up or down, when it adapts the rates too.
_RATE_REACH = 16

# Scaled errors are about 0.1, so sech and exp only bend with factors near 10. Table II stops at 0.01.
WIDE_RANGES = NonlinearPid(
    kp1=Range(2.0, 6.0),
    kp2=Range(0.0, 6.0),
    kp3=Range(0.1, 20.0),
    ki1=Range(0.0, 0.1),
    ki2=Range(0.1, 20.0),
    kd1=Range(0.0, 1.0),
    kd2=Range(0.0, 2.0),
    kd3=Range(0.001, 5.0),
    kd4=Range(0.1, 20.0),
)


def select_rows(config: ConfigDict) -> list[StudyRow]:
    """Return the rows that the config's task lists, each by its name here or as the user's own object."""
    known, rows = _rows_by_name(config), []
    settings = config.benchmark if config.task == "benchmark" else config.study
    for wanted in (*settings.methods, *settings.get("references", ())):
        if isinstance(wanted, StudyRow):
            rows.append(wanted)
        elif isinstance(wanted, str) and wanted in known:
            rows += known[wanted]
        else:
            raise InputError(
                f"A {config.task} takes a Method, a Filler or one of {', '.join(known)}, not {wanted!r}."
            )
    names = [row.name for row in rows]
    if not names or len(set(names)) < len(names):
        raise InputError(f"A {config.task} needs one or more methods with different names, not {names}.")
    if settings.search:
        return rows
    return [replace(row, grid={}) if isinstance(row, Method) else row for row in rows]


def _rows_by_name(config: ConfigDict) -> dict[str, list[StudyRow]]:
    npil = build_npil(config)
    single = _paper_models(npil) | _references(npil) | _ablations(npil, build_gains(config))
    return {name: [row] for name, row in single.items()} | _as_published(config)


def _paper_models(npil: Npil) -> dict[str, StudyRow]:
    """Every model gets the same effort: twelve points over the settings that matter most to it."""
    size: dict = {"rank": npil.rank, "init_scale": npil.init_scale}
    ridge: dict = {"regularization": (1e-4, 1e-3, 1e-2)}
    graph: dict = {"sparsity": (1e-3, 1e-2, 0.1), "smoothness": (0.3, 1.0, 3.0, 10.0)}
    # Without the ring, a sparsity of 0.1 is mostly the worst on validation, so the grid moves down.
    no_graph: dict = {"sparsity": (1e-4, 1e-3, 1e-2)}
    cauchy: dict = {"regularization": (0.1, 1.0, 10.0), "gamma": (0.3, 1.0)}
    two_starts, four_starts = {"init_scale": (0.1, 0.4)}, {"init_scale": (0.03, 0.1, 0.4, 1.0)}
    m1, m2, m3, m4, m5, m6 = MODELS
    return {
        "m1": Method(m1, Bnlft(**size), ridge | four_starts),
        "m2": Method(m2, Hdop(**size), ridge | {"learning_rate": (0.002, 0.016)} | two_starts),
        "m3": Method(m3, AlternatingCp(**size), ridge | four_starts),
        "m4": Method(m4, SparseGraphCp(**size), graph),
        "m4_no_ring": Method(
            "M4 without the ring", SparseGraphCp(**size, smoothness=0.0), no_graph | four_starts
        ),
        "m5": Method(m5, CauchyCp(**size), cauchy | two_starts),
        "m6": Method(m6, npil, ridge | {"learning_rate": (0.001, 0.002, 0.004, 0.016)}),
    }


def _as_published(config: ConfigDict) -> dict[str, list[StudyRow]]:
    """Return the paper's own method and its twin in plain SGD, whatever solver the config describes.

    One of the paper's datasets gets its own learning rate. Other data gets a row for each of the two.
    """
    is_papers_data = config.data.path and config.data.dataset in _PAPER_RATES
    rates = [_PAPER_RATES[config.data.dataset]] if is_papers_data else _PAPER_RATES.values()
    rows: dict[str, list[StudyRow]] = {"published": [], "published_sgd": []}
    for rate in rates:
        npil = Npil(
            learning_rate=rate,
            regularization=_PAPER_REGULARIZATION,
            init_scale=config.model.init_scale,
            controller=TABLE_II,
            schedule=Exact(),
            form="relay",
        )
        sgd = _sgd_with_longer_step(npil, _HIGHEST_KP1)
        # A relay of identical particles is five plain epochs, so the stopping rule looks equally often.
        step = cast(float, sgd.learning_rate)
        twin = replace(sgd, learning_rate=Range(step, step))
        rows["published"].append(Method(f"{AS_PUBLISHED}, rate {rate}", npil))
        rows["published_sgd"].append(Method(f"SGD, rate {_HIGHEST_KP1:g} x {rate}", twin))
    return rows


def _references(npil: Npil) -> dict[str, StudyRow]:
    # Factors that start at 0 stay there.
    biases = replace(npil, rank=1, init_scale=0.0, controller=NoController())
    grid = {"regularization": (1e-4, 1e-3, 1e-2), "learning_rate": (0.0005, 0.002, 0.008, 0.032)}
    return {"biases_only": Method("biases only", biases, grid), **FILLERS}


def _ablations(npil: Npil, gains: NonlinearPid) -> dict[str, StudyRow]:
    """Each row changes one thing, so only Adam, which has no rate in common with the others, has a grid."""
    middle = NonlinearPid(*map(_midpoint, gains))
    # The linear PID with the gains that the nonlinear one has when the error is 0.
    at_zero_error = LinearPid(middle.kp1, middle.ki1, middle.kd1 + middle.kd2 / (1 + middle.kd3))
    parallel = replace(npil, controller=gains, form="parallel")
    fixed = replace(npil, controller=middle)
    rate, regularization = cast(float, npil.learning_rate), cast(float, npil.regularization)
    open_rates = replace(
        parallel,
        learning_rate=Range(rate / _RATE_REACH, rate * _RATE_REACH),
        regularization=Range(0.0, 2 * regularization),
    )
    adam = OptaxSolver(
        rank=npil.rank, init_scale=npil.init_scale, optimizer=optax.adam, regularization=regularization
    )
    return {
        "sgd": Method("SGD", replace(npil, controller=NoController())),
        "sgd_kp1": Method("SGD, step x Kp1", _sgd_with_longer_step(npil, middle.kp1)),
        "sgd_x6": Method(f"SGD, step x {_HIGHEST_KP1:g}", _sgd_with_longer_step(npil, _HIGHEST_KP1)),
        "linear_pid": Method("linear PID", replace(npil, controller=at_zero_error)),
        "nonlinear_pid": Method("nonlinear PID, fixed gains", fixed),
        "parallel": Method("parallel swarm", parallel),
        "exact": Method("parallel swarm, exact schedule", replace(parallel, schedule=Exact())),
        "relay": Method("relay swarm", replace(parallel, form="relay", all_devices=False)),
        "wide_ranges": Method("swarm, wide ranges", replace(parallel, controller=WIDE_RANGES)),
        "adrc": Method("ADRC, fixed gains", replace(npil, controller=Adrc(kp=middle.kp1))),
        "swarm_rates": Method("swarm adapts rates too", open_rates),
        "fuzzy_rates": Method("fuzzy rules adapt rates", Fuzzy(solver=fixed)),
        "adam": Method("Adam", adam, {"learning_rate": (0.001, 0.003, 0.01, 0.03)}),
    }


def _midpoint(gain: Scalar | Range) -> Scalar:
    return (gain.low + gain.high) / 2 if isinstance(gain, Range) else gain


def _sgd_with_longer_step(npil: Npil, gain: float) -> Npil:
    """Return the SGD that a proportional gain amounts to: it scales the error, but not the decay."""
    return replace(
        npil,
        controller=NoController(),
        learning_rate=cast(float, npil.learning_rate) * gain,
        regularization=cast(float, npil.regularization) / gain,
    )
