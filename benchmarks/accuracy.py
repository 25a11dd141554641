"""How well `recover` and other fillers restore readings that were hidden from them.

    python benchmarks/accuracy.py [FILE] [--start DAY] [--days 28] [--cadence 1h] [--ablation]

Without a file, the shipped sample is used. Errors are RMSE in each channel's standard deviations, pooled over
channels and seeds. A ratio is an error over that of the best other filler for the same pattern.
"""

import argparse
from collections import defaultdict
from collections.abc import Iterable, Iterator

import numpy as np
import pandas as pd
from fillers import SIMPLE, TENSOR, Filler
from gaps import PATTERNS
from stages import ABLATION

import npil_jax

DAY = pd.Timedelta(days=1)


def load(arguments: argparse.Namespace) -> pd.DataFrame:
    """Return whole days, all 24 hours long, of the channels that vary. A register becomes its steps."""
    table = npil_jax.read(arguments.file, tz=arguments.tz) if arguments.file else npil_jax.load_sample()
    for name, kind in table.attrs.pop("kinds", {}).items():
        if kind == "register":
            table[name] = table[name].diff().where(lambda steps: steps >= 0)
    if table.index.tz is not None:
        table.index = table.index.tz_convert(None) + table.index[0].utcoffset()
    step = pd.Timedelta(arguments.cadence or table.index[1] - table.index[0])
    start = pd.Timestamp(arguments.start or table.index[0]).ceil("D")
    stop = min(start + arguments.days * DAY, (table.index[-1] + step).floor("D"))
    if stop - start < 3 * DAY or DAY % step:
        raise npil_jax.InputError("The benchmark needs three whole days, at a cadence that divides a day.")
    table = table[(table.index >= start) & (table.index < stop)].resample(step).mean().astype(float)
    return table.loc[:, table.std() > 0]


def trials(table: pd.DataFrame, seeds: int) -> Iterator[tuple[str, np.ndarray]]:
    """Yield each pattern's name and the known readings that it hides, once for each seed."""
    for name, pattern in PATTERNS.items():
        for seed in range(seeds):
            lost = pattern(np.random.default_rng(seed), table.shape, DAY // (table.index[1] - table.index[0]))
            yield name, lost & table.notna().to_numpy()


def score(table: pd.DataFrame, fillers: dict[str, Filler], seeds: int) -> pd.DataFrame:
    """Return the error of each filler (rows) in each pattern (columns)."""
    squares, counts = pd.DataFrame(0.0, list(fillers), list(PATTERNS)), pd.Series(0, list(PATTERNS))
    for pattern, hidden in trials(table, seeds):
        gappy = table.mask(hidden)
        mean, deviation = gappy.mean(), gappy.std().replace(0, 1)
        counts[pattern] += hidden.sum()
        for name, filler in fillers.items():
            filled = filler((gappy - mean) / deviation) * deviation + mean
            squares.loc[name, pattern] += np.sum(((filled - table) / table.std()).to_numpy()[hidden] ** 2)
    return (squares / counts) ** 0.5


def score_recover(table: pd.DataFrame, seeds: int) -> pd.DataFrame:
    """Return the error, the mean error and the intervals' coverage (rows) in each pattern (columns)."""
    errors, inside = defaultdict(list), defaultdict(list)
    for pattern, hidden in trials(table, seeds):
        result = npil_jax.recover(table.mask(hidden))
        errors[pattern].append(((result.frame - table) / table.std()).to_numpy()[hidden])
        inside[pattern].append(((result.lower <= table) & (table <= result.upper)).to_numpy()[hidden])
    scores = {}
    for pattern in PATTERNS:
        error = np.concatenate(errors[pattern])
        scores[pattern] = [np.sqrt(np.mean(error**2)), error.mean(), np.concatenate(inside[pattern]).mean()]
    return pd.DataFrame(scores, ["rmse", "bias", "coverage"])


def print_row(label: str, cells: Iterable[str]) -> None:
    print("|", " | ".join([label, *cells]), "|", flush=True)


def print_errors(heading: str, errors: pd.DataFrame, best: pd.Series) -> None:
    print_row(heading, [*PATTERNS, "mean ratio"])
    print("|---|" + "--:|" * (len(PATTERNS) + 1))
    for name, row in errors.iterrows():
        print_row(name, [f"{value:.3f}" for value in (*row, np.exp(np.log(row / best).mean()))])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("file", nargs="?", help="anything that npil_jax.read takes")
    parser.add_argument("--tz", help="the time zone of the file's local times")
    parser.add_argument("--start", help="the first day (default: the first whole one)")
    parser.add_argument("--days", type=int, default=28)
    parser.add_argument("--cadence", help="average to this step first, such as 15min")
    parser.add_argument("--seeds", type=int, default=2, help="how many times each pattern is drawn")
    parser.add_argument("--simple", action="store_true", help="leave out the slow tensor fillers")
    parser.add_argument("--ablation", action="store_true", help="also drop or swap each stage of recover")
    arguments = parser.parse_args()
    try:
        table = load(arguments)
    except npil_jax.InputError as error:
        parser.exit(1, f"{error}\n")

    print(f"{len(table):,} rows x {table.shape[1]} channels from {table.index[0]:%Y-%m-%d}\n")
    errors = score(table, SIMPLE if arguments.simple else SIMPLE | TENSOR, arguments.seeds)
    best, ours = errors.min(), score_recover(table, arguments.seeds)
    errors.loc["**`recover`**"] = ours.loc["rmse"]
    print_errors("RMSE", errors, best)
    print_row("`recover`: ratio", [*(ours.loc["rmse"] / best).map("{:.2f}".format), ""])
    print_row("`recover`: mean error", [*ours.loc["bias"].map("{:+.3f}".format), ""])
    print_row("`recover`: inside the 90% interval", [*ours.loc["coverage"].map("{:.0%}".format), ""])
    if arguments.ablation:
        print()
        print_errors("RMSE by stage", score(table, ABLATION, arguments.seeds), best)


if __name__ == "__main__":
    main()
