"""What `holidays=` and `covariates=` do for the total of a lost holiday, and of a lost week, in real meters.

    python benchmarks/holidays_and_weather.py FOLDER [--meters 12] [--only holidays|weather]

FOLDER is as for corpus.py. Each meter is recovered alone, from the weeks around its gap. Errors are those of
the gap's total, as shares of the truth, and "held" is how often the 90% range of that total held it.
"""

import argparse
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from corpus import CAMBRIDGE, LONDON

import npil_jax

DAY = pd.Timedelta(days=1)
# England's bank holidays from spring to autumn. Around Christmas the university closes for far longer.
HOLIDAYS = {
    CAMBRIDGE: ["2012-04-06", "2012-04-09", "2012-05-07", "2012-06-04", "2012-08-27"],
    LONDON: ["2013-03-29", "2013-04-01", "2013-05-06", "2013-05-27", "2013-08-26"],
}
AROUND = 42 * DAY


class Trial(NamedTuple):
    """A meter's readings, the days to hide, and the option to try."""

    label: str
    truth: pd.Series
    first: pd.Timestamp
    days: int
    option: dict[str, Any]


def load(folder: Path, name: str) -> pd.DataFrame:
    table = pd.read_parquet(folder / f"{name}.parquet").tz_localize(None).astype(float)
    return table[~table.index.duplicated()].sort_index().asfreq(table.index[1] - table.index[0])


def usable(table: pd.DataFrame, first: pd.Timestamp, days: int) -> pd.DataFrame:
    """Return the weeks around a gap, of the meters that have nearly all of them, and run in the gap."""
    table = table.drop(columns="temp_c", errors="ignore")
    table = table[(table.index >= first - AROUND) & (table.index < first + days * DAY + AROUND)]
    gap = table[(table.index >= first) & (table.index < first + days * DAY)]
    return table.loc[:, (table.notna().mean() > 0.95) & gap.notna().all() & (gap.median() > 0)]


def spread(names: pd.Index, count: int) -> pd.Index:
    return names[np.linspace(0, len(names) - 1, count).astype(int)]


def holiday_trials(folder: Path, meters: int) -> Iterator[Trial]:
    for name, label in ((CAMBRIDGE, "Cambridge buildings"), (LONDON, "London homes")):
        whole = load(folder, name)
        for day in map(pd.Timestamp, HOLIDAYS[name]):
            table = usable(whole, day, 1)
            for meter in spread(table.columns, meters):
                yield Trial(f"{label}, a holiday", table[meter], day, 1, {"holidays": "GB-ENG"})


def weather_trials(folder: Path, meters: int) -> Iterator[Trial]:
    """Lose each file's coldest week, in any meters, and in those that follow the cold in other weeks."""
    for name, label in ((LONDON, "London homes"), (CAMBRIDGE, "Cambridge buildings")):
        whole = load(folder, name)
        temperature = whole["temp_c"].dropna()
        daily = temperature.resample("D").mean()
        first = daily.rolling(7).mean().iloc[13:-7].idxmin() - 6 * DAY
        table = usable(whole, first, 7)
        seen = table.resample("D").mean().drop(pd.date_range(first, periods=7))
        heated = seen.corrwith(daily).nsmallest(meters).index
        for group, names in (("", spread(table.columns, meters)), (" that follow the cold", heated)):
            for meter in names:
                option = {"covariates": temperature.resample("h").mean()}
                yield Trial(f"{label}{group}, the coldest week", table[meter], first, 7, option)


def score(trial: Trial, **option: Any) -> dict[str, float]:
    truth = trial.truth
    lost = (truth.index >= trial.first) & (truth.index < trial.first + trial.days * DAY)
    # With its other gaps closed, the record's total is in doubt by as much as the lost days'.
    truth = truth.interpolate(limit_direction="both")
    totals = npil_jax.recover(truth.mask(lost), kinds="energy", **option).totals()
    error = (totals.frame.item() - truth.sum()) / truth[lost].sum()
    return {
        "bias": error,
        "error": abs(error),
        "held": totals.lower.item() <= truth.sum() <= totals.upper.item(),
    }


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("folder", type=Path)
    parser.add_argument("--meters", type=int, default=12, help="for each gap")
    parser.add_argument("--only", choices=("holidays", "weather"))
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")

    rows = [
        {"lost": trial.label, "option": name, **score(trial, **option)}
        for part, trials in (("holidays", holiday_trials), ("weather", weather_trials))
        if arguments.only in (None, part)
        for trial in trials(arguments.folder, arguments.meters)
        for name, option in (("without", {}), ("with", trial.option))
    ]
    groups = pd.DataFrame(rows).groupby(["lost", "option"], sort=False)
    print(groups.mean().assign(gaps=groups.size()).to_string(float_format="{:.1%}".format))


if __name__ == "__main__":
    main()
