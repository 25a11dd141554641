"""One self-contained page about a recovery: what was missing, how it was filled, and how well."""

from collections.abc import Hashable, Sequence
from importlib import resources
from itertools import pairwise
from xml.etree.ElementTree import Element, tostring

import numpy as np
import pandas as pd

from npil_jax.meters.tensor import DAY
from npil_jax.recovery.result import FEW_GAPS, Recovery
from npil_jax.report import fills, gap_map
from npil_jax.report.markup import Content, as_figure, as_length, as_share, legend, table, tag

FORMAT_VERSION = 1
LENGTH_LIMITS = pd.to_timedelta(["10s", "1min", "10min", "1h", "6h", "1D", "7D"])
# More rows or maps than this are folded away.
MAX_OPEN_ROWS, MAX_OPEN_MAPS = 24, 4
MAX_SUSPECTS = 500
_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"


def render_page(recovery: Recovery, title: str, notes: Sequence[str] = ()) -> str:
    """Return the page for a recovered DataFrame. It has no script, and loads nothing."""
    index = recovery.frame.index
    cadence = pd.Timedelta(index[:100].diff().median()) if len(index) > 1 else pd.Timedelta(days=1)
    sections = {"Channels": _channels(recovery), "Gap map": _gap_maps(recovery, cadence)}
    if not recovery.gaps.empty:
        sections["Gap lengths"] = _gap_lengths(recovery.gaps, cadence)
    if recovery.gaps["filled"].any():
        sections["Longest fills"] = _longest_fills(recovery, cadence)
        sections["Error on hidden readings"] = _errors(recovery)
    if not recovery.suspect.empty:
        sections["Suspect readings"] = _suspects(recovery, cadence)
    if notes:
        sections["How the file was read"] = [tag("ul", *(tag("li", note) for note in notes))]
    head = tag(
        "head",
        tag("meta", charset="utf-8"),
        tag("meta", http_equiv="Content-Security-Policy", content=_POLICY),
        tag("meta", name="viewport", content="width=device-width, initial-scale=1"),
        tag("meta", name="npil-report-version", content=str(FORMAT_VERSION)),
        tag("title", f"{title}: recovered readings"),
        tag("style", resources.files(__package__).joinpath("page.css").read_text("utf-8")),
    )
    body = tag(
        "body",
        _header(recovery, title, cadence),
        *(tag("section", tag("h2", heading), *content) for heading, content in sections.items()),
    )
    return f"<!doctype html>\n{tostring(tag('html', head, body, lang='en'), 'unicode', method='html')}\n"


def _header(recovery: Recovery, title: str, cadence: pd.Timedelta) -> Element:
    index, gaps, size = recovery.frame.index, recovery.gaps, recovery.frame.size
    estimated = int(recovery.estimated.sum().sum())
    figures = {"readings": f"{size:,}", "gaps": f"{len(gaps):,}"}
    if not gaps.empty:
        figures["longest gap"] = as_length(gaps["length"].max())
        figures[f"estimated ({as_share(estimated / size)})"] = f"{estimated:,}"
    if empty := size - int(recovery.frame.count().sum()):
        figures[f"left empty ({as_share(empty / size)})"] = f"{empty:,}"
    period = (
        f"{_as_time(index[0], cadence)} to {_as_time(index[-1], cadence)} ({index.tz or 'no time zone'}), "
        f"every {as_length(cadence)}. "
    )
    outcome = (
        "No reading is missing." if gaps.empty else f"Recovered by npil with the method {recovery.method}."
    )
    tiles = (tag("div", tag("b", value), label) for label, value in figures.items())
    return tag("header", tag("h1", title), tag("p", period, outcome), tag("div", *tiles, class_="tiles"))


def _channels(recovery: Recovery) -> list[Element]:
    frame, rows = recovery.frame, []
    for name in frame:
        lengths = recovery.gaps["length"][recovery.gaps["channel"] == name]
        present, estimated = frame[name].count(), recovery.estimated[name].sum()
        shares = np.array([present - estimated, estimated, len(frame) - present]) / len(frame)
        longest = as_length(lengths.max()) if len(lengths) else "-"
        kind = frame.attrs.get("kinds", {}).get(name, "level")
        rows.append([str(name), kind, *map(as_share, shares), f"{len(lengths):,}", longest])
    headings = ["Channel", "Kind", "Measured", "Estimated", "Left empty", "Gaps", "Longest"]
    return _long_table(headings, rows)


def _gap_maps(recovery: Recovery, cadence: pd.Timedelta) -> list[Element]:
    cells = gap_map.lay_out(recovery.frame.index, cadence)
    shares = {
        name: gap_map.missing_share(
            cells, (recovery.estimated[name] | recovery.frame[name].isna()).to_numpy()
        )
        for name in recovery.frame
    }
    alike: dict[bytes, list[Hashable]] = {}
    for name, share in shares.items():
        alike.setdefault(share.tobytes(), []).append(name)
    maps = [
        _figure(", ".join(map(str, names)), "", gap_map.draw(cells, shares[names[0]]))
        for names in alike.values()
    ]
    if len(maps) > MAX_OPEN_MAPS or (len(maps) == 1 and len(shares) > 6):
        # A channel with no readings would tint the whole map.
        alive = [share for share in shares.values() if np.nanmin(share) < 1] or list(shares.values())
        each = [_folded("Each channel's map", *maps)] if len(maps) > 1 else []
        overall = gap_map.draw(cells, np.mean(alive, axis=0))
        maps = [_figure(f"All {len(alive)} channel(s) with readings", "", overall), *each]
    width = "a day" if cells.days_per_column == 1 else f"{cells.days_per_column} days"
    height = as_length(DAY / len(cells.steps))
    return [
        tag(
            "p",
            f"What was not measured. Each column is {width}, and each row {height} of the local clock.",
        ),
        legend(
            {
                "whole": "none missing",
                "few": "a few",
                "half": "half",
                "all": "all",
                "outside": "not in the record",
            }
        ),
        *maps,
    ]


