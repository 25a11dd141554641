"""A solver with its grid of hyper-parameters."""

import dataclasses
import itertools
from collections.abc import Mapping, Sequence
from typing import Any

from npil_jax.core import Solver
from npil_jax.errors import InputError


@dataclasses.dataclass(frozen=True)
class Method:
    """A row of a study that is a tensor model.

    Attributes:
        name: the row's label.
        solver: any `core.Solver`.
        grid: the values to try for fields of the solver, such as `{"learning_rate": (0.01, 0.1)}`. A dot
            reaches into a field, as in "controller.kp". Every combination is tried, and the one with the
            lowest validation RMSE on the first seed runs on all seeds.
    """

    name: str
    solver: Solver
    grid: Mapping[str, Sequence[Any]] = dataclasses.field(default_factory=dict)

    def __post_init__(self) -> None:
        for field, values in self.grid.items():
            if not len(values):
                raise InputError(f"The grid of {self.name!r} has no value for {field!r}.")
            with_settings(self.solver, {field: values[0]})


def grid_points(method: Method) -> list[dict[str, Any]]:
    """List every combination of the grid's values."""
    return [dict(zip(method.grid, point, strict=True)) for point in itertools.product(*method.grid.values())]


def with_settings(solver: Solver, settings: Mapping[str, Any]) -> Solver:
    """Return the solver at one point of its grid."""
    for path, value in settings.items():
        solver = _replaced(solver, path, value)
    return solver


def _replaced(node: Any, path: str, value: Any) -> Any:
    """Return a dataclass or NamedTuple with a new value at a path such as "controller.kp"."""
    field, _, deeper = path.partition(".")
    is_dataclass = dataclasses.is_dataclass(node)
    fields = vars(node) if is_dataclass else getattr(node, "_fields", ())
    if field not in fields:
        raise InputError(f"The grid names {field!r}, but {type(node).__name__} has no such field.")
    change = {field: _replaced(getattr(node, field), deeper, value) if deeper else value}
    return dataclasses.replace(node, **change) if is_dataclass else node._replace(**change)
