"""Readings that cover more than one step: totals, summaries, long intervals and the clock changes."""

import numpy as np
import pandas as pd
import pytest

from npil_jax.meters.flags import unpack_estimated

QUARTER = pd.Timedelta("15min")
TIMES = pd.date_range("2024-01-15", periods=96 * 4, freq=QUARTER, name="time")
USE = pd.Series(np.random.default_rng(0).integers(100, 300, len(TIMES)) / 1000, TIMES, name="kWh")


def estimated(frame):
    text = frame.attrs.get("estimated", {}).get("kWh")
    return list(frame.index[unpack_estimated(text, frame.index)]) if text else []


def spans(readings, length, form):
    return [form.format(t=t, end=t + pd.Timedelta(length), x=round(x, 3)) for t, x in readings.items()]


@pytest.mark.parametrize("period", ["1h", "1D", "2D"])
@pytest.mark.parametrize(
    ("header", "form"),
    [
        ("Fra,Til,kWh", "{t},{end},{x}"),
        ("Alku,Päättyy,kWh", "{t:%d.%m.%Y %H:%M},{end:%d.%m.%Y %H:%M},{x}"),
        ("period,kWh", "{t} to {end},{x}"),
    ],
)
def test_an_interval_that_holds_others_is_a_total(look, header, form, period):
    parts = USE.drop(TIMES[[96, 100]])  # The totals need not add up.
    lines = sorted(spans(parts, QUARTER, form) + spans(USE.resample(period).sum(), period, form))
    inspection = look([header, *lines])
    np.testing.assert_array_equal(inspection.frame["kWh"], parts.reindex(TIMES))
    assert "totals of other rows" in inspection.warnings[0]


def test_the_total_of_a_day_without_intervals_is_no_reading(look):
    form, parts = "{t:%Y-%m-%d,%H:%M},{end:%H:%M},{x}", USE.drop(TIMES[96:192])
    lines = spans(parts, QUARTER, form) + spans(USE.resample("1D").sum(), "1D", form)
    np.testing.assert_array_equal(look(["date,from,to,kWh", *lines]).frame["kWh"], parts.reindex(TIMES))


@pytest.mark.parametrize("form", ["{t:%Y-%m-%d},{x}", "{t},{x}", "{end},{x}", "{t:%Y-%m-%d} 23:59,{x}"])
@pytest.mark.parametrize("stamp", ["{t},{x}", "{end},{x}"])
def test_a_row_that_equals_its_days_sum_is_a_total(look, form, stamp):
    lines = spans(USE, QUARTER, stamp) + spans(USE.resample("1D").sum(), "1D", form)
    np.testing.assert_array_equal(look(["time,kWh", *sorted(lines)]).frame["kWh"], USE)


def test_a_grand_total_with_the_last_time(look):
    lines = ["time,kWh", *spans(USE, QUARTER, "{t},{x}"), f"{TIMES[-1]},{1.05 * USE.sum():.2f}"]
    np.testing.assert_array_equal(look(lines).frame["kWh"], USE)


@pytest.mark.parametrize("end", [TIMES + 4 * QUARTER, TIMES[-1] + QUARTER, pd.Timestamp("2099-12-31"), TIMES])
def test_ends_that_overlap_everywhere_make_no_totals(look, end):
    inspection = look(pd.DataFrame({"end": end, "kWh": USE}).to_csv())
    np.testing.assert_array_equal(inspection.frame["kWh"], USE)
    assert not estimated(inspection.frame)


def test_a_reading_that_happens_to_equal_a_sum_stays(look):
    readings = USE.copy()
    readings.iloc[8] = USE.iloc[9:12].sum()
    np.testing.assert_allclose(look(readings.to_csv()).frame["kWh"], readings)


def test_a_long_interval_is_shared_over_its_steps(look):
    form, long = "{t},{end},{x}", pd.Series([USE.iloc[40:48].sum()], TIMES[[40]])
    frame = look(
        ["from,to,kWh", *spans(USE.drop(TIMES[40:48]), QUARTER, form), *spans(long, "2h", form)]
    ).frame
    np.testing.assert_allclose(frame["kWh"], USE.mask(TIMES.isin(TIMES[40:48]), long.iloc[0] / 8))
    assert estimated(frame) == list(TIMES[40:48])


def test_ends_show_a_change_of_pace_that_the_readings_do_not(look):
    form = "{t},{end},{x}"
    lines = ["from,to,kWh", *spans(USE[:96:4], "1h", form), *spans(USE[96:], QUARTER, form)]
    np.testing.assert_allclose(look(lines).frame["kWh"], [*USE[:96:4], *USE[96:].resample("1h").sum()])
    finer = look(lines, cadence="15min").frame
    np.testing.assert_allclose(finer["kWh"], [*np.repeat(USE[:96:4] / 4, 4), *USE[96:]])
    assert estimated(finer) == list(TIMES[:96])


@pytest.mark.parametrize(
    "slow",
    [
        USE.resample("1h").sum().round(2),
        USE.resample("1h").sum().shift(3, QUARTER),
        USE.resample("1h").mean(),
        USE.resample("1D").sum(),
        USE.resample("1D").max(),
    ],
)
def test_a_column_that_sums_up_a_finer_one_is_left_out_unless_asked_for(look, slow):
    content = pd.DataFrame({"slow kWh": slow, "kWh": USE}).to_csv(na_rep="-")
    inspection = look(content)
    assert inspection.frame.to_dict("list") == {"kWh": list(USE)}
    assert "'slow kWh'" in inspection.warnings[0]
    assert look(content, channels=["slow kWh"]).frame["slow kWh"].sum() == pytest.approx(slow.sum())


