"""Apply the multiplier that a JSON file states for its values."""

import re
from collections.abc import Container
from decimal import Decimal
from math import prod

from npil_jax.io.formats.json_records import BARE, Batch, Record, last_words
from npil_jax.io.layout.draft import Draft
from npil_jax.io.numbers import with_evident_point
from npil_jax.meters import lexicon
from npil_jax.meters.lexicon import words

_PLAIN_NUMBER = re.compile(r"[-+]?[0-9]{1,30}(\.[0-9]{1,30})?([eE][-+]?[0-9]{1,2})?")
_LARGEST_EXPONENT = 12


def multiplied(batch: Batch, times: Container[str], draft: Draft) -> Batch:
    """Return the records with their values multiplied. If it is unclear which those are, only warn."""
    around = _factors(batch.context)
    exponents = [key for key in batch.records[0] if lexicon.EXPONENT.fullmatch(last_words(key))]
    unused = [
        key
        for key in batch.context
        if lexicon.RATIO.fullmatch(last_words(key)) and not lexicon.EXPONENT.fullmatch(last_words(key))
    ]
    if around or exponents:
        column = _value_key(batch.records, exponents, times)
        if column is None:
            unused += around
        else:
            for key in around:
                draft.doubt(
                    f"The values were scaled by the file's {key[:70]!r} of {batch.context[key]}.",
                    "channels",
                    "their scale",
                )
            for key in exponents:
                draft.note(f"Each value was scaled by its {key[:70]!r}.", is_change=True)
            records = [_scaled(record, column, exponents, around) for record in batch.records]
            batch = batch._replace(records=records)
    for key in unused:
        if _PLAIN_NUMBER.fullmatch(text := batch.context[key]) and float(text) not in (0, 1):
            draft.doubt(
                f"The values are taken as they stand, without the file's {key[:70]!r} of {text}.",
                "channels",
                "their scale",
            )
    return batch


def _factors(stated: Record) -> dict[str, Decimal]:
    """Return what each key multiplies by, unless that is 1. Of keys with one name, the nearest counts."""
    nearest = {last_words(key): key for key in reversed(stated)}
    factors = {}
    for name, key in nearest.items():
        if not _PLAIN_NUMBER.fullmatch(stated[key]) or not (number := Decimal(stated[key])):
            continue
        if lexicon.EXPONENT.fullmatch(name) and abs(number) <= _LARGEST_EXPONENT:
            factors[key] = 10**number
        elif lexicon.FACTOR.fullmatch(name):
            factors[key] = number
        elif lexicon.DIVISOR.fullmatch(name):
            factors[key] = 1 / number
    return {key: factor for key, factor in factors.items() if factor != 1}


def _value_key(records: list[Record], exponents: list[str], times: Container[str]) -> str | None:
    """Return the only key with numbers, or else the only one that is named as the value."""
    keys = {key for record in records[:200] for key, cell in record.items() if _PLAIN_NUMBER.fullmatch(cell)}
    numbers = [key for key in keys if key not in times and key not in exponents]
    if len(numbers) > 1:
        numbers = [key for key in numbers if key == BARE or lexicon.VALUE_KEY.fullmatch(words(key))]
    return numbers[0] if len(numbers) == 1 else None


def _scaled(record: Record, column: str, exponents: list[str], around: dict[str, Decimal]) -> Record:
    scaled = {key: cell for key, cell in record.items() if key not in exponents}
    if _PLAIN_NUMBER.fullmatch(record.get(column, "")):
        own = _factors({key: record.get(key, "") for key in exponents})
        product = prod([*around.values(), *own.values()], start=Decimal(record[column]))
        scaled[column] = with_evident_point(f"{product:f}")
    return scaled
