"""The `npil` command. `docs/command.md` is its manual."""

import os
import sys
from collections.abc import Sequence

from npil_jax.cli.arguments import build_parser
from npil_jax.cli.console import EXPECTED_ERRORS, complain, explain, tolerate_any_text

__all__ = ["main"]


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command, and return its exit status."""
    tolerate_any_text()
    arguments = build_parser().parse_args(argv)
    try:
        # Imported late, so that --help and a mistyped flag wait for neither pandas nor JAX.
        from npil_jax.cli import commands

        status = (
            commands.recover(arguments) if arguments.command == "recover" else commands.inspect(arguments)
        )
        sys.stdout.flush()
    except BrokenPipeError:
        # Python would fail again as it flushes at exit.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 141
    except EXPECTED_ERRORS as error:
        complain(explain(error))
        return 1
    except KeyboardInterrupt:
        complain("Interrupted. Finished files are kept.")
        return 130
    return status
