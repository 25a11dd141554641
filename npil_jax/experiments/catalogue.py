"""The rows that a config can ask for by name: the paper's six models, references and ablations."""

from dataclasses import replace
from typing import cast

import optax
from ml_collections import ConfigDict

from npil_jax.baselines import AlternatingCp, Bnlft, CauchyCp, Hdop, SparseGraphCp
from npil_jax.core import (
    Adrc,
    Exact,
    Fuzzy,
    LinearPid,
    NoController,
    NonlinearPid,
    Npil,
    OptaxSolver,
    Range,
    Solver,
)
from npil_jax.errors import InputError
from npil_jax.experiments.fillers import FILLERS, Filler
from npil_jax.experiments.methods import Method
from npil_jax.experiments.published import MODELS
from npil_jax.experiments.settings import build_gains, build_npil

Row = Method | Filler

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


def select_rows(config: ConfigDict) -> list[Row]:
    """Return the rows that `config.study` lists, each by its name here or as the user's own object."""
    npil = build_npil(config)
    known = {**_paper_models(npil), **_references(npil), **_ablations(npil, build_gains(config))}
    rows = []
    for wanted in (*config.study.methods, *config.study.references):
        if not isinstance(wanted, Row) and not (isinstance(wanted, str) and wanted in known):
            raise InputError(
                f"A study takes a Method, a Filler or one of {', '.join(known)}, not {wanted!r}."
            )
        row = wanted if isinstance(wanted, Row) else known[wanted]
        rows.append(replace(row, grid={}) if isinstance(row, Method) and not config.study.search else row)
    names = [row.name for row in rows]
    if not names or len(set(names)) < len(names):
        raise InputError(f"A study needs one or more methods with different names, not {names}.")
    return rows


def _paper_models(npil: Npil) -> dict[str, Row]:
    """Every model gets the same effort: twelve points over the settings that matter most to it."""
    size: dict = {"rank": npil.rank, "init_scale": npil.init_scale}
    ridge: dict = {"regularization": (1e-4, 1e-3, 1e-2)}
    two_starts, four_starts = {"init_scale": (0.1, 0.4)}, {"init_scale": (0.03, 0.1, 0.4, 1.0)}
    graph = {"sparsity": (1e-3, 1e-2, 0.1), "smoothness": (0.3, 1.0, 3.0, 10.0)}
    cauchy = {"regularization": (0.1, 1.0, 10.0), "gamma": (0.3, 1.0)}
    models: tuple[tuple[Solver, dict], ...] = (
        (Bnlft(**size), ridge | four_starts),
        (Hdop(**size), ridge | {"learning_rate": (0.002, 0.016)} | two_starts),
        (AlternatingCp(**size), ridge | four_starts),
        (SparseGraphCp(**size), graph),
        (CauchyCp(**size), cauchy | two_starts),
        (npil, ridge | {"learning_rate": (0.001, 0.002, 0.004, 0.016)}),
    )
    return {name[:2].lower(): Method(name, *model) for name, model in zip(MODELS, models, strict=True)}


def _references(npil: Npil) -> dict[str, Row]:
    # Factors that start at 0 stay there.
    biases = replace(npil, rank=1, init_scale=0.0, controller=NoController())
    grid = {"regularization": (1e-4, 1e-3, 1e-2), "learning_rate": (0.0005, 0.002, 0.008, 0.032)}
    return {"biases_only": Method("biases only", biases, grid), **FILLERS}


def _ablations(npil: Npil, gains: NonlinearPid) -> dict[str, Row]:
    """Each row changes one thing, so only Adam, which has no rate in common with the others, has a grid."""
    middle = NonlinearPid(*(sum(gain) / 2 if isinstance(gain, Range) else gain for gain in gains))
    at_zero_error = LinearPid(middle.kp1, middle.ki1, middle.kd1 + middle.kd2 / (1 + middle.kd3))
    parallel = replace(npil, controller=gains, form="parallel")
    fixed, sgd = replace(npil, controller=middle), replace(npil, controller=NoController())
    eta, lam = cast(float, npil.learning_rate), cast(float, npil.regularization)
    adam = OptaxSolver(rank=npil.rank, init_scale=npil.init_scale, optimizer=optax.adam, regularization=lam)
    return {
        "sgd": Method("SGD", sgd),
        # The controller scales the error but not the decay, so eta * lambda stays as it was.
        "sgd_kp1": Method(
            "SGD, step x Kp1", replace(sgd, learning_rate=eta * middle.kp1, regularization=lam / middle.kp1)
        ),
        "linear_pid": Method("linear PID", replace(npil, controller=at_zero_error)),
        "nonlinear_pid": Method("nonlinear PID, fixed gains", fixed),
        "parallel": Method("parallel swarm", parallel),
        "exact": Method("parallel swarm, exact schedule", replace(parallel, schedule=Exact())),
        "relay": Method("relay swarm", replace(parallel, form="relay", all_devices=False)),
        "wide_ranges": Method("swarm, wide ranges", replace(parallel, controller=WIDE_RANGES)),
        "adrc": Method("ADRC, fixed gains", replace(npil, controller=Adrc(kp=middle.kp1))),
        "swarm_rates": Method(
            "swarm adapts rates too",
            replace(parallel, learning_rate=Range(eta / 16, eta * 16), regularization=Range(0.0, lam * 2)),
        ),
        "fuzzy_rates": Method("fuzzy rules adapt rates", Fuzzy(solver=fixed)),
        "adam": Method("Adam", adam, {"learning_rate": (0.001, 0.003, 0.01, 0.03)}),
    }
