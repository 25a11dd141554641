"""Every name, argument, flag and config field of each release is still there.

Run this file to print the present surface.
"""

import argparse
import functools
import importlib
import inspect
import json
import pkgutil
import re
import subprocess
import sys
from pathlib import Path

import pytest

from npil_jax.cli.arguments import build_parser
from npil_jax.experiments import default_config

MODULES = ["npil_jax", "npil_jax.imputer", "npil_jax.core", "npil_jax.baselines", "npil_jax.experiments"]
# Only `fit` makes one, and its fields have always been declared free to change.
OPAQUE = "npil_jax.imputer.Model"
RELEASES = sorted(Path(__file__).with_name("surfaces").glob("*.json"))


def parameters(value):
    """Write a signature as "a b= * c=": = marks a default, and names after * are keywords only."""
    try:
        found = inspect.signature(value).parameters.values()
    except (TypeError, ValueError):  # A constant, a property or an exception.
        return ""
    words = {
        kind: [each.name + "=" * (each.default is not each.empty) for each in found if each.kind == kind]
        for kind in (inspect.Parameter.POSITIONAL_OR_KEYWORD, inspect.Parameter.KEYWORD_ONLY)
    }
    positional, keywords = words.values()
    return " ".join([*positional, "*", *keywords] if keywords else positional)


@functools.cache
def public_names():
    names = {}
    for module in map(importlib.import_module, MODULES):
        for name in module.__all__:
            value = getattr(module, name)
            names[f"{module.__name__}.{name}"] = parameters(value)
            ours = [each for each in getattr(value, "__mro__", ()) if each.__module__.startswith("npil_jax")]
            for member in sorted({member for each in ours for member in vars(each) if member[0] != "_"}):
                attribute = getattr(value, member)
                if inspect.isroutine(attribute) or isinstance(attribute, property):
                    names[f"{module.__name__}.{name}.{member}"] = parameters(attribute)
    return names | {OPAQUE: ""}


def command_flags():
    """List each flag of each command, and each of its choices."""
    [commands] = (each for each in build_parser()._actions if isinstance(each, argparse._SubParsersAction))
    return [
        f"{name} {flag} {choice}".strip()
        for name, parser in {"": build_parser(), **commands.choices}.items()
        for action in parser._actions
        for flag in action.option_strings
        for choice in action.choices or [""]
    ]


@functools.cache
def launcher_flags():
    words = [sys.executable, "-m", "npil_jax.experiments", "--helpxml"]
    listed = subprocess.run(words, capture_output=True, text=True, cwd=Path(__file__).parents[2]).stdout
    return sorted(re.findall(r"<file>npil_jax[^<]*</file>\s*<name>([^<]*)</name>", listed))


def config_fields():
    config = json.loads(default_config().to_json())
    sections = {name: fields for name, fields in config.items() if isinstance(fields, dict)}
    nested = {
        f"{name}.{field}": value for name, fields in sections.items() for field, value in fields.items()
    }
    return {name: value for name, value in config.items() if name not in sections} | nested


def takes_the_same_calls(old, new):
    old_words, new_words = old.split(), new.split()
    old_positional, new_positional = (text.partition("*")[0].replace("=", "").split() for text in (old, new))
    keeps_order = new_positional[: len(old_positional)] == old_positional
    keeps_arguments = all(word in ("*", *new_words) or f"{word}=" in new_words for word in old_words)
    needs_no_more = all(word in ("*", *old_words) or word.endswith("=") for word in new_words)
    return keeps_order and keeps_arguments and needs_no_more


@pytest.fixture(params=RELEASES, ids=lambda path: path.stem)
def released(request):
    return json.loads(request.param.read_text(encoding="utf-8")).get


def test_every_public_name_takes_the_calls_that_it_took(released):
    old, new = released("names"), public_names()
    assert old.keys() - new.keys() == set()
    assert {name: new[name] for name in old if not takes_the_same_calls(old[name], new[name])} == {}


def test_a_named_tuple_gains_no_field_since_programs_unpack_it(released):
    old = released("names")
    values = {name: pkgutil.resolve_name(name) for name in old}
    tuples = {
        name: value for name, value in values.items() if inspect.isclass(value) and issubclass(value, tuple)
    }
    assert "npil_jax.core.Fit" in tuples
    for name, value in tuples.items():
        assert list(value._fields) == old[name].replace("=", "").split(), name


def test_the_check_of_calls_finds_a_break():
    assert takes_the_same_calls("a b= * c=", "a= b= c= * d=")
    for new in ("b= a * c=", "a b * c=", "a b=", "a * b= c=", "a b= * c= d"):
        assert not takes_the_same_calls("a b= * c=", new), new


def test_every_flag_is_still_a_flag(released):
    assert set(released("command")) - set(command_flags()) == set()
    assert set(released("launcher")) - set(launcher_flags()) == set()


def test_every_config_field_keeps_its_default(released):
    old, new = released("config"), config_fields()
    assert set(old.pop("study.methods")) <= set(new["study.methods"])  # A study may gain rows.
    assert {field: new.get(field) for field in old} == old


if __name__ == "__main__":
    parts = {
        "names": public_names,
        "command": command_flags,
        "launcher": launcher_flags,
        "config": config_fields,
    }
    print(json.dumps({name: part() for name, part in parts.items()}, indent=1))
