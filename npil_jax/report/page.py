"""One self-contained page about a recovery: what was missing, how it was filled, and how well."""

from collections.abc import Hashable, Mapping, Sequence
from importlib import resources
from itertools import pairwise
from xml.etree.ElementTree import Element, tostring

import numpy as np
import pandas as pd

from npil_jax.meters.cadence import ONE_DAY
from npil_jax.meters.channels import arrays_of
from npil_jax.recovery import summary
from npil_jax.recovery.result import Recovery
from npil_jax.recovery.summary import as_share
from npil_jax.report import fills, gap_map
from npil_jax.report.errors import describe_errors
from npil_jax.report.markup import Content, as_length, folded, legend, long_table, table, tag

FORMAT_VERSION = 1
# The classes by which gaps are counted.
LENGTH_LIMITS = pd.to_timedelta(["10s", "1min", "10min", "1h", "6h", "1D", "7D"])
# More maps than this are folded away.
MAX_OPEN_MAPS = 4
# More than these are left out, so that the page of a fleet stays small.
MAX_SUSPECTS, MAX_MAPS, MAX_NAMES = 500, 24, 6
_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"


def render_page(recovery: Recovery, title: str, notes: Sequence[str] = ()) -> str:
    """Return the page for a recovered DataFrame. It has no script, and loads nothing."""
    cadence = recovery._source.cadence
    sections = {
        "Measured and added": _amounts(recovery),
        "Channels": _channels(recovery),
        "Gap map": _gap_maps(recovery, cadence),
    }
    if not recovery.gaps.empty:
        sections["Gap lengths"] = _gap_lengths(recovery.gaps, cadence)
    if recovery.gaps["filled"].any():
        sections["Longest fills"] = _longest_fills(recovery, cadence)
        sections["Error on hidden readings"] = describe_errors(recovery.errors, recovery.coverage)
    if not recovery.suspect.empty:
        sections["Suspect readings"] = _suspects(recovery, cadence)
    if notes:
        sections["How the file was read"] = [tag("ul", *(tag("li", note) for note in notes))]
    return as_page(title, _header(recovery, title, cadence), sections)


def as_page(title: str, header: Element, sections: Mapping[str, Sequence[Element]]) -> str:
    """Return a whole page, given each section's content by its heading."""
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
        header,
        *(tag("section", tag("h2", heading), *content) for heading, content in sections.items()),
    )
    return f"<!doctype html>\n{tostring(tag('html', head, body, lang='en'), 'unicode', method='html')}\n"


def _header(recovery: Recovery, title: str, cadence: pd.Timedelta) -> Element:
    index, gaps, size = recovery.frame.index, recovery.gaps, recovery.frame.size
    estimated = int(recovery.estimated.to_numpy().sum())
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


def _amounts(recovery: Recovery) -> list[Element]:
    amounts = recovery._amounts
    headings = [heading.capitalize() for heading in summary.amount_headings(recovery.coverage)]
    leading = summary.leading_amounts(amounts)
    content = [
        tag("p", "What the meter measured, and what the estimates add to that."),
        table(headings, map(summary.amount_cells, leading), text_columns=2),
    ]
    if len(amounts.channels) > summary.MAX_CHANNELS:
        every = table(headings, map(summary.amount_cells, amounts.channels), text_columns=2)
        content.append(
            folded(f"These are the most estimated. Show all {len(amounts.channels):,} channels", every)
        )
    if any(amount.is_mean for amount in amounts.channels):
        content.append(tag("p", summary.MEAN_NOTE))
    if recovery.estimated.to_numpy().any():
        heading, *lines = recovery._describe_trust()
        content += [tag("p", heading), tag("ul", *(tag("li", line) for line in lines))]
    return content


def _channels(recovery: Recovery) -> list[Element]:
    frame, rows = recovery.frame, []
    lengths = recovery.gaps.groupby("channel", sort=False)["length"]
    counts, longest = lengths.size().to_dict(), lengths.max().map(as_length).to_dict()
    for name, kind, values, flags in zip(
        frame, recovery._source.kinds, arrays_of(frame), arrays_of(recovery.estimated), strict=True
    ):
        empty, estimated = np.isnan(values).sum(), flags.sum()
        shares = np.array([len(frame) - empty - estimated, estimated, empty]) / len(frame)
        rows.append(
            [str(name), kind, *map(as_share, shares), f"{counts.get(name, 0):,}", longest.get(name, "-")]
        )
    headings = ["Channel", "Kind", "Measured", "Estimated", "Left empty", "Gaps", "Longest"]
    return long_table(headings, rows)


