"""The rows that a config can ask for by name: the paper's six models, references and ablations."""

from dataclasses import replace
from typing import cast

import optax
from ml_collections import ConfigDict

from npil_jax.baselines import AlternatingCp, Bnlft, CauchyCp, Hdop, SparseGraphCp
from npil_jax.core import Adrc, Fuzzy, LinearPid, NoController, NonlinearPid, Npil, OptaxSolver, Range
from npil_jax.errors import InputError
from npil_jax.experiments import references
from npil_jax.experiments.methods import Method, Reference
from npil_jax.experiments.settings import build_gains, build_npil

Row = Method | Reference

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
    """Return the rows that `config.study` lists, each by its name here or as the user's own `Method`."""
    npil = build_npil(config)
    known = {**_paper_models(npil), **_references(npil), **_ablations(npil, build_gains(config))}
    rows = []
    for wanted in (*config.study.methods, *config.study.references):
        if not isinstance(wanted, Method) and not (isinstance(wanted, str) and wanted in known):
            raise InputError(f"A study's method is a Method or one of {', '.join(known)}, not {wanted!r}.")
        row = wanted if isinstance(wanted, Method) else known[wanted]
        rows.append(replace(row, grid={}) if isinstance(row, Method) and not config.study.search else row)
    names = [row.name for row in rows]
    if not names or len(set(names)) < len(names):
        raise InputError(f"A study needs one or more methods with different names, not {names}.")
    return rows


def _paper_models(npil: Npil) -> dict[str, Row]:
    """Every model gets the same effort: twelve points over its two main hyper-parameters."""
    size: dict = {"rank": npil.rank, "init_scale": npil.init_scale}
    ridge = (1e-4, 1e-3, 1e-2)
    starts = {"regularization": ridge, "init_scale": (0.03, 0.1, 0.4, 1.0)}
    return {
        "m1": Method("M1 BNLFT", Bnlft(**size), starts),
        "m2": Method(
            "M2 HDOP", Hdop(**size), {"regularization": ridge, "learning_rate": (0.001, 0.004, 0.016, 0.064)}
        ),
        "m3": Method("M3 alternating CP", AlternatingCp(**size), starts),
        "m4": Method(
            "M4 sparse graph CP",
            SparseGraphCp(**size),
            {"sparsity": (1e-4, 1e-2, 1.0), "smoothness": (1.0, 10.0, 100.0, 1000.0)},
        ),
        "m5": Method(
            "M5 Cauchy CP",
            CauchyCp(**size),
            {"regularization": (0.1, 1.0, 10.0), "gamma": (0.1, 0.3, 1.0, 3.0)},
        ),
        "m6": Method(
            "M6 NPIL", npil, {"regularization": ridge, "learning_rate": (0.002, 0.004, 0.016, 0.064)}
        ),
    }


def _references(npil: Npil) -> dict[str, Row]:
    # Factors that start at 0 stay there.
    biases = replace(npil, rank=1, init_scale=0.0, controller=NoController())
    grid = {"regularization": (1e-4, 1e-3, 1e-2), "learning_rate": (0.002, 0.008, 0.032, 0.128)}
    return {
        "channel_mean": Reference("channel mean", references.channel_mean),
        "biases_only": Method("biases only", biases, grid),
        "linear": Reference("linear interpolation", references.linear),
        "recover": Reference("recover", references.recovered),
    }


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
