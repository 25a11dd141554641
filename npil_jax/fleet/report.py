"""One self-contained page about a fleet, which leads with the meters that most need a look."""

from collections.abc import Sequence
from xml.etree.ElementTree import Element

import numpy as np
import pandas as pd

from npil_jax.fleet.dataset import SUMMARY, Finished
from npil_jax.fleet.tables import AMOUNTS
from npil_jax.recovery.summary import MEAN_NOTE, amount_cells, amount_headings, as_share, figure
from npil_jax.recovery.totalling.added import Amount
from npil_jax.report.markup import Content, table, tag
from npil_jax.report.page import as_page

# The page of a million meters stays as small as that of a hundred.
MAX_FAILURES, MAX_METERS, MAX_NAMES, MAX_NOTES = 10, 30, 5, 100
SHARE_LIMITS = (0, 0.01, 0.05, 0.2, 0.5)


def render_report(finished: Finished, title: str) -> str:
    """Return the page. It has no script, and loads nothing."""
    fleet, coverage = finished.plan.fleet, finished.plan.recovering["coverage"]
    meters = finished.meters.set_index(finished.meters[fleet.by].astype("string").fillna("(no name)"))
    failed, done = meters["failure"].dropna(), meters[meters["failure"].isna()]
    shares = done[[f"{channel}_estimated_share" for channel in fleet.channels]]
    sections = {}
    if len(failed):
        sections["Meters that failed"] = _failures(failed)
    if len(ranked := rank_meters(done, fleet.channels)):
        sections["Meters that most need a look"] = _needy(ranked, fleet.channels, coverage)
    if len(done):
        sections["The whole fleet"] = _sums(done, fleet.channels)
        sections["How much was estimated"] = _spread(shares.max(axis=1))
    if notes := finished.warnings[:MAX_NOTES]:
        sections["How the table was read"] = [tag("ul", *(tag("li", note) for note in notes))]
    return as_page(title, _header(finished, title, done), sections)


def rank_meters(done: pd.DataFrame, channels: Sequence[str]) -> pd.DataFrame:
    """Return the meters that have anything in doubt: first those with a warning, and each by its doubt.

    The doubt is the share of rows that are estimated, suspect or empty. An unknown range counts as all.
    """
    doubt = (done["suspect_rows"] + done["empty_rows"]).astype(float) / done["rows"].astype(float)
    shares = [
        done[f"{name}_estimated_share"].mask(
            done[f"{name}_added"].notna() & done[f"{name}_added_upper"].isna(), 1
        )
        for name in channels
    ]
    doubt = doubt.to_numpy() + pd.concat(shares, axis=1).max(axis=1).to_numpy()
    is_warned = done["warnings"].notna().to_numpy()
    order = np.lexsort([-doubt, ~is_warned])
    return done.iloc[order[(is_warned | (doubt > 0))[order]]]


def _header(finished: Finished, title: str, done: pd.DataFrame) -> Element:
    figures = {
        "meters recovered": len(done),
        "failed": len(finished.meters) - len(done),
        "with warnings": done["warnings"].count(),
        "with suspect rows": (done["suspect_rows"] > 0).sum(),
        "rows": done["rows"].sum(),
    }
    method = finished.plan.recovering["method"]
    line = f"Recovered by npil with the method {method}. {SUMMARY} lists every meter."
    if len(done):
        steps = ", ".join(done["step"].value_counts().index[:MAX_NAMES])
        zone = finished.plan.fleet.zone or "no time zone"
        line = (
            f"{done['start'].min():%Y-%m-%d} to {done['end'].max():%Y-%m-%d} ({zone}), every {steps}. {line}"
        )
    tiles = (tag("div", tag("b", f"{count:,}"), label) for label, count in figures.items())
    return tag("header", tag("h1", title), tag("p", line), tag("div", *tiles, class_="tiles"))


