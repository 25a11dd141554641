"""A layout as TOML."""

import json
import re
import textwrap
import tomllib
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

from npil_jax.errors import InputError
from npil_jax.files import FilePath
from npil_jax.io.formats.encoding import guess_encoding

Key = tuple[str, ...]  # Such as ("channels", "Import", "kind").

# A layout of 20,000 channels has a tenth of this.
_MOST_BYTES = 50_000_000
_OPENING = "How npil reads one kind of file. Correct what is wrong; whatever you delete is guessed again."


def load_toml(path: FilePath) -> dict[str, Any]:
    """Return what a TOML file holds, in whichever encoding an editor saved it."""
    file = Path(path).expanduser()
    try:
        if not file.is_file() or file.stat().st_size > _MOST_BYTES:
            raise InputError("It is no layout file." if file.exists() else "There is no such layout file.")
        content = file.read_bytes()
        text = content.decode(guess_encoding(content).value)
        # Text that is pasted from a web page has unbreakable spaces.
        return tomllib.loads(re.sub(r"\r\n?", "\n", text).replace("\xa0", " "))
    except InputError:
        raise
    except (OSError, ValueError, RecursionError) as error:
        raise InputError(
            f"The layout cannot be read as TOML: {str(error)[:200]}. Text, and a name with more than plain "
            'letters, needs "straight quotes", and a number takes a decimal point.'
        ) from None


def as_toml(stated: Mapping[str, Any], evidence: Mapping[Key, str]) -> str:
    """Return a layout's fields as TOML, with each piece of evidence as a comment above its key."""
    opening = [*_comment(_OPENING), *_comment(evidence.get((), ""))]
    return "\n".join([*opening, *_lines((), stated, evidence), ""])


def spell(value: object, depth: int = 0) -> str:
    """Return a value as TOML spells it."""
    if isinstance(value, Mapping) and depth < 5:
        entries = (f"{spell_key((str(key),))} = {spell(entry, depth + 1)}" for key, entry in value.items())
        return f"{{ {', '.join(entries)} }}"
    if isinstance(value, list | tuple) and depth < 5:
        return f"[{', '.join(spell(item, depth + 1) for item in value)}]"
    if isinstance(value, str | bool):
        return json.dumps(value, ensure_ascii=False).replace("\x7f", r"\u007f").replace("\xa0", r"\u00a0")
    return "..." if isinstance(value, Mapping | list | tuple) else str(value)


def spell_key(key: Key) -> str:
    """Return a path of keys as TOML spells it."""
    return ".".join(part if re.fullmatch(r"[A-Za-z_]+", part) else spell(part) for part in key)


def _lines(table: Key, entries: Mapping[str, Any], evidence: Mapping[Key, str]) -> Iterator[str]:
    inner = {
        name: entry for name, entry in entries.items() if isinstance(entry, Mapping) and table != ("columns",)
    }
    if table and (len(inner) < len(entries) or not entries):
        yield from ("", f"[{spell_key(table)}]")
    said = ""
    for name, entry in entries.items():
        if name not in inner:
            if (why := evidence.get((*table, name), "")) != said:
                yield from _comment(said := why)
            yield f"{spell_key((name,))} = {spell(entry)}"
    for name, entry in inner.items():
        yield from _lines((*table, name), entry, evidence)


def _comment(text: str) -> list[str]:
    # Evidence quotes the file, whose line ends must not end the comment.
    printable = "".join(char if char.isprintable() else " " for char in text)
    return [f"# {line}" for line in textwrap.wrap(printable, 100, break_on_hyphens=False)]
