"""Training curves."""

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


class Panel(NamedTuple):
    """One plot: errors against steps by name, and constant errors to compare them with."""

    label: str
    curves: Mapping[str, Curve]
    levels: Mapping[str, float]


def draw_curves(panels: Sequence[Sequence[Panel]], title: str, step: str, path: Path) -> None:
    """Write a grid of panels as a PNG, with one legend."""
    rows, columns = len(panels), len(panels[0])
    figure = Figure(figsize=(max(4.4 * columns, 7.5), 3.1 * rows + 1.1), layout="constrained")
    for axes_row, panel_row in zip(figure.subplots(rows, columns, squeeze=False), panels, strict=True):
        for axes, panel in zip(axes_row, panel_row, strict=True):
            _draw_panel(axes, panel, step)
    handles, names = figure.axes[0].get_legend_handles_labels()
    figure.legend(handles, names, loc="outside lower center", ncols=max(3, columns + 1), frameon=False)
    figure.suptitle(title, parse_math=False)
    with atomic_file(path) as file:
        figure.savefig(file, format="png", dpi=100)


def _draw_panel(axes: Axes, panel: Panel, step: str) -> None:
    for number, (name, (steps, errors)) in enumerate(panel.curves.items()):
        # Step 0 is the untrained model, whose error would flatten the rest.
        style: dict = {"color": _COLOURS[number % 10], "linestyle": "-" if number < 10 else "--"}
        axes.plot(steps[1:], errors[1:], label=name, marker="o", markersize=4, markevery=[-1], **style)
    for (name, level), dashes in zip(panel.levels.items(), ("--", ":", "-."), strict=False):
        axes.axhline(level, color="0.35", linestyle=dashes, label=name)
    axes.set(xlabel=step, ylabel=panel.label)
    if max(steps[-1] for steps, _ in panel.curves.values()) > 20:
        axes.set_xscale("log")
        axes.xaxis.set_major_locator(ticker.LogLocator(subs=(1, 2, 5)))
        axes.xaxis.set_major_formatter("{x:g}")
        axes.xaxis.set_minor_formatter(ticker.NullFormatter())
    else:
        axes.xaxis.set_major_locator(ticker.MaxNLocator(integer=True))
    # A slow starter or a divergence must not hide the differences between the others.
    bests = [np.nanmin(errors) for _, errors in panel.curves.values()] + list(panel.levels.values())
    if axes.get_ylim()[1] > 1.8 * max(bests) > 0:
        axes.set_ylim(0.93 * min(bests), 1.8 * max(bests))
    axes.grid(alpha=0.3)