def _gap_lengths(gaps: pd.DataFrame, cadence: pd.Timedelta) -> list[Element]:
    limits = pd.TimedeltaIndex([cadence, *LENGTH_LIMITS[2 * cadence <= LENGTH_LIMITS]])
    names = [as_length(limit) for limit in limits]
    labels = [f"{names[0]} (one step)", *map(" to ".join, pairwise(names)), f"over {names[-1]}"]
    steps = np.rint((gaps["length"] / cadence).to_numpy())
    classes = np.searchsorted(np.asarray(limits / cadence), steps)
    counts, readings = np.bincount(classes), np.bincount(classes, steps).astype(int)

    def bar(amounts: np.ndarray, at: int) -> Element:
        style = f"width:{amounts[at] / amounts.max():.1%}"
        return tag("div", tag("i", style=style), tag("span", f"{amounts[at]:,}"), class_="bar")

    rows: list[list[Content]] = [
        [labels[at], bar(counts, at), bar(readings, at)] for at in range(len(counts))
    ]
    return [
        tag("p", "Each channel's gaps are counted separately. A class includes its upper limit."),
        table(["Length", "Gaps", "Missing readings"], rows, text_columns=3),
    ]


def _longest_fills(recovery: Recovery, cadence: pd.Timedelta) -> list[Element]:
    figures = [
        _figure(
            str(gap.channel),
            f"{as_length(gap.length)} from {_as_time(gap.start, cadence)}",
            fills.draw(recovery, gap.channel, gap.start, gap.end),
        )
        for gap in fills.longest_fills(recovery.gaps).itertuples()
    ]
    interval = f"{100 * recovery.coverage:g}% interval"
    return [
        tag(
            "p", "The gap is shaded. Estimates are smoother than true readings, whose spread the band shows."
        ),
        legend({"measured": "measured", "estimate": "estimate", "band": interval}),
        tag("div", *figures, class_="fills"),
    ]


def _errors(recovery: Recovery) -> list[Element]:
    if recovery.errors.empty:
        return [tag("p", "No readings could be spared to measure the error.")]
    rows = [
        [
            str(row.channel),
            row.gap_length,
            as_figure(row.rmse),
            as_figure(row.linear_rmse),
            f"{row.rmse / row.linear_rmse:.2f}" if row.linear_rmse > 0 else "-",
            f"{row.covered:.0%}",
            f"{row.gaps:,}" + ("*" if row.gaps < FEW_GAPS else ""),
            f"{row.readings:,}",
        ]
        for row in recovery.errors.itertuples()
    ]
    headings = ["Channel", "Gap length", "RMSE", "Linear RMSE", "Ratio", "In interval", "Gaps", "Readings"]
    content = [
        tag(
            "p",
            "Measured readings were hidden in gaps like this file's own, filled by the same method, and "
            "compared with the truth. RMSE is in each channel's units. A ratio below 1 beats linear "
            f"interpolation. The intervals aim to hold {100 * recovery.coverage:g}% of the readings.",
        ),
        *_long_table(headings, rows),
    ]
    if (recovery.errors["gaps"] < FEW_GAPS).any():
        content.append(
            tag("p", f"* Fewer than {FEW_GAPS} gaps were hidden, so the row is only a rough guide.")
        )
    return content


def _suspects(recovery: Recovery, cadence: pd.Timedelta) -> list[Element]:
    suspect = recovery.suspect
    rows = [
        [
            str(row.channel),
            row.reason,
            _as_time(row.start, cadence),
            _as_time(row.end, cadence),
            f"{row.rows:,}",
            "repaired" if recovery.estimated[row.channel].at[row.end] else "kept",
        ]
        for row in suspect.head(MAX_SUSPECTS).itertuples()
    ]
    shown = f" These are the first {len(rows)} of {len(suspect):,} runs." if len(suspect) > len(rows) else ""
    return [
        tag(
            "p",
            "The meter probably did not measure these, so nothing was learned from them. "
            f"With --repair they are treated as gaps.{shown}",
        ),
        *_long_table(["Channel", "Reason", "From", "To", "Rows", "Outcome"], rows),
    ]


def _long_table(headings: Sequence[str], rows: Sequence[Sequence[Content]]) -> list[Element]:
    if len(rows) <= MAX_OPEN_ROWS:
        return [table(headings, rows, text_columns=2)]
    first, rest = rows[: MAX_OPEN_ROWS // 2], rows[MAX_OPEN_ROWS // 2 :]
    return [
        table(headings, first, text_columns=2),
        _folded(f"{len(rest)} more rows", table(headings, rest, text_columns=2)),
    ]


def _figure(name: str, detail: str, picture: Element) -> Element:
    return tag("figure", tag("figcaption", tag("b", name), " ", tag("span", detail)), picture)


def _folded(summary: str, *content: Element) -> Element:
    return tag("details", tag("summary", summary), *content)


def _as_time(time: pd.Timestamp, cadence: pd.Timedelta) -> str:
    return time.strftime("%Y-%m-%d %H:%M" + (":%S" if cadence.total_seconds() % 60 else ""))
