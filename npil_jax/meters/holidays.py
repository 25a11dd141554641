"""Public holidays, from a country's code, a file or a list, and the rows of a table that fall on them."""

import os
import re
from collections.abc import Iterable
from datetime import date
from pathlib import Path
from typing import TypeAlias

import numpy as np
import pandas as pd
from jaxtyping import Shaped

from npil_jax.errors import InputError
from npil_jax.meters.cadence import ONE_DAY
from npil_jax.meters.runs import RowMask
from npil_jax.wording import flag

Holidays: TypeAlias = str | os.PathLike | Iterable[date | str]
Days = Shaped[np.ndarray, " day"]  # Of type datetime64[D].

_CODE = re.compile(r"(?P<country>[A-Za-z]{2,3})(?:-(?P<region>[^./\\]+))?")
_DATE = re.compile(r"\s*\"?(\d{4}-\d\d-\d\d)(?!\d)")


def holiday_file(holidays: Holidays | None) -> Path | None:
    """Return the file that the option names, if it is neither a code nor the dates themselves."""
    is_file = isinstance(holidays, os.PathLike) or (
        isinstance(holidays, str) and not _CODE.fullmatch(holidays)
    )
    return Path(holidays).expanduser() if is_file else None  # type: ignore[arg-type]


def holiday_dates(holidays: Holidays, years: range) -> Days:
    """Return the days that a code such as "DE" or "DE-BY" has in some `years`, or those of a file or list."""
    if path := holiday_file(holidays):
        return _as_days(_dates_in(path))
    if isinstance(holidays, str):
        return _as_days(_of_country(holidays, years))
    if not isinstance(holidays, Iterable):
        raise InputError(f"{flag('holidays')} takes a code such as DE, a file or dates, not {holidays!r}.")
    if hasattr(holidays, "years"):
        # A calendar of the holidays package holds only the years that it has been asked about.
        [date(year, 1, 1) in holidays for year in years]
    return _as_days(holidays)


def on_holidays(index: pd.DatetimeIndex, days: Days | None) -> RowMask | None:
    """Mark a grid's rows that lie on the `days` by the local clock. Rows that are days long have none."""
    if days is None or (len(index) > 1 and index[1] - index[0] >= 1.5 * ONE_DAY):
        return None
    return np.isin(index.tz_localize(None).to_numpy().astype("M8[D]"), days)


def _of_country(code: str, years: range) -> list[date]:
    import holidays  # Only those who ask for it wait for it.

    country, _, region = code.partition("-")
    regions = holidays.list_supported_countries().get(country.upper())
    if regions is None:
        raise InputError(
            f"{flag('holidays')}: No country has the code {country!r}. Give one such as DE or GB-ENG, or a "
            "file of dates, such as ./holidays.txt."
        )
    by_name = {each.casefold(): each for each in regions}
    if region and region.casefold() not in by_name:
        raise InputError(
            f"{flag('holidays')}: {country.upper()} has no region {region!r}. "
            f"It has {', '.join(regions) or 'none'}."
        )
    return list(
        holidays.country_holidays(country.upper(), subdiv=by_name.get(region.casefold()), years=years)
    )


def _dates_in(path: Path) -> list[str]:
    """Return the date that begins each line. A first line without digits is a header, and # a comment."""
    try:
        text = path.read_bytes().decode("utf-8-sig", "replace") if path.is_file() else None
    except OSError as error:
        raise InputError(f"{path} could not be read: {error.strerror}.") from None
    if text is None:
        raise InputError(f"{flag('holidays')}: {path} is neither a file nor a code such as DE or DE-BY.")
    lines = [line for line in text.splitlines() if line.strip() and not line.lstrip().startswith("#")]
    lines = lines[1:] if lines and not re.search(r"\d", lines[0]) else lines
    if not lines:
        raise InputError(f"{flag('holidays')}: {path} holds no dates.")
    return lines


def _as_days(dates: Iterable[object]) -> Days:
    days = []
    for each in dates:
        try:
            days.append(date.fromisoformat(found[1] if (found := _DATE.match(str(each))) else ""))
        except ValueError:
            raise InputError(
                f"{flag('holidays')} takes dates such as 2024-12-25, not {str(each)[:40]!r}."
            ) from None
    return np.array(days, "M8[D]")
