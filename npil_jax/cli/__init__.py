"""The `npil` command. `docs/command.md` is its manual."""

import importlib
import os
import sys
from collections.abc import Sequence

from npil_jax.cli.arguments import build_parser
from npil_jax.cli.console import EXPECTED_ERRORS, complain, explain, tolerate_any_text
from npil_jax.wording import flags_only

__all__ = ["main"]

# What shells report for a process that SIGINT or SIGPIPE ended.
_INTERRUPTED, _BROKEN_PIPE = 130, 141


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command, and return its exit status."""
    tolerate_any_text()
    arguments = build_parser().parse_args(argv)
    try:
        if argv is None:  # The process is the command's own.
            _set_up_process()
        # Imported late, so that --help and a mistyped flag wait for neither pandas nor JAX.
        from npil_jax.cli import commands

        command = commands.recover if arguments.command == "recover" else commands.inspect
        with flags_only():
            status = command(arguments)
        sys.stdout.flush()
    except BrokenPipeError:
        # Python would fail again as it flushes at exit.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return _BROKEN_PIPE
    except EXPECTED_ERRORS as error:
        complain(explain(error))
        return 1
    except KeyboardInterrupt:
        complain("Interrupted. Finished files are kept.")
        return _INTERRUPTED
    return status


def _set_up_process() -> None:
    from npil_jax.runtime import memory

    memory.reuse_freed_memory()
    with memory.lasting_objects():
        importlib.import_module("npil_jax.cli.commands")
