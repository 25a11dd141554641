"""The base that every config shares, and the NPIL solver that a config describes."""

import math
import warnings

from ml_collections import ConfigDict

from npil_jax.core import (
    TABLE_II,
    Batched,
    Exact,
    LinearPid,
    NoController,
    NonlinearPid,
    Npil,
    Range,
    Swarm,
    Tiled,
)
from npil_jax.core.controllers import Controller
from npil_jax.core.scaling import SCALINGS
from npil_jax.core.schedule import Schedule
from npil_jax.errors import InputError
from npil_jax.experiments.benchmark.patterns import PATTERNS
from npil_jax.experiments.benchmark.protocol import PARTS


def default_config() -> ConfigDict:
    """Make the config that every other starts from. `docs/launcher.md` describes each field.

    Returns:
        One fit at the paper's rates for iAWE, with the parallel swarm. It is locked against new fields.
    """
    npil = Npil()
    return ConfigDict(
        {
            "task": "fit",
            "seed": 0,
            "data": {
                "dataset": "iawe",
                "path": "",
                "meter": "mains",
                "house": 1,
                "channels": (),
                "cadence": "",
                "first_day": "",
                "days": 28,
                "tz": "",
                "layout": "",
                "density": 0.15,
                "scaling": "minmax",
            },
            "model": {
                "rank": npil.rank,
                "learning_rate": npil.learning_rate,
                "regularization": npil.regularization,
                "init_scale": npil.init_scale,
                "controller": "nonlinear_pid",
                "schedule": "tiled",
            },
            "gains": {name: tuple(span) for name, span in TABLE_II._asdict().items()},
            "swarm": {"form": npil.form, "all_devices": False, **vars(npil.swarm)},
            "stop": {"max_iterations": 500, "tolerance": 1e-4},
            "study": {
                "methods": ("m1", "m2", "m3", "m4", "m4_no_ring", "m5", "m6", "published", "published_sgd"),
                "references": ("channel_mean", "biases_only", "linear", "recover"),
                "densities": (0.15, 0.1, 0.05),
                "seeds": 15,
                "search": True,
            },
            "benchmark": {
                "methods": ("linear", "recover", "m1", "m2", "m3", "m4", "m5", "m6"),
                "patterns": tuple(PATTERNS),
                "part": "test",
                "seeds": 5,
                "search": True,
            },
        }
    ).lock()


def check_config(config: ConfigDict) -> None:
    """Refuse values that no run can use, before any data is read."""
    choose(config, "task", ("fit", "study", "benchmark"))
    choose(config, "benchmark.part", PARTS[1:])
    choose(config, "data.scaling", SCALINGS)
    lowest = {
        "seed": 0,
        "model.regularization": 0,
        "model.init_scale": 0,
        "swarm.inertia": 0,
        "swarm.cognitive": 0,
        "swarm.social": 0,
        "stop.max_iterations": 1,
        "stop.tolerance": 0,
        "study.seeds": 1,
        "benchmark.seeds": 1,
    }
    for field, low in lowest.items():
        if not low <= config[field] < math.inf:
            raise InputError(f"config.{field} must be at least {low}, not {config[field]}.")
    for field in ("model.learning_rate", "swarm.max_speed"):
        if not 0 < config[field] < math.inf:
            raise InputError(f"config.{field} must be above 0, not {config[field]}.")
    densities = config.study.densities
    if not densities or len(set(densities)) < len(densities):
        raise InputError(f"config.study.densities needs one or more different values, not {densities}.")
    for density in (config.data.density, *densities):
        if not (isinstance(density, int | float) and 0 < density <= 1):
            raise InputError(f"A density is a share above 0 and at most 1, such as 0.15, not {density!r}.")
    patterns = config.benchmark.patterns
    if not patterns or len(set(patterns) & set(PATTERNS)) < len(patterns):
        raise InputError(f"config.benchmark.patterns takes some of {tuple(PATTERNS)}, not {patterns}.")
    build_npil(config)
    _warn_of_unused(config)


def _warn_of_unused(config: ConfigDict) -> None:
    default = default_config()
    for field, reason in _unused_fields(config).items():
        if config[field] != default[field]:
            warnings.warn(f"config.{field} is not used. {reason}.", stacklevel=5)


def _unused_fields(config: ConfigDict) -> dict[str, str]:
    """Return the fields that this task and data do not read, each with the reason."""
    reasons = {
        f"{task}.{field}": f"Only a {task} reads it"
        for task in ("study", "benchmark")
        if task != config.task
        for field in config[task]
    }
    if config.task == "study":
        reasons["data.density"] = "A study takes config.study.densities"
    if config.task == "benchmark":
        fields = ("dataset", "meter", "house", "cadence", "first_day", "days", "density")
        reasons |= {f"data.{field}": "The benchmark takes a whole table, by the hour" for field in fields}
    if config.task != "fit" and config[config.task].search and "m6" in config[config.task].methods:
        searched = f"Unless config.{config.task}.search is False, M6's grid sets its rates"
        reasons |= {"model.learning_rate": searched, "model.regularization": searched}
    if config.data.dataset != "iawe":
        reasons["data.meter"] = "Only iAWE has meters to choose from"
    if config.data.dataset != "ukdale":
        reasons["data.house"] = "Only UK-DALE has houses to choose from"
    if not config.data.path:
        stand_in = "Without config.data.path, the shipped sample stands in"
        reasons |= dict.fromkeys(("data.meter", "data.house", "data.tz", "data.layout"), stand_in)
    return reasons


def choose(config: ConfigDict, field: str, choices: tuple[str, ...]) -> str:
    """Return a field that must be one of `choices`."""
    if config[field] not in choices:
        raise InputError(f"config.{field} is one of {', '.join(choices)}, not {config[field]!r}.")
    return config[field]


def build_gains(config: ConfigDict) -> NonlinearPid:
    """Return the nine gains: a range for the swarm, or a number where both ends are equal."""
    gains = {}
    for name, ends in config.gains.items():
        are_numbers = all(isinstance(end, int | float) and math.isfinite(end) for end in ends)
        if len(ends) != 2 or not are_numbers or ends[0] > ends[1]:
            raise InputError(f"config.gains.{name} is a range (low, high), not {ends}.")
        low, high = map(float, ends)
        gains[name] = low if low == high else Range(low, high)
    return NonlinearPid(**gains)


def build_npil(config: ConfigDict) -> Npil:
    """Return the solver that the `model`, `gains` and `swarm` fields describe."""
    gains, model, swarm = build_gains(config), config.model, config.swarm.to_dict()
    controllers: dict[str, Controller] = {
        "nonlinear_pid": gains,
        "linear_pid": LinearPid(gains.kp1, gains.ki1, gains.kd1),
        "none": NoController(),
    }
    schedules: dict[str, Schedule] = {"tiled": Tiled(), "exact": Exact(), "batched": Batched()}
    form, all_devices = swarm.pop("form"), swarm.pop("all_devices")
    return Npil(
        rank=model.rank,
        learning_rate=model.learning_rate,
        regularization=model.regularization,
        init_scale=model.init_scale,
        controller=controllers[choose(config, "model.controller", tuple(controllers))],
        schedule=schedules[choose(config, "model.schedule", tuple(schedules))],
        swarm=Swarm(**swarm),
        form=form,
        all_devices=all_devices,
    )
