"""Every reading covers an interval, and no amount is made or lost on its way to the table."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from npil_jax import InputError, recover
from npil_jax.io.apply import grid
from npil_jax.meters.flags import unpack_estimated

ZONE, MINUTE = "Europe/Berlin", pd.Timedelta("1min")
quick = settings(suppress_health_check=list(HealthCheck))


def by_minutes(starts, stops, amounts, cadence):
    """Spread each amount over its minutes, and sum those."""
    parts = [
        pd.Series(
            amount / ((stop - start) // MINUTE), pd.date_range(start, stop, freq=MINUTE, inclusive="left")
        )
        for start, stop, amount in zip(starts, stops, amounts, strict=True)
    ]
    return pd.concat(parts).resample(cadence).sum(min_count=1)


def estimated(frame):
    return unpack_estimated(frame.attrs["estimated"]["kWh"], frame.index)


@quick
@given(
    day=st.sampled_from(["2024-03-29", "2024-06-01", "2024-10-25"]),
    steps=st.sampled_from([("1h", "15min"), ("30min", "20min"), ("1D", "1h"), ("15min", "1h"), ("1h", "1D")]),
    stamps=st.sampled_from(["start", "end"]),
    seed=st.integers(0, 99),
)
def test_another_cadence_holds_what_each_interval_covers(look, day, steps, stamps, seed):
    (own, cadence), rng = steps, np.random.default_rng(seed)
    edges = pd.date_range(day, pd.Timestamp(day) + pd.Timedelta("6D"), freq=own, tz=ZONE)
    kept = np.delete(np.arange(len(edges) - 1), rng.integers(4, len(edges) - 2))
    amounts = rng.integers(1, 999, len(kept)) / 100
    written = edges[kept + (stamps == "end")]
    inspection = look(
        pd.Series(amounts, written, name="kWh").to_csv(),
        tz=ZONE,
        cadence=cadence,
        stamps=stamps,
        kinds="energy",
    )
    expected = by_minutes(edges[kept], edges[kept + 1], amounts, cadence)
    np.testing.assert_allclose(inspection.frame["kWh"], expected)
    assert inspection.frame.index[int(stamps == "start")] == expected.index[1]
    if pd.Timedelta(cadence) < pd.Timedelta(own):
        np.testing.assert_array_equal(estimated(inspection.frame), expected.notna())


@quick
@given(seed=st.integers(0, 99), cadence=st.sampled_from([None, "1h"]))
def test_energy_since_the_row_before_is_shared_over_the_time_between(look, seed, cadence):
    rng = np.random.default_rng(seed)
    minutes = np.append(20, rng.choice([20, 40, 60], 80, p=[0.8, 0.1, 0.1]))
    stops = pd.Timestamp("2024-01-10") + pd.to_timedelta(minutes.cumsum(), "min")
    amounts = minutes * rng.integers(1, 99, len(minutes)) / 100
    frame = look(
        pd.Series(amounts, stops, name="kWh").to_csv(), stamps="since previous", cadence=cadence
    ).frame
    np.testing.assert_allclose(
        frame["kWh"], by_minutes(stops - pd.to_timedelta(minutes, "min"), stops, amounts, cadence or "20min")
    )
    assert cadence or estimated(frame).sum() == minutes[minutes > 20].sum() // 20


@pytest.mark.parametrize(
    ("header", "form", "sign"),
    [
        ("Interval end", "{e}", "named as an end"),
        ("time", "{e}", "one step after midnight to a midnight"),
        ("time", "{t:%Y-%m-%d} {n}:00", "24:00"),
        ("time", "{t:%Y-%m-%d} {e:%H:%M}", "00:00"),
    ],
)
def test_stamps_that_end_their_intervals_keep_energy_in_its_day(look, header, form, sign):
    times = pd.date_range("2024-01-10", periods=72, freq="h")
    lines = [
        f"{header},kWh",
        *(form.format(t=t, e=t + times.freq, n=t.hour + 1) + f",{t.day + t.hour % 2}" for t in times),
    ]
    inspection = look(lines, start="2024-01-11", end="2024-01-12")
    assert inspection.frame["kWh"].tolist() == [11, 12] * 12 and inspection.warnings == []
    assert (
        inspection.frame.index[0] == pd.Timestamp("2024-01-11 01:00")
        and sign in inspection.layout.evidence["stamps",]
    )
    assert look(lines, cadence="1D").frame["kWh"].tolist() == [24 * day + 12 for day in (10, 11, 12)]


def test_a_first_stamp_one_step_after_midnight_is_in_doubt(look):
    times = pd.date_range("2024-01-10 00:30", periods=70, freq="30min")
    (warning,) = look(pd.Series(np.arange(70) % 3, times, name="kWh").to_csv()).warnings
    assert "--stamps" in warning


MESSY = [
    "time,kWh,status",
    "1970-01-01 00:00,64,A",
    *(
        f"2024-01-10 {hour:02}:00,{1 + hour % 2},{'N' if hour == 5 else 'E' if hour == 6 else 'A'}"
        for hour in range(24)
    ),
    "2024-01-10 03:00,2,A",
    "2024-01-10 08:00,0.25,E",
    "9999-12-31 00:00,128,A",
    "Total,36,",
]


def test_each_amount_is_in_the_table_or_left_out_for_a_reason(look):
    inspection = look(MESSY)
    in_file, measured, marked, left_out = inspection.balances["kWh"]
    assert (in_file, measured, marked) == (sum(float(line.split(",")[1]) for line in MESSY[1:]), 33, 1)
    assert left_out == {
        "rows without a time": 36,
        "impossible times": 128,
        "flagged as invalid": 2,
        "replaced estimates": 0.25,
        "times far from all others": 64,
        "repeated times": 2,
    }
    assert "2 (flagged as invalid)" in str(inspection)


def test_a_table_that_lost_an_amount_is_never_returned(look, monkeypatch):
    def losing_one(*arguments, joined=grid._joined, **options):
        frame, grids = joined(*arguments, **options)
        frame.iloc[-1] = 0
        return frame, grids

    monkeypatch.setattr(grid, "_joined", losing_one)
    with pytest.raises(InputError, match=r"would hold 32 of 'kWh', where the file accounts for 34"):
        look(MESSY)


def test_the_ends_of_daily_sums_beside_the_intervals_do_not_move_those(look):
    times = pd.date_range("2024-01-13", periods=72, freq="h")
    lines = ["From,To,kWh,From,To,kWh"]
    for at, time in enumerate(times):
        day = f"2024-01-{13 + at} 00:00:00,2024-01-{13 + at} 23:59:59,{24 * (13 + at) + 12}"
        day = day if at < 3 else ",,"
        lines.append(f"{day},{time},{time:%F %H}:59:59,{time.day + at % 2}")
    frame = look(lines, cadence="1D").frame
    assert frame.iloc[:, -1].tolist() == [24 * day + 12 for day in (13, 14, 15)]


@pytest.mark.parametrize("early", ["1ms", "1s", "1min"])
@pytest.mark.parametrize("step", ["30min", "1D"])
def test_an_end_that_is_written_early_keeps_energy_in_its_day(look, early, step):
    edges = pd.date_range("2024-03-27", "2024-04-04", freq=step, tz=ZONE)
    amounts = pd.Series(np.arange(len(edges) - 1) % 7, edges[:-1], name="kWh")
    written = amounts.set_axis(edges[1:] - pd.Timedelta(early)).rename_axis("End")
    totals = recover(look(written.to_csv(), tz=ZONE).frame, method="linear").totals("1D").frame
    assert totals["kWh"].to_dict() == amounts.resample("1D").sum().to_dict()


@pytest.mark.parametrize("header", ["UTC,Local,kWh", "UTC,Time,kWh"])
def test_the_same_time_in_another_zone_is_no_end(look, header):
    times = pd.date_range("2024-03-29", periods=72, freq="h", tz="UTC").delete(60)
    lines = [f"{time:%F %T},{time.tz_convert(ZONE):%F %T},{1 + time.hour % 2}" for time in times]
    frame = look([header, *lines]).frame
    assert frame["kWh"].isna().sum() == 1 and "estimated" not in frame.attrs
