"""Guess which columns give the readings' status, and what their words mean."""

import re
from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from npil_jax.io.layout.draft import Draft
from npil_jax.io.layout.matching import by_precedence
from npil_jax.io.options import listing, matching
from npil_jax.meters import lexicon
from npil_jax.meters.lexicon import words
from npil_jax.meters.runs import RowMask

# A longer label is a sentence, which may hold a flag's word by chance.
_LONGEST_FLAG = 30
# Of a column with more different remarks, only those that mean something are written into the layout.
_MOST_WORDS = 50
_HARMLESS = (None, "measured", "zero")


class Flags(NamedTuple):
    """One status column."""

    meanings: list[str | None]  # Of each of its words, or None where that is not understood.
    may_name: bool  # Whether its labels differ in more than quality, as a "Read Type" of import or export.


def is_named_as_flag(name: str) -> bool:
    """Return whether a column's name says that it describes the quality of readings."""
    title = words(name)
    return bool(lexicon.QUALITY.search(title) or lexicon.INVALID.fullmatch(title.removeprefix("is ")))


def read_flags(name: str, cells: pd.Categorical, draft: Draft, *, is_status: bool = False) -> Flags | None:
    """Return what a column of labels says of each row's quality, or None if it is about something else."""
    # A word that the layout explains, or a table of words for this column, vouches for it.
    is_status |= any(word in draft.given.status for word in (name, *filter(None, cells.categories)))
    labels = [words(label) if re.search(r"\w", label) else label for label in cells.categories]
    is_named, counts = is_status or is_named_as_flag(name), np.bincount(cells.codes, minlength=len(labels))
    if lexicon.SENSOR.fullmatch(words(name)) and not is_named:
        return None
    meanings = _answers(words(name), labels) or [_meaning(label, is_named) for label in labels]
    understood = np.array([meaning is not None for meaning in meanings])
    is_blank = np.array([not label for label in labels])
    if not (is_named or lexicon.REMARK.search(words(name))):
        # Under any other name, only the words themselves can vouch for it.
        says_nothing = len(labels) < 2 or all(meaning in _HARMLESS for meaning in meanings)
        if says_nothing or not understood.all() or max(map(len, labels)) > _LONGEST_FLAG:
            return _estimates_among(labels) if lexicon.KIND_OF_ROW.fullmatch(words(name)) else None
    elif counts[~understood].sum() > counts[understood & ~is_blank].sum() and (~understood).sum() > 1:
        # "Error" among "charging" and "idle" is a device's state, in which it was still measured.
        pairs = zip(labels, meanings, strict=True)
        meanings = ["measured" if lexicon.FAULT.search(label) else meaning for label, meaning in pairs]
    may_name = sum(meaning in _HARMLESS for meaning, label in zip(meanings, labels, strict=True) if label) > 1
    meanings = [
        meaning or (None if is_named and not lexicon.DEVICE_STATE.fullmatch(label) else "measured")
        for label, meaning in zip(labels, meanings, strict=True)
    ]
    return Flags(meanings, may_name and not is_status)


def settle_meanings(
    name: str, cells: pd.Categorical, flags: Flags | None, has_numbers: RowMask, draft: Draft
) -> dict[str, str]:
    """Return the meaning of each word in a status column, and warn of those that are unknown."""
    labels, stated = list(cells.categories), dict[str, str]()
    common = {word: entry for word, entry in draft.given.status.items() if isinstance(entry, str)}
    tables = {key: entry for key, entry in draft.given.status.items() if isinstance(entry, Mapping)}
    own = [table for key, table in tables.items() if matching(key, [name])]
    for table in (common, *own):
        stated |= {label: table[key] for key, found in by_precedence(table, labels) for label in found}
    if len(stated) == len(labels):
        return stated
    flags = flags or read_flags(name, cells, draft, is_status=True)
    assert flags is not None
    guessed = dict(zip(labels, flags.meanings, strict=True))
    counts = np.bincount(cells.codes, minlength=len(labels))
    # The word that most readings have is the usual one, whatever it says.
    is_rare = np.bincount(cells.codes[has_numbers], minlength=len(labels)) < has_numbers.sum() / 2
    unknown = {
        label: int(counts[at])
        for at, label in enumerate(labels)
        if is_rare[at] and label not in stated and not guessed[label]
    }
    if unknown:
        doubt = f"{sum(unknown.values()):,} row(s) have the unknown flag(s) {listing(unknown, 4)} in {name!r}"
        draft.ask(f"{doubt} and count as measured.", "their meaning under [status]")
    for label, meaning in guessed.items():
        if label not in stated and (len(labels) <= _MOST_WORDS or meaning != "measured"):
            evidence = "This word is unknown." if label in unknown else ""
            draft.record(("status", name, label), meaning or "measured", evidence, in_doubt=label in unknown)
    return {label: stated.get(label) or guessed[label] or "measured" for label in labels}