def _failures(causes: pd.Series) -> list[Element]:
    groups = sorted(causes.groupby(causes.to_numpy()).groups.items(), key=lambda group: -len(group[1]))
    items = [tag("li", tag("b", _some(names)), f": {cause}") for cause, names in groups[:MAX_FAILURES]]
    if rest := sum(len(names) for _, names in groups[MAX_FAILURES:]):
        items.append(tag("li", f"{rest:,} more failed for other causes."))
    return [tag("p", "The output has no rows for these."), tag("ul", *items)]


def _some(names: Sequence[str]) -> str:
    more = f" and {len(names) - MAX_NAMES:,} more" if len(names) > MAX_NAMES else ""
    return ", ".join(names[:MAX_NAMES]) + more


def _needy(ranked: pd.DataFrame, channels: Sequence[str], coverage: float) -> list[Element]:
    # However many meters have a warning, those without one keep half the places.
    is_warned = ranked["warnings"].notna()
    warned = ranked[is_warned].head(max(MAX_METERS // 2, MAX_METERS - (~is_warned).sum()))
    shown = pd.concat([warned, ranked[~is_warned].head(MAX_METERS - len(warned))])
    rows: list[list[Content]] = []
    for name, meter in zip(shown.index, shown.to_dict("records"), strict=True):
        counts = [f"{meter[key]:,}" if meter[key] else "-" for key in ("suspect_rows", "empty_rows")]
        label = tag("b", name) if pd.notna(meter["warnings"]) else name
        rows.append([label, *amount_cells(_most_estimated(meter, channels)), *counts])
    headings = ["Meter", *map(str.capitalize, amount_headings(coverage)), "Suspect rows", "Empty rows"]
    content = [
        tag(
            "p",
            f"These are {len(shown):,} of the {len(ranked):,} meters with anything in doubt. First come "
            "those with a warning, in bold, and then those with the largest share of rows that are "
            "estimated, suspect or empty. Each shows its most estimated channel.",
        ),
        table(headings, rows, text_columns=3),
    ]
    if len(warned):
        lines = (tag("li", tag("b", name), f": {line}") for name, line in warned["warnings"].items())
        content += [tag("h2", "Their warnings"), tag("ul", *lines)]
    return content


def _most_estimated(meter: dict, channels: Sequence[str]) -> Amount:
    own = [name for name in channels if pd.notna(meter[f"{name}_kind"])]
    name = max(own, key=lambda name: meter[f"{name}_estimated_share"])
    *figures, share = (meter[f"{name}_{key}"] for key in AMOUNTS)
    unit = meter[f"{name}_amount_unit"]
    return Amount(name, unit if pd.notna(unit) else "", False, share, *figures)


def _sums(done: pd.DataFrame, channels: Sequence[str]) -> list[Element]:
    rows, has_means = [], False
    for name in channels:
        having = done[done[f"{name}_kind"].notna()]
        for unit, own in having.groupby(having[f"{name}_amount_unit"].fillna("not given").to_numpy()):
            has_means |= (is_mean := unit.startswith("mean"))
            measured, added = own[[f"{name}_measured", f"{name}_added"]].agg("mean" if is_mean else "sum")
            share = np.average(own[f"{name}_estimated_share"], weights=own["rows"].astype(float))
            rows.append([name, unit, f"{len(own):,}", figure(measured, 4), figure(added), as_share(share)])
    return [
        table(["Channel", "Unit", "Meters", "Measured", "Added", "Rows estimated"], rows, text_columns=2),
        tag(
            "p", "The meters' ranges cannot be added up, so the fleet has none.", f" {MEAN_NOTE}" * has_means
        ),
    ]


def _spread(shares: pd.Series) -> list[Element]:
    counts = np.bincount(np.searchsorted(SHARE_LIMITS, shares), minlength=len(SHARE_LIMITS) + 1)
    labels = ["none", *(f"up to {limit:.0%}" for limit in SHARE_LIMITS[1:]), f"over {SHARE_LIMITS[-1]:.0%}"]
    bars = [
        tag(
            "div",
            tag("i", style=f"width:{count / counts.max():.1%}"),
            tag("span", f"{count:,}"),
            class_="bar",
        )
        for count in counts
    ]
    return [table(["Rows estimated", "Meters"], zip(labels, bars, strict=True), text_columns=2)]
