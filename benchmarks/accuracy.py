"""How well `recover` and its rivals restore readings that were hidden from them.

    python benchmarks/accuracy.py FOLDER [--design] [--ablation]    many meters: see corpus.py
    python benchmarks/accuracy.py [FILE] [--start DAY] [--days 28]  your own file, or the shipped sample

Errors are RMSE in each channel's standard deviations, pooled over a group's meters. A ratio is an error over
that of the best rival for the same group and pattern, and means of ratios are geometric.
"""

import argparse
import time
import warnings
from collections.abc import Iterable, Iterator
from pathlib import Path
from unittest import mock

import corpus
import numpy as np
import pandas as pd
from boosted import boosted
from fillers import SIMPLE, TENSOR, Filler
from gaps import PATTERNS

import npil_jax
from npil_jax.imputer import Stages
from npil_jax.recovery import api
from npil_jax.recovery.filling.learned import Learned

ONE_DAY = pd.Timedelta(days=1)
RIVALS = SIMPLE | {"LightGBM": boosted}
COMPARED = ["sparse", "dropouts", "meter down", "channel down", "whole days"]
ABLATION = {
    "without the network": Stages(network=False),
    "without the autoregression": Stages(low_rank=False),
    "without other channels": Stages(low_rank=False, partners=False),
}


def load(arguments: argparse.Namespace) -> pd.DataFrame:
    """Return whole days, all 24 hours long, of the channels that vary. A register becomes its steps."""
    table = npil_jax.read(arguments.path, tz=arguments.tz) if arguments.path else npil_jax.load_sample()
    for name, kind in table.attrs.pop("kinds", {}).items():
        if kind == "register":
            table[name] = table[name].diff().where(lambda steps: steps >= 0)
    if table.index.tz is not None:
        table.index = table.index.tz_convert(None) + table.index[0].utcoffset()
    step = pd.Timedelta(arguments.cadence or table.index[1] - table.index[0])
    start = pd.Timestamp(arguments.start or table.index[0]).ceil("D")
    stop = min(start + arguments.days * ONE_DAY, (table.index[-1] + step).floor("D"))
    if stop - start < 3 * ONE_DAY or ONE_DAY % step:
        raise npil_jax.InputError("The benchmark needs three whole days, at a cadence that divides a day.")
    table = table[(table.index >= start) & (table.index < stop)].resample(step).mean().astype(float)
    return table.loc[:, table.std() > 0]


def play(table: pd.DataFrame, pattern: str, seed: int, rivals: dict[str, Filler], ablation: bool) -> dict:
    """Return each filler's mean square error on one draw of the gaps, and further facts about `recover`."""
    lost = PATTERNS[pattern](
        np.random.default_rng(seed), table.shape, ONE_DAY // (table.index[1] - table.index[0])
    )
    gappy, hidden = table.mask(lost), lost & table.notna().to_numpy()
    mean, deviation = gappy.mean(), gappy.std().replace(0, 1)

    def errors(filled: pd.DataFrame) -> np.ndarray:
        return ((filled - table) / table.std()).to_numpy()[hidden]

    found = {"pattern": pattern}
    for name, rival in rivals.items():
        start = time.process_time()
        found[name] = np.mean(errors(rival((gappy - mean) / deviation) * deviation + mean) ** 2)
        found[f"{name} seconds"] = time.process_time() - start
    start = time.process_time()
    result = npil_jax.recover(gappy)
    found["seconds"], found["recover"] = time.process_time() - start, np.mean(errors(result.frame) ** 2)
    found["inside"] = ((result.lower <= table) & (table <= result.upper)).to_numpy()[hidden].mean()
    for name, stages in ABLATION.items() if ablation else ():
        if table.shape[1] > 1 or not stages.network:
            with mock.patch.dict(api.METHODS, auto=Learned(stages)):
                found[name] = np.mean(errors(npil_jax.recover(gappy).frame) ** 2)
    return found


def trials(tables: Iterable[pd.DataFrame]) -> Iterator[tuple[pd.DataFrame, str, int]]:
    for seed, table in enumerate(tables):
        yield from ((table, each, seed) for each in COMPARED if table.shape[1] > 1 or each != "channel down")


def geometric_mean(values: pd.Series | pd.DataFrame) -> float | pd.Series:
    return np.exp(np.log(values).mean())


def compare_on_one_table(table: pd.DataFrame, seeds: int) -> None:
    rivals = RIVALS | TENSOR
    means = pd.DataFrame(play(*trial, rivals, False) for trial in trials([table] * seeds))
    errors = means.groupby("pattern", sort=False).mean()[[*rivals, "recover"]] ** 0.5
    ratios = geometric_mean(errors.div(errors[list(rivals)].min(axis=1), axis=0))
    print(errors.T.assign(**{"mean ratio": ratios}).to_markdown(floatfmt=".2f"))


def compare_on_many_meters(folder: Path, groups: dict[str, corpus.Group], ablation: bool) -> None:
    played = [
        {"group": name} | play(*trial, RIVALS, ablation)
        for name, group in groups.items()
        for trial in trials(corpus.tables(folder, group))
    ]
    means = pd.DataFrame(played).groupby(["group", "pattern"], sort=False).mean()
    ratios = (means["recover"] / means[list(RIVALS)].min(axis=1)) ** 0.5
    cells = pd.DataFrame(
        {
            "mean": ratios,
            "without LightGBM": (means["recover"] / means[list(SIMPLE)].min(axis=1)) ** 0.5,
            "time over LightGBM's": means["seconds"] / means["LightGBM seconds"],
            "inside": means["inside"],
        }
    )
    table = ratios.unstack(sort=False).join(cells.groupby("group").apply(geometric_mean))
    table.loc["all"] = pd.concat([geometric_mean(table[COMPARED]), geometric_mean(cells)])
    print(table[[*COMPARED, *cells]].to_markdown(floatfmt=".3f").replace("nan", "   "))
    print(
        "\nOver linear interpolation:",
        f"{geometric_mean(means['recover'] / means['linear interpolation']) ** 0.5:.3f}",
    )
    if ablation:
        changes = means.reindex(columns=list(ABLATION)).div(means["recover"], axis=0) ** 0.5
        print(
            "\n"
            + (changes.groupby("group", sort=False).apply(geometric_mean) - 1)
            .to_markdown(floatfmt="+.1%")
            .replace("+nan%", "     ")
        )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("path", nargs="?", type=Path, help="the corpus, or anything that npil_jax.read takes")
    parser.add_argument("--design", action="store_true", help="use the periods that guided the design")
    parser.add_argument("--ablation", action="store_true", help="also drop each stage of recover")
    parser.add_argument("--tz", help="the time zone of the file's local times")
    parser.add_argument("--start", help="the first day (default: the first whole one)")
    parser.add_argument("--days", type=int, default=28)
    parser.add_argument("--cadence", help="average to this step first, such as 15min")
    parser.add_argument("--seeds", type=int, default=2, help="how often each pattern is drawn on a file")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    # The first call imports much, which must not count in any one group's time.
    npil_jax.recover(npil_jax.load_sample().iloc[::60])
    if arguments.path and (arguments.path / f"{corpus.LONDON}.parquet").exists():
        compare_on_many_meters(
            arguments.path, corpus.DESIGN if arguments.design else corpus.TEST, arguments.ablation
        )
        return
    try:
        compare_on_one_table(load(arguments), arguments.seeds)
    except npil_jax.InputError as error:
        parser.exit(1, f"{error}\n")


if __name__ == "__main__":
    main()
