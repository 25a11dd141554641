"""Mark estimates in a file's own status columns."""

from collections import Counter
from collections.abc import Iterator
from typing import NamedTuple

from npil_jax.io.probing import status_meanings
from npil_jax.writing.same.delimited.places import Form, Places

_YES = {"false": "true", "no": "yes", "n": "y", "0": "1", "nein": "ja", "nee": "ja", "non": "oui"}
_LONGEST_CODE = 3


class Status(NamedTuple):
    """One status column.

    Attributes:
        at: Its place.
        covers: The places of the columns that it speaks of.
        meanings: Of its words.
        estimate: Its word for an estimate, if it can have one.
        neutral: A word that leaves a reading as it is.
    """

    at: int
    covers: frozenset[int]
    meanings: dict[str, str]
    estimate: str | None
    neutral: str


def find_statuses(places: Places) -> list[Status]:
    """Return a file's status columns. Those that have a word for an estimate already come first."""
    form, found = places.form, []
    names = list(form.columns)
    for at, (name, column) in enumerate(form.columns.items()):
        if column.role == "status":
            counts = Counter(" ".join(text.split()) for text in places.texts(at))
            words = [word for word, _ in counts.most_common()]
            meanings = status_meanings(name, list({*words, ""}), form.layout)
            covers = frozenset(map(names.index, column.of) if column.of else form.values)
            usual = next((word for word in ["", *words] if meanings[word] == "measured"), "")
            estimates = (
                word
                for word in _candidates(form, name, words)
                if status_meanings(name, list({*words, word}), form.layout)[word] == "estimated"
            )
            found.append(Status(at, covers, meanings, next(estimates, None), usual))
    return sorted(found, key=lambda status: status.estimate not in status.meanings)


def _candidates(form: Form, name: str, words: list[str]) -> Iterator[str]:
    """Yield the words that may mark an estimate: the file's, the layout's, and ours in its style."""
    yield from words
    stated = form.layout.status
    for table in (stated.get(name), stated):
        if table and not isinstance(table, str):
            yield from (
                word for word, meaning in table.items() if meaning == "estimated" and "*" not in word[1:]
            )
    usual = next(filter(None, words), "")
    case = str.upper if usual.isupper() else str.lower if usual.islower() else str.capitalize
    if usual.lower() in _YES:
        yield case(_YES[usual.lower()])
    # Another program would not take a word among codes that are numbers, or among answers.
    if not usual.lstrip("-").replace(".", "").isdecimal() and usual.lower() not in {*_YES, *_YES.values()}:
        yield case("E" if 0 < len(usual) <= _LONGEST_CODE and usual.lower() != "ok" else "estimated")
