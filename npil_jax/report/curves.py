"""Training curves."""

import itertools
import math
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from matplotlib import colormaps, ticker
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from npil_jax.files import atomic_file

Curve = tuple[Float[np.ndarray, " step"], Float[np.ndarray, " step"]]

_COLOURS = [colormaps["tab10"](number) for number in range(10)]
# Sizes in inches. The least width is the legend's, and the margin holds the title.
_PANEL_WIDTH, _PANEL_HEIGHT, _LEAST_WIDTH, _MARGIN, _LEGEND_LINE = 4.4, 3.1, 8.5, 0.7, 0.22
_LEAST_LEGEND_COLUMNS = 3
# With more steps than this, a linear axis would crowd the quick models into its left edge.
_MOST_LINEAR_STEPS = 20
# The error axis runs from just under the best model's best to at most this far above the worst model's.
_FLOOR, _CEILING = 0.93, 1.4


class Panel(NamedTuple):
    """One plot: errors against steps by name, and constant errors to compare them with."""

    label: str
    curves: Mapping[str, Curve]
    levels: Mapping[str, float]


def draw_curves(panels: Sequence[Sequence[Panel]], title: str, step: str, path: Path) -> None:
    """Write a grid of panels as a PNG, with one legend."""
    rows, columns = len(panels), len(panels[0])
    legend_columns = max(_LEAST_LEGEND_COLUMNS, columns + 1)
    legend_lines = math.ceil((len(panels[0][0].curves) + len(panels[0][0].levels)) / legend_columns)
    width = max(_PANEL_WIDTH * columns, _LEAST_WIDTH)
    height = _PANEL_HEIGHT * rows + _MARGIN + _LEGEND_LINE * legend_lines
    figure = Figure(figsize=(width, height), layout="constrained")
    for axes_row, panel_row in zip(figure.subplots(rows, columns, squeeze=False), panels, strict=True):
        for axes, panel in zip(axes_row, panel_row, strict=True):
            _draw_panel(axes, panel, step)
    handles, names = figure.axes[0].get_legend_handles_labels()
    figure.legend(handles, names, loc="outside lower center", ncols=legend_columns, frameon=False)
    figure.suptitle(title, parse_math=False)
    with atomic_file(path) as file:
        figure.savefig(file, format="png", dpi=100)


def _draw_panel(axes: Axes, panel: Panel, step: str) -> None:
    styles = itertools.cycle(itertools.product(("-", "--"), _COLOURS))
    for (name, (steps, errors)), (dashes, colour) in zip(panel.curves.items(), styles, strict=False):
        # Step 0 is the untrained model, whose error would flatten the rest. A dot marks the last step.
        dot: dict = {"marker": "o", "markersize": 4, "markevery": [-1]}
        axes.plot(steps[1:], errors[1:], label=name, color=colour, linestyle=dashes, **dot)
    for (name, level), dashes in zip(panel.levels.items(), ("--", ":", "-."), strict=False):
        axes.axhline(level, color="0.35", linestyle=dashes, label=name)
    axes.set(xlabel=step, ylabel=panel.label)
    if max(steps[-1] for steps, _ in panel.curves.values()) > _MOST_LINEAR_STEPS:
        axes.set_xscale("log")
        axes.xaxis.set_major_locator(ticker.LogLocator(subs=(1, 2, 5)))
        axes.xaxis.set_major_formatter("{x:g}")
        axes.xaxis.set_minor_formatter(ticker.NullFormatter())
    else:
        axes.xaxis.set_major_locator(ticker.MaxNLocator(integer=True))
    # A slow starter or a divergence must not hide the differences between the others.
    bests = [np.nanmin(errors) for _, errors in panel.curves.values()] + list(panel.levels.values())
    if axes.get_ylim()[1] > _CEILING * max(bests) > 0:
        axes.set_ylim(_FLOOR * min(bests), _CEILING * max(bests))
    axes.grid(alpha=0.3)