def _gap_maps(recovery: Recovery, cadence: pd.Timedelta) -> list[Element]:
    cells = gap_map.lay_out(recovery.frame.index, cadence)
    frame = recovery.frame
    shares = [
        gap_map.missing_share(cells, flags | np.isnan(values))
        for flags, values in zip(arrays_of(recovery.estimated), arrays_of(frame), strict=True)
    ]
    alike: dict[bytes, list[int]] = {}  # Channels with the same gaps share a map.
    for position, share in enumerate(shares):
        alike.setdefault(share.tobytes(), []).append(position)
    groups = list(alike.values())
    if len(groups) > MAX_MAPS:
        groups = sorted(groups, key=lambda group: -np.nanmean(shares[group[0]]))[:MAX_MAPS]
    maps = [
        _figure(_names(frame.columns[group]), "", gap_map.draw(cells, shares[group[0]])) for group in groups
    ]
    if len(maps) > MAX_OPEN_MAPS or (len(maps) == 1 and len(shares) > MAX_NAMES):
        # A channel with no readings would tint the whole map.
        alive = [share for share in shares if np.nanmin(share) < 1] or shares
        label = "Each channel's map" if len(maps) == len(alike) else f"The {MAX_MAPS} maps with most missing"
        each = [folded(label, *maps)] if len(maps) > 1 else []
        overall = gap_map.draw(cells, np.mean(alive, axis=0))
        maps = [_figure(f"All {len(alive):,} channel(s) with readings", "", overall), *each]
    width = "a day" if cells.days_per_column == 1 else f"{cells.days_per_column} days"
    height = as_length(ONE_DAY / len(cells.steps))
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
    # The first class is a single step, and the next must have room for two.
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
    (drawn,) = recovery.sample(1, recovery._source.seed)
    figures = [
        _figure(
            str(gap.channel),
            f"{as_length(gap.length)} from {_as_time(gap.start, cadence)}",
            fills.plot(recovery, drawn, gap.channel, gap.start, gap.end),
        )
        for gap in fills.longest_fills(recovery.gaps).itertuples()
    ]
    interval = f"{100 * recovery.coverage:g}% interval"
    return [
        tag(
            "p",
            "The gap is shaded. The estimate is an average, so it is smoother than a real load. "
            "The draw is one version of what may have happened.",
        ),
        legend({"measured": "measured", "estimate": "estimate", "band": interval, "drawn": "one draw"}),
        tag("div", *figures, class_="fills"),
    ]


def _suspects(recovery: Recovery, cadence: pd.Timedelta) -> list[Element]:
    suspect = recovery.suspect
    rows = [
        [
            str(row.channel),
            row.reason,
            _as_time(row.start, cadence),
            _as_time(row.end, cadence),
            f"{row.rows:,}",
            _outcome(recovery, row.channel, row.end),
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
        *long_table(["Channel", "Reason", "From", "To", "Rows", "Outcome"], rows),
    ]


def _outcome(recovery: Recovery, channel: Hashable, time: pd.Timestamp) -> str:
    """Say what became of a suspect reading. A repair may leave a gap that is too long to fill."""
    if np.isnan(recovery.frame[channel].at[time]):
        return "left empty"
    return "repaired" if recovery.estimated[channel].at[time] else "kept"


def _names(names: pd.Index) -> str:
    more = f" and {len(names) - MAX_NAMES:,} more" if len(names) > MAX_NAMES else ""
    return ", ".join(map(str, names[:MAX_NAMES])) + more


def _figure(name: str, detail: str, picture: Element) -> Element:
    return tag("figure", tag("figcaption", tag("b", name), " ", tag("span", detail)), picture)


def _as_time(time: pd.Timestamp, cadence: pd.Timedelta) -> str:
    return time.strftime("%Y-%m-%d %H:%M" + (":%S" if cadence.total_seconds() % 60 else ""))
