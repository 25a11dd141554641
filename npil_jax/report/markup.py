"""The page's building blocks. It is built as a tree, so no text from a file can become markup."""

from collections.abc import Iterable, Sequence
from itertools import pairwise
from typing import NamedTuple
from xml.etree.ElementTree import Element

import pandas as pd

Content = Element | str


class Tick(NamedTuple):
    """A label, and its place from 0 (left or top) to 1."""

    place: float
    label: str


# More rows than this are folded away.
MAX_OPEN_ROWS = 24


def tag(name: str, /, *children: Content, **attributes: str) -> Element:
    """Return an element. `class_` stands for class, and `aria_label` for aria-label."""
    element = Element(name, {key.rstrip("_").replace("_", "-"): value for key, value in attributes.items()})
    for child in children:
        if not isinstance(child, str):
            element.append(child)
        elif len(element):
            element[-1].tail = (element[-1].tail or "") + child
        else:
            element.text = (element.text or "") + child
    return element


def table(headings: Sequence[str], rows: Iterable[Sequence[Content]], *, text_columns: int = 1) -> Element:
    """Return a table that scrolls sideways in a narrow window. Columns after the text hold numbers."""

    def line(cell_tag: str, cells: Sequence[Content]) -> Element:
        classes = ["text"] * text_columns + ["number"] * (len(cells) - text_columns)
        return tag(
            "tr", *(tag(cell_tag, cell, class_=kind) for cell, kind in zip(cells, classes, strict=True))
        )

    body = tag("tbody", *(line("td", row) for row in rows))
    return tag("div", tag("table", tag("thead", line("th", headings)), body), class_="scroll")


def axes(picture: Element, x_ticks: Sequence[Tick], y_ticks: Sequence[Tick]) -> Element:
    """Label a picture in HTML, so that it can stretch to any width while the text keeps its size."""

    def labels(ticks: Sequence[Tick], side: str) -> list[Element]:
        return [tag("span", label, style=f"{side}:{place:.2%}") for place, label in ticks]

    margin = max([5, *(len(tick.label) for tick in y_ticks)]) + 1
    return tag(
        "div",
        tag("div", *labels(y_ticks, "top"), class_="y"),
        picture,
        tag("div", *labels(x_ticks, "left"), class_="x"),
        class_="axes",
        style=f"grid-template-columns:{margin}ch minmax(0,1fr)",
    )


def legend(entries: dict[str, str]) -> Element:
    """Explain the colours, given each one's CSS class and meaning."""
    keys = (tag("span", tag("i", class_=style), meaning) for style, meaning in entries.items())
    return tag("p", *keys, class_="legend")


def as_length(length: pd.Timedelta) -> str:
    """Return a length of time in its two largest units, such as "2 d 7 h"."""
    seconds = length.total_seconds()
    units = [(86_400, "d"), (3600, "h"), (60, "min"), (1, "s")]
    for (size, unit), (small, small_unit) in pairwise(units):
        if seconds >= size:
            whole, rest = divmod(round(seconds / small), size // small)
            return f"{whole:,} {unit}" + (f" {rest} {small_unit}" if rest else "")
    return f"{seconds:g} s"


def long_table(headings: Sequence[str], rows: Sequence[Sequence[Content]]) -> list[Element]:
    if len(rows) <= MAX_OPEN_ROWS:
        return [table(headings, rows, text_columns=2)]
    first, rest = rows[: MAX_OPEN_ROWS // 2], rows[MAX_OPEN_ROWS // 2 :]
    return [
        table(headings, first, text_columns=2),
        folded(f"{len(rest)} more rows", table(headings, rest, text_columns=2)),
    ]


def folded(summary: str, *content: Element) -> Element:
    return tag("details", tag("summary", summary), *content)
