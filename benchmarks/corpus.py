"""The public meters that the benchmarks of `recover` run on, and the windows that they take.

FOLDER holds one Parquet file for each dataset, with a column for each meter and perhaps `temp_c`. The design
of the model was chosen on the `DESIGN` periods and others near them. The `TEST` periods played no part.
"""

from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

LONDON, SWISS = "lcl_london_homes_30min", "swiss_homes_15min"
CAMBRIDGE, FONTANA = "cambridge_buildings_1h_2008_2012", "citylearn_fontana_homes_1h"
REFIT, UKDALE, IDEAL = "refit_house2_1min", "ukdale_house2_1min", "ideal_house65_1min"


class Group(NamedTuple):
    """Some meters of a file, for whole days from a Monday. Unless `together`, each is recovered alone."""

    file: str
    monday: str
    days: int
    meters: int
    together: bool = False
    columns: str = "."


TEST = {
    "London homes": Group(LONDON, "2013-08-05", 28, 24),
    "London homes, one week": Group(LONDON, "2013-10-07", 7, 24),
    "Swiss homes": Group(SWISS, "2018-12-03", 14, 24),
    "Cambridge buildings": Group(CAMBRIDGE, "2012-04-23", 28, 24),
    "Fontana homes and solar": Group(FONTANA, "2017-05-01", 28, 24),
    "REFIT mains and appliances": Group(REFIT, "2015-01-05", 21, 5, together=True),
    "UK-DALE mains and appliances": Group(UKDALE, "2013-09-16", 21, 5, together=True),
    "IDEAL mains and appliances": Group(IDEAL, "2017-06-05", 21, 4, together=True),
    "Fontana solar arrays": Group(FONTANA, "2017-05-01", 28, 9, together=True, columns="pv"),
    "London fleet": Group(LONDON, "2013-09-02", 28, 100, together=True),
    "Swiss fleet": Group(SWISS, "2018-12-03", 14, 60, together=True),
    "Cambridge fleet": Group(CAMBRIDGE, "2012-10-08", 28, 60, together=True),
}
DESIGN = {
    "London homes": Group(LONDON, "2013-02-18", 28, 12),
    "Cambridge buildings": Group(CAMBRIDGE, "2009-10-05", 28, 12),
    "REFIT mains and appliances": Group(REFIT, "2014-05-12", 28, 5, together=True),
    "Cambridge fleet": Group(CAMBRIDGE, "2010-04-26", 28, 30, together=True),
}


def tables(folder: Path, group: Group) -> Iterator[pd.DataFrame]:
    """Yield a group's tables: meters spread evenly over those that vary and are nine tenths complete."""
    table = pd.read_parquet(folder / f"{group.file}.parquet").drop(columns="temp_c", errors="ignore")
    last = pd.Timestamp(group.monday) + pd.Timedelta(days=group.days - 1)
    table = (
        table.tz_localize(None)
        .sort_index()
        .loc[group.monday : f"{last:%Y-%m-%d}"]
        .filter(regex=group.columns)
    )
    table = table.loc[:, (table.count() > 0.9 * len(table)) & (table.nunique() > 10)].astype(float)
    table = table.iloc[
        :,
        [
            part[len(part) // 2]
            for part in np.array_split(range(table.shape[1]), min(group.meters, table.shape[1]))
        ],
    ]
    if group.together:
        yield table
    else:
        yield from (table[[name]] for name in table)
