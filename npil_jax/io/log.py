"""What a reading has to tell the user."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

from npil_jax.wording import flag

# How the refusal of a file that a layout does not describe begins, and the evidence for a doubtful guess.
MISFIT, IN_DOUBT = "The file does not fit the layout's", "IN DOUBT."


class Guess(NamedTuple):
    """A value for a field of the layout.

    Attributes:
        value: The value. None leaves the field open.
        evidence: Why, as a sentence.
        in_doubt: Whether the user is warned.
        option: The option of `read` that also settles it.
    """

    value: Any
    evidence: str = ""
    in_doubt: bool = False
    option: str = ""


@dataclass
class Log:
    """Remarks on a file, each made once.

    Attributes:
        warnings: Guesses that are in doubt, and faults.
        notes: Things done that lose nothing.
        changes: Those of the notes that tell of changed numbers, which Python callers hear too.
        left_out: The reason for each column, channel or list that a guess left out.
        empty: The channels of a long table that have rows but no numbers.
    """

    warnings: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    changes: list[str] = field(default_factory=list)
    left_out: dict[str, str] = field(default_factory=dict)
    empty: list[str] = field(default_factory=list)

    def warn(self, line: str) -> None:
        """Add a warning."""
        if line not in self.warnings:
            self.warnings.append(line)

    def ask(self, doubt: str, setting: str, option: str = "") -> None:
        """Warn of a doubt, and say which `setting` of the layout or which `option` settles it."""
        self.warn(f"{doubt} {to_settle(setting, option)}")

    def note(self, line: str, *, is_change: bool = False) -> None:
        """Add a note."""
        if line not in self.notes:
            self.notes.append(line)
            self.changes += [line] * is_change


def to_settle(setting: str, option: str = "") -> str:
    """Return the sentence that ends each doubt: what to state in the layout, or which option to give."""
    either = f"give {flag(option)}, or " if option else ""
    return f"To settle it, {either}state {setting} with {flag('layout')}."
