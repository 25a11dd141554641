"""The reference is built from the docstrings, so they must be whole."""

import importlib
import inspect
import pkgutil
import re
import runpy
from pathlib import Path

import pytest

from npil_jax import core

INDEX = runpy.run_path(str(Path(__file__).parents[2] / "tools" / "api_index.py"))
PUBLIC = {
    f"{module.__name__}.{name}": getattr(module, name)
    for module in map(importlib.import_module, INDEX["MODULES"])
    for name in module.__all__
    if callable(getattr(module, name))
}
# Researchers read `core` as they read the paper, so its inner functions are held to the same rule.
CORE = [
    importlib.import_module(f"{core.__name__}.{each.name}") for each in pkgutil.iter_modules(core.__path__)
]
PUBLIC |= {
    f"{module.__name__}.{name}": value
    for module in CORE
    for name, value in vars(module).items()
    if callable(value) and getattr(value, "__module__", None) == module.__name__
    if not name.startswith("_") and name not in core.__all__
}
PROTOCOLS = [value for value in PUBLIC.values() if getattr(value, "_is_protocol", False)]


def described(docstring):
    """Return the names that have an entry under Args: or Attributes:."""
    sections = re.findall(r"^(?:Args|Attributes):\n((?: +.*\n)+)", f"{docstring}\n", re.MULTILINE)
    entries = re.findall(r"^ {4}([\w*, ]+):\s+\S", "".join(sections), re.MULTILINE)
    return set(re.findall(r"\w+", " ".join(entries)))


def arguments(value):
    if value in PROTOCOLS or (inspect.isclass(value) and issubclass(value, Exception)):
        return []
    return [name for name in inspect.signature(value).parameters if name not in ("self", "cls")]


def lacks(value):
    """List what the docstring of a function or class leaves out."""
    docstring = inspect.cleandoc(value.__doc__ or "")
    if not docstring or docstring.startswith(f"{value.__name__}("):  # Python makes these up for records.
        return ["a docstring"]
    is_class = inspect.isclass(value)
    parents = [inspect.cleandoc(parent.__doc__ or "") for parent in value.__mro__[1:]] if is_class else []
    known = described("\n\n".join([docstring, *parents]))
    missing = [name for name in arguments(value) if name not in known and not name.startswith("_")]
    has_result = not is_class and inspect.signature(value).return_annotation not in (None, "None")
    if has_result and not re.search(r"^(Returns|Yields):$|\AReturn ", docstring, re.MULTILINE):
        missing.append("its result")
    return missing


def own_methods(value):
    """Return a class's public methods, apart from those that a protocol describes for all its classes."""
    protocols = [] if value in PROTOCOLS else PROTOCOLS
    return {
        name: getattr(value, name)
        for name, member in vars(value).items()
        if inspect.isroutine(member) and not inspect.ismethoddescriptor(getattr(value, name))
        if not name.startswith("_") and name not in arguments(value)
        if not any(hasattr(protocol, name) for protocol in protocols)
    }


@pytest.mark.parametrize("name", PUBLIC)
def test_a_public_name_documents_its_arguments_and_result(name):
    value = PUBLIC[name]
    parts = {name: value} | (own_methods(value) if inspect.isclass(value) else {})
    assert {part: lacks(member) for part, member in parts.items() if lacks(member)} == {}


def test_the_check_finds_what_is_left_out():
    def scale(values, factor, offset) -> float:
        """Scale by the factor.

        Args:
            values, offset: numbers.
        """

    assert lacks(scale) == ["factor", "its result"]


def test_the_index_is_current():
    assert INDEX["PAGE"].read_text(encoding="utf-8") == INDEX["render"](), "Run python tools/api_index.py"
