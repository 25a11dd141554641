"""How a message names an option of `read` or `recover`, which the command offers as a flag."""

import contextlib
import shlex
from collections.abc import Iterator, Mapping
from contextvars import ContextVar

_is_command = ContextVar("is_command", default=False)


def flag(option: str, value: str | bool | Mapping[str, str] | None = None) -> str:
    """Name an option, with any value to give it: "--ends leave (ends='leave' in Python)".

    Call this as the message is made, not at import: inside `flags_only` it leaves out the part for Python.
    """
    name = option.replace("_", "-")
    if value is False:
        words = [f"--no-{name}"]
    elif isinstance(value, Mapping):
        words = [f"--{name}", *(f"{key}={item}" for key, item in value.items())]
    else:
        words = [f"--{name}", value] if isinstance(value, str) else [f"--{name}"]
    if _is_command.get():
        return shlex.join(words)
    return f"{shlex.join(words)} ({option}={'' if value is None else repr(value)} in Python)"


@contextlib.contextmanager
def flags_only() -> Iterator[None]:
    """Word the messages that are made in this block for a user of the command."""
    token = _is_command.set(True)
    try:
        yield
    finally:
        _is_command.reset(token)
