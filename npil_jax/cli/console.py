"""What the command tells its user."""

import contextlib
import io
import re
import sys
from collections.abc import Iterator
from dataclasses import dataclass

from npil_jax.errors import DivergenceError, InputError

EXPECTED_ERRORS = (InputError, DivergenceError, OSError, MemoryError)


@dataclass(frozen=True)
class Console:
    """Prints progress and warnings on standard error, and results on standard output."""

    quiet: bool = False
    subject: str = ""  # The file that warnings are about, if there are several.

    @property
    def shows_bars(self) -> bool:
        return not self.quiet and sys.stderr.isatty()

    def say(self, line: str) -> None:
        """Report progress, unless quiet."""
        if not self.quiet:
            _write(line)

    def warn(self, line: str) -> None:
        """Print a warning, even if quiet."""
        _write(f"warning: {self.subject}: {line}" if self.subject else f"warning: {line}")

    def show(self, result: str) -> None:
        """Print a result, unless quiet."""
        if not self.quiet:
            print(result)

    @contextlib.contextmanager
    def busy(self, line: str) -> Iterator[None]:
        """Show a line on a terminal for as long as the block runs."""
        from tqdm import tqdm

        with tqdm(desc=one_line(line), bar_format="{desc}", leave=False, disable=not self.shows_bars):
            yield


def complain(line: str) -> None:
    _write(f"npil: error: {line}")


def explain(error: Exception) -> str:
    """Say what went wrong without a traceback."""
    if isinstance(error, MemoryError):
        return (
            "Out of memory: choose a shorter period (--start, --end), fewer --channels or a longer --cadence."
        )
    if isinstance(error, OSError) and error.strerror:
        return f"{error.filename}: {error.strerror}." if error.filename else f"{error.strerror}."
    if isinstance(error, EXPECTED_ERRORS):
        return str(error)
    return f"A fault in npil ({type(error).__name__}: {error}). Recover this file alone to see the traceback."


def one_line(text: str) -> str:
    """Return text without the line breaks and terminal codes that a file or its name may hold."""
    return re.sub(r"[\x00-\x1f\x7f-\x9f\u2028\u2029]+", " ", text)


def tolerate_any_text() -> None:
    """Let names that the terminal's encoding lacks be printed as escapes."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")


def _write(line: str) -> None:
    from tqdm import tqdm

    tqdm.write(one_line(line), file=sys.stderr)