def is_harmless(label: str) -> bool:
    """Return whether a label calls no reading estimated or missing."""
    return _meaning(words(label), has_codes=False) in _HARMLESS


def marks_estimate(mark: str, draft: Draft) -> bool:
    """Return whether a mark beside a number, as in "0.17*" or "0.17 (E)", calls it an estimate."""
    if mark in draft.given.status:
        return draft.given.status[mark] == "estimated"
    if is_estimate := bool(mark[0] in "*~" or words(mark) == "e" or lexicon.ESTIMATED.search(words(mark))):
        evidence = f"Numbers with the flag {mark!r} count as estimated."
        draft.record(("status", mark), "estimated", evidence, doubt="its meaning under [status]")
    return is_estimate


def recovery_columns(samples: Mapping[str, Sequence[str]]) -> set[str]:
    """Return what `npil recover` writes beside each channel, apart from its flag: error bars and shares."""
    derived = set()
    for name in samples:
        bars, share = {f"{name}_lower", f"{name}_upper"}, f"{name}_estimated_share"
        if (is_estimated_column(f"{name}_estimated", samples) or share in samples) and bars <= samples.keys():
            derived |= bars | {share}
    return derived


def is_estimated_column(name: str, samples: Mapping[str, Sequence[str]]) -> bool:
    """Return whether the table has this column, and it is a NAME_estimated of yes or no beside a NAME."""
    stem = name.removesuffix("_estimated")
    return stem != name and stem in samples and name in samples and _are_answers(set(samples[name]))


def _are_answers(cells: Iterable[str]) -> bool:
    """Return whether all cells say yes or no."""
    return all(
        lexicon.YES.fullmatch(text) or lexicon.NO.fullmatch(text) for text in map(words, cells) if text
    )


def _estimates_among(labels: list[str]) -> Flags | None:
    """Read a few labels of which one says "estimated" in a word, or by an E beside an A or R for "actual"."""
    are_codes = {*labels} <= {"", "a", "r", "e", "*"}
    marked = [" " not in label and _meaning(label, are_codes) == "estimated" for label in labels]
    if not 2 <= len(labels) <= 4 or not any(marked):
        return None
    return Flags(["estimated" if is_marked else "measured" for is_marked in marked], may_name=True)


def _answers(title: str, labels: list[str]) -> list[str | None] | None:
    """Read a column such as "estimated" or "is valid", whose cells say yes or no."""
    last = "".join(title.split()[-1:])
    if not _are_answers(labels):
        return None
    if lexicon.ESTIMATED.search(title):
        yes, no = "estimated", "measured"
    elif lexicon.INVALID.search(last):
        yes, no = "missing", "measured"
    elif lexicon.VALID.fullmatch(last):
        yes, no = "measured", "missing"
    else:
        return None
    return [(yes if lexicon.YES.fullmatch(label) else no) if label else "measured" for label in labels]


def _meaning(label: str, has_codes: bool) -> str | None:
    if not label.strip("-") or lexicon.DENIED.search(label):
        return "measured"
    for meaning, pattern in lexicon.MEANINGS.items():
        if pattern.search(label):
            return meaning
    code = lexicon.STATUS_CODE.fullmatch(label) if has_codes else None
    return code.lastgroup if code else None
