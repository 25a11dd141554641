"""Ask the reader what it would make of some cells, so that a file's writer need not guess again."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
import pandas as pd

from npil_jax.io.formats.detect import open_sources
from npil_jax.io.formats.source import Decoded, Source
from npil_jax.io.layout.draft import Draft
from npil_jax.io.layout.value import Layout
from npil_jax.io.options import Options
from npil_jax.io.readings import Readings
from npil_jax.io.sniff.channels import Channels
from npil_jax.io.sniff.status import settle_meanings
from npil_jax.io.tables import read_source


def first_source(path: Path, layout: Layout) -> Source | Decoded:
    """Return a file's cells, before any has a meaning."""
    return open_sources(path, Draft(Options(layout=layout)))[0]


def placed_rows(source: Source, layout: Layout) -> list[Readings]:
    """Return each sensor's rows with their times, names and scale, before any is dropped or binned."""
    draft = Draft(Options(layout=layout))
    return Channels(read_source(source, None, draft), draft).sensors


def status_meanings(column: str, words: Sequence[str], layout: Layout) -> dict[str, str]:
    """Return what each word means in a status column that holds just these."""
    draft = Draft(Options(layout=layout))
    return settle_meanings(column, pd.Categorical(words), None, np.ones(len(words), bool), draft)
