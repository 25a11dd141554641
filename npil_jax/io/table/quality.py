"""Read a table's status columns: which readings the source calls estimated, and which invalid."""

import re
from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Int8

from npil_jax.io.options import Log, listing
from npil_jax.io.readings import Quality
from npil_jax.meters import lexicon
from npil_jax.meters.lexicon import words

# NEM12's and the UK's letters, with NEM12's method numbers; Austria's L1 to L3; the German W, E, V and G.
_CODES = {
    Quality.MEASURED: re.compile(r"[arwvm]|l1|act"),
    Quality.ESTIMATED: re.compile(r"[esf](\d\d)?|l[23]|sub|[es] \w+|\*+"),
    Quality.INVALID: re.compile(r"[nx]|err|inv|nok"),
}
# A longer label is a sentence, which may hold a flag's word by chance.
_LONGEST_FLAG = 30


class Flags(NamedTuple):
    """One status column."""

    quality: Int8[np.ndarray, " row"]
    unknown: dict[str, int]  # The rows of each flag that is not understood, apart from the usual flag.
    may_name: bool  # Whether its labels differ in more than quality, as a "Read Type" of import or export.


def is_named_as_flag(name: str) -> bool:
    """Return whether a column's name says that it describes the quality of readings."""
    return bool(
        lexicon.QUALITY.search(words(name)) or lexicon.INVALID.fullmatch(words(name).removeprefix("is "))
    )


def read_flags(name: str, cells: pd.Categorical) -> Flags | None:
    """Return what a column of labels says of each row's quality, or None if it is about something else."""
    labels = [words(label) if re.search(r"\w", label) else label for label in cells.categories]
    is_named, counts = is_named_as_flag(name), np.bincount(cells.codes, minlength=len(labels))
    if lexicon.SENSOR.fullmatch(words(name)) and not is_named:
        return None
    meanings = _answers(words(name), labels) or [_meaning(label, is_named) for label in labels]
    understood = np.array([meaning is not None for meaning in meanings])
    is_blank = np.array([not label for label in labels])
    if not (is_named or lexicon.REMARK.search(words(name))):
        # Under any other name, only the words themselves can vouch for it.
        if (
            len(labels) < 2
            or not understood.all()
            or not any(meanings)
            or max(map(len, labels)) > _LONGEST_FLAG
        ):
            return _estimates_among(labels, cells) if lexicon.KIND_OF_ROW.fullmatch(words(name)) else None
    elif counts[~understood].sum() > counts[understood & ~is_blank].sum() and (~understood).sum() > 1:
        # "Error" among "charging" and "idle" is a device's state, in which it was still measured.
        meanings = [
            Quality.MEASURED if lexicon.FAULT.search(label) else meaning
            for label, meaning in zip(labels, meanings, strict=True)
        ]
    unknown = {
        str(cells.categories[at]): int(counts[at])
        for at in np.flatnonzero(~understood)
        if is_named and counts[at] < counts.sum() / 2 and not _is_state(labels[at])
    }
    quality = np.array([meaning or 0 for meaning in meanings], np.int8)
    may_name = np.count_nonzero((quality == Quality.MEASURED) & ~is_blank) > 1
    return Flags(quality[cells.codes], unknown, bool(may_name))


def warn_of_unknown(name: str, flags: Flags, log: Log) -> None:
    """Say which flags were not understood."""
    if flags.unknown:
        log.warn(
            f"{sum(flags.unknown.values()):,} row(s) have the unknown flag(s) {listing(flags.unknown, 4)} in "
            f"{name!r} and count as measured. If they are not, replace the flag by 'estimated' or 'invalid'."
        )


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


def _estimates_among(labels: list[str], cells: pd.Categorical) -> Flags | None:
    """Read a few labels of which one says "estimated" in a word, or by an E beside an A or R for "actual"."""
    are_codes = {*labels} <= {"", "a", "r", "e", "*"}
    marked = np.array(
        [" " not in label and _meaning(label, are_codes) == Quality.ESTIMATED for label in labels]
    )
    if not 2 <= len(labels) <= 4 or not marked.any():
        return None
    return Flags(np.int8(Quality.ESTIMATED) * marked[cells.codes], {}, may_name=True)


def _answers(title: str, labels: list[str]) -> list[Quality | None] | None:
    """Read a column such as "estimated" or "is valid", whose cells say yes or no."""
    if not _are_answers(labels):
        return None
    last = title.split()[-1] if title.split() else ""
    if lexicon.ESTIMATED.search(title):
        yes, no = Quality.ESTIMATED, Quality.MEASURED
    elif lexicon.INVALID.search(last):
        yes, no = Quality.INVALID, Quality.MEASURED
    elif re.fullmatch(r"valid[eoa]?|gu?e?ltig|geldig", last):
        yes, no = Quality.MEASURED, Quality.INVALID
    else:
        return None
    answers = {label: yes if lexicon.YES.fullmatch(label) else no for label in labels if label}
    return [answers.get(label, Quality.MEASURED) for label in labels]


def _meaning(label: str, has_codes: bool) -> Quality | None:
    if not label.strip("-") or lexicon.DENIED.search(label):
        return Quality.MEASURED
    # "Missing, estimated" has a value to keep.
    spelled = {
        Quality.ESTIMATED: lexicon.ESTIMATED,
        Quality.INVALID: lexicon.INVALID,
        Quality.MEASURED: lexicon.MEASURED,
    }
    found = [quality for quality, pattern in spelled.items() if pattern.search(label)]
    found += [quality for quality, pattern in _CODES.items() if has_codes and pattern.fullmatch(label)]
    return found[0] if found else None


def _is_state(label: str) -> bool:
    return bool(re.fullmatch(r"on|off|idle|standby|running|(dis)?charging", label))
