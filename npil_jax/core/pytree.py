"""Frozen dataclasses that pass through `jit` and `vmap`."""

import dataclasses
from collections.abc import Iterable
from typing import Any, TypeVar, dataclass_transform

import jax
import jax.numpy as jnp
from jax.typing import DTypeLike

T = TypeVar("T")


def static(*, default: Any = dataclasses.MISSING) -> Any:
    """Mark a field that fixes shapes or control flow. Changing it recompiles; changing any other does not.

    Args:
        default: the field's default value, if it has one.

    Returns:
        A dataclass field for a class under `@pytree`.
    """
    return dataclasses.field(default=default, metadata={"static": True})


@dataclass_transform(frozen_default=True, kw_only_default=True, field_specifiers=(static,))
def pytree(cls: type[T]) -> type[T]:
    """Make a class pass through `jit` and `vmap`.

    Args:
        cls: a class with annotated fields. They are traced unless marked `static`.

    Returns:
        The class, as a frozen and keyword-only dataclass.
    """
    return register(dataclasses.dataclass(frozen=True, kw_only=True)(cls))


def register(made: Any) -> Any:
    """Make a frozen dataclass pass through `jit` and `vmap`.

    Args:
        made: the class. Its fields are traced unless their metadata says `static`.

    Returns:
        The same class.
    """
    fixed = [field.name for field in dataclasses.fields(made) if field.metadata.get("static")]
    traced = [field.name for field in dataclasses.fields(made) if field.name not in fixed]

    def flatten(node: Any) -> tuple[list, tuple]:
        # The class is part of the structure. Under `register_dataclass` (JAX 0.10), two classes with like
        # fields compare equal, and `jit` now and then runs one's program for the other.
        children = [(jax.tree_util.GetAttrKey(name), getattr(node, name)) for name in traced]
        return children, (made, *(getattr(node, name) for name in fixed))

    def unflatten(structure: tuple, children: Iterable) -> Any:
        # JAX may put anything in the leaves, so the checks of `__post_init__` must not run.
        node = object.__new__(made)
        vars(node).update(zip(fixed + traced, (*structure[1:], *children), strict=True))
        return node

    jax.tree_util.register_pytree_with_keys(made, flatten, unflatten)
    return made


def is_traced(tree: Any) -> bool:
    """Tell whether values are out of reach of Python's checks.

    Args:
        tree: any pytree.

    Returns:
        True if `jit`, `vmap` or `grad` is tracing any of its leaves.
    """
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def with_floats_as(dtype: DTypeLike, tree: T) -> T:
    """Cast the floating leaves. Under `jax_enable_x64`, one float64 setting would promote a loop's state.

    Args:
        dtype: the type to cast to.
        tree: any pytree.

    Returns:
        The tree, with its other leaves as they were.
    """

    def cast(leaf: Any) -> Any:
        return jnp.asarray(leaf, dtype) if jnp.issubdtype(jnp.result_type(leaf), jnp.floating) else leaf

    return jax.tree.map(cast, tree)
