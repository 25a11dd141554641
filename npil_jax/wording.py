"""How a message names an option of `read` or `recover`, which the command and the launcher offer as flags."""

import contextlib
import shlex
from collections.abc import Iterator, Mapping
from contextvars import ContextVar

_is_command = ContextVar("is_command", default=False)
_launcher_flags: ContextVar[Mapping[str, str] | None] = ContextVar("launcher_flags", default=None)


def flag(option: str, value: str | bool | Mapping[str, str] | None = None) -> str:
    """Name an option, with any value to give it: "--ends leave (ends='leave' in Python)".

    Call this as the message is made, not at import: `flags_only` and `launcher_flags` change the wording.
    """
    in_python = f"{option}={'' if value is None else repr(value)}"
    if (offered := _launcher_flags.get()) is not None:
        if option not in offered:
            return f"{in_python} (in npil_jax.read, whose table the launcher takes as Parquet)"
        return offered[option] if value is None else f"{offered[option]}={value}"
    name = option.replace("_", "-")
    if value is False:
        words = [f"--no-{name}"]
    elif isinstance(value, Mapping):
        words = [f"--{name}", *(f"{key}={item}" for key, item in value.items())]
    else:
        words = [f"--{name}", value] if isinstance(value, str) else [f"--{name}"]
    return shlex.join(words) if _is_command.get() else f"{shlex.join(words)} ({in_python} in Python)"


def bare_flags(*options: str) -> str:
    """Name options without the part for Python, for a hint in brackets: "--start, --end"."""
    with flags_only():
        return ", ".join(map(flag, options))


@contextlib.contextmanager
def flags_only() -> Iterator[None]:
    """Word the messages that are made in this block for a user of the command."""
    token = _is_command.set(True)
    try:
        yield
    finally:
        _is_command.reset(token)


@contextlib.contextmanager
def launcher_flags(offered: Mapping[str, str]) -> Iterator[None]:
    """Word the messages that are made in this block for the launcher, given its flag for each option."""
    token = _launcher_flags.set(offered)
    try:
        yield
    finally:
        _launcher_flags.reset(token)