def test_a_slower_column_of_its_own_stays(look):
    volts = 230 + np.random.default_rng(1).normal(0, 1, (2, len(TIMES)))
    table = pd.DataFrame({"L1 V": volts[0], "L2 V": volts[1]}, TIMES)
    inspection = look(table.assign(**{"L2 V": table["L2 V"][::4]}).to_csv())
    assert inspection.frame.count().tolist() == [384, 96]
    assert "only every 1 h" in inspection.warnings[0] and "--cadence" in inspection.warnings[0]


@pytest.mark.parametrize(("slow_hours", "cadence"), [(90, "1h"), (48, "15min")])
def test_a_level_that_changes_pace_is_read_at_the_one_that_prevails(look, slow_hours, cadence):
    readings = pd.concat([USE[: 4 * slow_hours : 4], USE[4 * slow_hours :]]).rename("W")
    inspection = look(readings.to_csv())
    np.testing.assert_allclose(inspection.frame["W"], readings.resample(cadence).mean())
    assert "--cadence" in inspection.warnings[0]


def around(day, step, zone):
    times = pd.date_range(
        pd.Timestamp(day) - pd.Timedelta("2D"), periods=400, freq=step, tz=zone, name="time"
    )
    return pd.Series(np.random.default_rng(0).integers(200, 260, len(times)) / 1000, times, name="kWh")


AUTUMNS = [("2024-11-03", "1h", "America/Los_Angeles"), ("2024-10-27", "15min", "Europe/Vienna")]


@pytest.mark.parametrize(("day", "step", "zone"), AUTUMNS)
def test_one_row_for_both_autumn_hours_is_shared_between_them(look, day, step, zone):
    truth = around(day, step, zone)
    by_clock = truth.groupby(truth.index.tz_localize(None))
    frame = look(by_clock.sum().to_csv(), tz=zone).frame
    np.testing.assert_allclose(frame["kWh"], by_clock.transform("mean"))
    assert estimated(frame) == list(truth.index[by_clock.transform("size") == 2])


@pytest.mark.parametrize(("day", "step", "zone"), AUTUMNS)
def test_an_autumn_hour_that_is_only_absent_is_a_gap(look, day, step, zone):
    truth = around(day, step, zone)
    second = truth.index.tz_localize(None).duplicated()
    inspection = look(truth[~second].tz_localize(None).to_csv(), tz=zone)
    np.testing.assert_array_equal(inspection.frame["kWh"], truth.mask(second))
    assert "comes only once" in inspection.warnings[0]


@pytest.mark.parametrize("step", ["15min", "1h"])
@pytest.mark.parametrize("keeps_blank_rows", [True, False])
@pytest.mark.parametrize("twice", [True, False])
def test_the_reading_at_the_spring_change_counts_once(look, step, keeps_blank_rows, twice):
    truth = around("2024-03-31", step, "Europe/Vienna")
    written = truth.tz_localize(None).asfreq(step)
    written["2024-03-31 02:00"] = written["2024-03-31 03:00"]
    written["2024-03-31 03:00"] *= 1 if twice else np.nan
    frame = look((written if keeps_blank_rows else written.dropna()).to_csv(), tz="Europe/Vienna").frame
    assert frame["kWh"].to_dict() == truth.to_dict()


@pytest.mark.parametrize("day", ["2024-03-31", "2024-10-27"])
@pytest.mark.parametrize("step", ["15min", "1h"])
@pytest.mark.parametrize(
    "form", ["{t:%Y-%m-%d,%H:%M},{end:%H:%M},{x}", ",{t:%Y-%m-%d %H:%M},{end:%Y-%m-%d %H:%M},{x}"]
)
def test_an_interval_across_a_clock_change_is_no_total(look, day, step, form):
    truth = around(day, step, "Europe/Vienna")
    frame = look(["date,from,to,kWh", *spans(truth, step, form)], tz="Europe/Vienna").frame
    assert frame["kWh"].to_dict() == truth.to_dict() and not estimated(frame)


def test_a_timer_that_runs_in_both_passes_of_the_repeated_hour_is_no_total(look):
    times = pd.date_range("2023-10-25", periods=24 * 8, freq="h", tz="Europe/London")
    charging = pd.Series(np.where(times.hour == 1, 7.0, 0), times, name="kWh")
    charging["2023-10-29 01:00+00:00"] = 6.5
    assert look(charging.to_csv()).frame["kWh"].tolist() == charging.tolist()


@pytest.mark.parametrize("time", [TIMES[-1], TIMES[-1] + QUARTER])
def test_a_total_is_known_though_its_parts_lie_outside_the_period(look, time):
    inspection = look(f"{USE.to_csv()}{time},{USE.sum():.3f}\n", start="2024-01-18 12:00")
    assert inspection.frame["kWh"].tolist() == USE["2024-01-18 12:00":].tolist()
    assert "totals" in inspection.warnings[0]


def test_weeks_are_split_into_local_days_across_a_clock_change(look):
    weeks = pd.date_range("2024-03-11", periods=5, freq="7D")
    frame = look(
        ["time,kWh", *(f"{week},{84 - 3 * (at % 2)}" for at, week in enumerate(weeks))],
        tz="Europe/London",
        cadence="1D",
    ).frame
    assert list(frame.index) == list(pd.date_range("2024-03-11", periods=35, freq="D", tz="Europe/London"))
    assert frame["kWh"].resample("W").sum().tolist() == pytest.approx([84, 81, 84, 81, 84])
    assert frame.loc["2024-03-31", "kWh"].sum() == pytest.approx(84 * 23 / 167)
