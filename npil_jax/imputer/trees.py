"""Walk the model's pytrees without `jax.tree`, so that a fit on NumPy arrays never imports JAX.

They are built of tuples, lists, `None` and records. Everything else is a leaf.
"""

import dataclasses
import importlib
from collections.abc import Callable, Iterator
from typing import Any, TypeVar, dataclass_transform

T = TypeVar("T")
# The metadata of a field that is no leaf, but fixes shapes or control flow.
STATIC = {"static": True}
_SEQUENCES = tuple, list


@dataclass_transform(frozen_default=True, kw_only_default=True, field_specifiers=(dataclasses.field,))
def record(cls: type[T]) -> type[T]:
    """Make a frozen dataclass, which `imputer.public` registers with JAX."""

    def unpickle(node: T, state: dict[str, Any]) -> None:
        # This may be the process's first sight of the imputer, and JAX's turn may come next.
        importlib.import_module("npil_jax.imputer.public")
        vars(node).update(state)

    cls.__setstate__ = unpickle  # type: ignore[attr-defined]
    return dataclasses.dataclass(frozen=True, kw_only=True)(cls)


def leaves(tree: Any) -> Iterator[Any]:
    """Yield what `jax.tree.leaves` lists."""
    if isinstance(tree, _SEQUENCES):
        for child in tree:
            yield from leaves(child)
    elif hasattr(tree, "__dataclass_fields__"):
        yield from leaves([getattr(tree, name) for name in _traced(tree)])
    elif tree is not None:
        yield tree


def map_leaves(function: Callable[[Any], Any], tree: Any) -> Any:
    """Return `jax.tree.map(function, tree)`, for a tree without records."""
    if isinstance(tree, _SEQUENCES):
        return getattr(tree, "_make", type(tree))([map_leaves(function, child) for child in tree])
    return None if tree is None else function(tree)


def _traced(node: Any) -> list[str]:
    return [field.name for field in dataclasses.fields(node) if field.metadata != STATIC]
