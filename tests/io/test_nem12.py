"""Australia's NEM12."""

import gzip
import zipfile

import numpy as np
import pandas as pd
import pytest

from npil_jax.errors import InputError
from npil_jax.io.reader import inspect
from npil_jax.meters.flags import unpack_estimated

HEADER, END = "100,NEM12,202404100900,MDP,RETAILER", "900"


def values(count=48, scale=1):
    return [scale * (7 * n % 11 + 1) / 8 for n in range(count)]


def stream(suffix="E1", unit="kWh", minutes=30, nmi="4000000001", meter="M1"):
    return f"200,{nmi},E1B1,1,{suffix},N1,{meter},{unit},{minutes},"


def day(number, readings=None, quality="A", updated=""):
    return f"300,202404{number:02},{','.join(map(str, readings or values()))},{quality},,,{updated},"


ROWS = [HEADER, stream(), day(6), day(7), "500,O,S1,20240408120000,", END]
SPELLINGS = {
    "plain": ROWS,
    "no 100 row": ROWS[1:-1],
    "windows": "\r\n".join(ROWS).encode("utf-8-sig"),
    "utf-16 with tabs": "\n".join(ROWS).replace(",", "\t").encode("utf-16"),
    "decimal commas": [row.replace(",", ";").replace(".", ",") for row in ROWS],
    "padded": [row + "," * (55 - row.count(",")) for row in ROWS[1:]],
    "quoted": ['"' + row.replace(",", '","') + '"' for row in ROWS],
    "a title": ["Your meter data", "", *ROWS],
    "a stream row for each day": [HEADER, stream(), day(7), stream(unit="KWH"), day(6), END],
    "changing unit": [HEADER, stream(), day(6), stream(unit="WH"), day(7, values(scale=1000)), END],
    "gzip": gzip.compress("\n".join(ROWS).encode()),
}


@pytest.mark.parametrize("spelling", SPELLINGS)
def test_spellings(look, spelling):
    inspection = look(SPELLINGS[spelling])
    frame = inspection.frame
    assert frame.attrs["kinds"] == {"E1 import (kWh)": "energy"}
    assert frame.index[0].isoformat() == "2024-04-06T00:00:00+10:00"
    np.testing.assert_allclose(frame.iloc[:, 0], values() * 2)
    assert not inspection.warnings


def test_market_time_ignores_the_clock_change(tmp_path):
    with zipfile.ZipFile(tmp_path / "a.zip", "w") as archive:
        archive.writestr("NEM12#0001#MDP#RETAILER", "\n".join(ROWS))
    index = inspect(tmp_path / "a.zip", tz="Australia/Sydney").frame.index
    assert [time.isoformat()[5:] for time in index[[0, -1]]] == [
        "04-06T01:00:00+11:00",
        "04-07T23:30:00+10:00",
    ]


@pytest.mark.parametrize("minutes", [5, 15, 30])
def test_each_nmi_and_stream_is_a_channel(look, minutes):
    streams = [("E1", "kWh", "41"), ("B1", "Wh", "41"), ("Q1", "KVARH", "41"), ("E1", "kWh", "42")]
    rows = []
    for scale, (suffix, unit, nmi) in enumerate(streams, 1):
        rows += [stream(suffix, unit, minutes, nmi), day(6, values(1440 // minutes, scale))]
    frame = look(rows).frame
    assert list(frame) == ["41 E1 import (kWh)", "41 B1 export (Wh)", "41 Q1 (kVArh)", "42 E1 import (kWh)"]
    assert frame.index[1] - frame.index[0] == pd.Timedelta(minutes=minutes)
    np.testing.assert_array_equal(frame, np.outer(values(1440 // minutes), [1, 2, 3, 4]))


def test_a_new_interval_length_keeps_the_total(look):
    frame = look(
        [stream(), day(5), day(6), stream(minutes=5), day(7, values(288)), day(8, values(288))]
    ).frame
    assert len(frame) == 4 * 48
    assert frame.iloc[:, 0].sum() == 2 * sum(values()) + 2 * sum(values(288))


def test_qualities(look):
    events = ["400,1,2,A,79,", "400,3,4,F14,76,", "400,5,6,N,,", "400,7,48,A,,"]
    rows = [stream(), day(4, quality="V"), *events, day(5, [0] * 48, "N"), day(6, quality="S53"), day(7)]
    frame = look(rows).frame
    estimated = unpack_estimated(frame.attrs["estimated"]["E1 import (kWh)"], frame.index)
    assert list(np.flatnonzero(estimated)) == [2, 3, *range(96, 144)]
    assert list(np.flatnonzero(frame.iloc[:, 0].isna())) == [4, 5, *range(48, 96)]


@pytest.mark.parametrize(
    ("updates", "scale"), [(("20240409", "20240408"), 1), (("20240408", "20240409"), 2), (("", ""), 2)]
)
def test_the_latest_revision_of_a_day_wins(look, updates, scale):
    days = [day(6, values(scale=n), updated=text and f"{text}120000") for n, text in enumerate(updates, 1)]
    assert list(look([stream(), *days]).frame.iloc[:, 0]) == values(scale=scale)


def test_two_meters_share_the_day_of_their_exchange(look):
    old, new = values()[:20] + [0] * 28, [0] * 20 + values()[20:]
    assert list(look([stream(), day(6, old), stream(meter="M2"), day(6, new)]).frame.iloc[:, 0]) == values()


def test_empty_cells_are_gaps(look):
    frame = look([stream(), day(6, [1, "", "n/a", *values()[3:]])]).frame
    assert list(np.flatnonzero(frame.isna())) == [1, 2]


def test_a_lost_end_is_a_warning(look):
    assert "900 row" in look(ROWS[:-1]).warnings[0]


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        (["100,NEM13,202404100900,MDP,RETAILER", "250,4000000001,11,1,11"], "NEM13.*ask for interval"),
        ([HEADER, END], "no readings"),
        ([HEADER, day(6)], "Line 2.*no 200 row"),
        ([HEADER, stream(), day(6, values(47))], "has 48 values, and this has 47"),
        ([HEADER, stream(), day(6, values(96))], "has 48 values, and this has 96"),
        ([HEADER, stream(), day(6)[:-9]], "no quality"),
        ([HEADER, stream(), day(31)], "Line 3"),
        ([HEADER, stream(minutes=7), day(6)], "no interval length"),
        ([HEADER, stream(), day(6), "400,40,49,A,,"], "no intervals"),
    ],
)
def test_refusals(look, rows, message):
    with pytest.raises(InputError, match=message):
        look(rows)


def test_meters_numbered_like_its_rows_are_a_plain_table(look):
    rows = [f"{meter},202404{n:02},{meter + n}" for n in range(1, 21) for meter in (100, 200, 300)]
    assert look(["meter_id,date,kWh", *rows]).frame.shape == (20, 3)


@pytest.mark.parametrize("days_after", [1, 60])
def test_intervals_of_15_and_10_minutes_are_summed_to_half_hours(look, days_after):
    dates = pd.date_range("2024-04-02", periods=days_after).strftime("%Y%m%d")
    later = [day(2, [10] * 144).replace("20240402", date) for date in dates]
    frame = look([HEADER, stream(minutes=15), day(1, [15] * 96), stream(minutes=10), *later, END]).frame
    assert frame.squeeze().tolist() == [30] * 48 * (1 + days_after)
