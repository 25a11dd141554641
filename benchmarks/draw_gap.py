"""Draw the README's picture: the shipped sample's longest real gap, with its estimate and one draw.

python benchmarks/draw_gap.py [docs/gap.png]
"""

import argparse
from pathlib import Path

import numpy as np
import pandas as pd
from matplotlib import dates
from matplotlib.figure import Figure
from PIL import Image

import npil_jax

CHANNEL = "active_power"
CONTEXT = pd.Timedelta(hours=36)


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument(
        "output", nargs="?", type=Path, default=Path(__file__).parents[1] / "docs" / "gap.png"
    )
    output = parser.parse_args().output

    recovery = npil_jax.recover(npil_jax.load_sample())
    gap = recovery.gaps[recovery.gaps["channel"] == CHANNEL].nlargest(1, "length").iloc[0]
    around = slice(gap["start"] - CONTEXT, gap["end"] + CONTEXT)
    values, lower, upper, estimated = (
        table[CHANNEL][around]
        for table in (recovery.frame, recovery.lower, recovery.upper, recovery.estimated)
    )

    drawn = recovery.sample(1)[0][CHANNEL][around]

    figure = Figure(figsize=(9, 4.6), dpi=130, layout="constrained")
    above, below = figure.subplots(2, sharex=True, sharey=True)
    for axes in (above, below):
        axes.plot(values.mask(estimated), color="#2a5783", linewidth=0.6, label="measured")
    above.plot(values.where(estimated), color="#c2410c", linewidth=1.3, label="estimate")
    interval = f"{recovery.coverage:.0%} interval"
    above.fill_between(values.index, lower, upper, estimated, color="#fdd0a8", linewidth=0, label=interval)
    below.plot(drawn.where(estimated), color="#0f9d58", linewidth=0.6, label="one draw")
    hours = gap["length"] / pd.Timedelta(hours=1)
    above.set_title(
        f"A real {hours:.0f}-hour outage in a French home (UCI, 1 min), filled", loc="left", fontsize=11
    )
    for axes in (above, below):
        axes.set(
            ylabel="active power (W)",
            xlim=values.index[[0, -1]],
            ylim=(0, 1.25 * np.nanmax([values, upper, drawn])),
        )
        axes.spines[["top", "right"]].set_visible(False)
        axes.legend(loc="upper center", ncols=3, frameon=False)
    below.xaxis.set_major_formatter(dates.DateFormatter("%a %d %b %Y"))
    below.xaxis.set_major_locator(dates.DayLocator())
    figure.savefig(output)
    # A small palette keeps the file small.
    Image.open(output).convert("RGB").quantize(64, Image.Quantize.MAXCOVERAGE).save(output, optimize=True)


if __name__ == "__main__":
    main()
