"""The import is played against a model of Home Assistant's database, which shares no code with the writer."""

import csv
import re
from datetime import UTC, datetime, timedelta
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

import npil_jax

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
HOUR, METER = timedelta(hours=1), "sensor.meter"
HOURS = pd.date_range("2025-03-20", periods=14 * 24, freq="h", tz="UTC")
TO_IMPORT = "-o out.csv --format home-assistant"


def parse_import(path):
    """Return each statistic's unit and rows, if the file keeps the rules of the integration."""
    text = Path(path).read_bytes().decode("utf-8")
    reader = csv.DictReader(text.splitlines(), delimiter={".csv": ",", ".tsv": "\t"}[Path(path).suffix])
    fields = set(reader.fieldnames) ^ {"statistic_id", "start", "unit"}
    assert fields in ({"mean", "min", "max"}, {"sum", "state"}, {"delta"})
    found = {}
    for row in reader:
        assert None not in row and all(row.values())
        assert re.fullmatch(r"[a-z0-9_]+[.:][a-z0-9_]+", row["statistic_id"])
        start = datetime.strptime(row["start"], "%d.%m.%Y %H:%M").replace(tzinfo=UTC)
        assert start.minute == 0 and start <= datetime.now(UTC) - timedelta(minutes=65)
        numbers = {field: float(row[field]) for field in fields}
        assert np.isfinite(list(numbers.values())).all()
        assert "mean" not in fields or numbers["min"] <= numbers["mean"] <= numbers["max"]
        unit, rows = found.setdefault(row["statistic_id"], (row["unit"], {}))
        assert unit == row["unit"] and start not in rows
        rows[start] = numbers
    return {name: (unit, pd.DataFrame.from_dict(rows, "index")) for name, (unit, rows) in found.items()}


def after_import(stored, path="out.csv", name=METER):
    """Return the stored rows after the import, which replaces rows of the same hour and leaves the others."""
    unit, rows = parse_import(path)[name]
    assert unit == "kWh"
    if "delta" in rows:
        first, last = min(rows.index), max(rows.index)
        assert set(stored.loc[first:last].index) <= set(rows.index), "A stored hour lacks its delta"
        reference, rises = stored.loc[: first - HOUR].iloc[-1], rows["delta"].sort_index().cumsum()
        rows = pd.DataFrame({field: reference[field] + rises for field in ("sum", "state")})
    return rows.combine_first(stored)


def true_use(seed=0):
    daily = 0.5 + 0.3 * np.sin(np.arange(len(HOURS)) * np.pi / 12)
    return pd.Series(daily + np.random.default_rng(seed).uniform(0, 0.1, len(HOURS)), HOURS).round(3)


def database(use, absent=(), stuck=()):
    """Return the rows of a counter that is off line, or stands still, in some hours and then catches up."""
    sums = (70 + use.cumsum()).round(3)
    sums.iloc[list(stuck)] = np.nan
    return pd.DataFrame({"sum": sums, "state": (sums + 5000).round(3)}).ffill().drop(use.index[list(absent)])


def export(stored, fields=("sum", "state", "delta"), name=METER):
    rows = stored.assign(delta=stored["sum"].diff().round(3)).iloc[1:]
    labels = {"statistic_id": name, "unit": "kWh", "start": rows.index.strftime("%d.%m.%Y %H:%M")}
    return pd.DataFrame(labels | {field: rows[field] for field in fields})


def iso(times):
    return times.strftime("%Y-%m-%dT%H:%M:%S.000Z")


def download(stored, kind):
    """Save a download that starts after the first stored hour, and return the flags that it needs."""
    if kind == "history":
        states = {"entity_id": METER, "state": stored["state"], "last_changed": iso(stored.index + HOUR)}
        pd.DataFrame(states).to_csv("in.csv", index=False)
        return "--statistic-unit kWh"
    if kind == "dashboard":
        changes = stored["sum"].diff().round(3).reindex(HOURS[1:])
        labels = {"entity_id": METER, "type": "grid_consumption", "unit": "kWh"}
        pd.DataFrame([labels | dict(zip(iso(changes.index), changes, strict=True))]).to_csv(
            "in.csv", index=False
        )
        return ""
    export(stored, kind.split()).to_csv("in.csv", index=False)
    return "--tz UTC"


DOWNLOADS = ["sum state delta", "sum state", "delta", "dashboard", "history"]


def assert_unchanged(after, stored, but=()):
    kept = stored.drop(HOURS[list(but)], errors="ignore")
    np.testing.assert_allclose(after.loc[kept.index, list(kept)], kept, rtol=0, atol=1e-6)


@pytest.mark.parametrize("kind", DOWNLOADS)
@pytest.mark.parametrize(("outage", "flags"), [("absent", ""), ("absent", "--repair"), ("stuck", "--repair")])
def test_a_spike_is_spread_and_no_other_sum_changes(npil, kind, outage, flags):
    use, lost = true_use(), range(100, 130)
    stored = database(use, **{outage: lost})
    assert stored["sum"].diff().max() > 15
    said = npil(f"in.csv {TO_IMPORT} {flags} {download(stored, kind)}")
    after = after_import(stored)
    assert list(after.index) == list(HOURS) and "timezone_identifier: UTC" in said
    assert_unchanged(after, stored, but=lost)
    assert after["sum"].diff().iloc[1:].between(0.1, 1.2).all() and "far from" not in said
    np.testing.assert_allclose(after["state"] - after["sum"], 5000, rtol=0, atol=1e-6)


@pytest.mark.parametrize("kind", ["sum state delta", "dashboard", "history"])
def test_the_default_method_gives_the_outage_the_shape_of_its_days(npil, kind):
    use = true_use()
    stored = database(use, absent=range(100, 130))
    npil(f"in.csv {TO_IMPORT} --method auto --repair {download(stored, kind)}")
    error = (after_import(stored)["sum"].diff() - use).iloc[100:131].abs().mean()
    assert error < 0.4 * (use - use.iloc[100:131].mean()).iloc[100:131].abs().mean()


@settings(max_examples=25, suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(
    kind=st.sampled_from(DOWNLOADS),
    outages=st.lists(st.tuples(st.integers(3, 335), st.integers(1, 30)), max_size=4),
    flags=st.sampled_from(["", "--repair", "--draw", "--max-gap 5h", "--repair --max-gap 5h --ends leave"]),
)
def test_any_outages_leave_every_stored_sum_as_it_is(npil, kind, outages, flags):
    lost = {hour for start, length in outages for hour in range(start, min(start + length, len(HOURS)))}
    stored = database(true_use(), absent=lost)
    npil(f"in.csv {TO_IMPORT} {flags} {download(stored, kind)}")
    after = after_import(stored)
    assert_unchanged(after, stored)
    assert after["sum"].diff().min() >= -1e-6 and after.index[-1] == stored.index[-1]
    assert "--max-gap" in flags or list(after.index) == list(HOURS[stored.index[-1] >= HOURS])


@pytest.mark.parametrize("kind", DOWNLOADS)
def test_energy_that_was_never_counted_is_not_added(npil, kind):
    use = true_use()
    use.iloc[100:130] = 0
    stored = database(use, absent=range(100, 130))
    assert "far from the usual" in npil(f"in.csv {TO_IMPORT} {download(stored, kind)}")
    assert_unchanged(after_import(stored), stored)


def test_the_nights_that_a_log_of_changes_lacks_are_no_losses(npil):
    stored = database(true_use().where(HOURS.hour < 12, 0))
    flags = download(stored[stored["sum"].diff() != 0], "history")
    assert "far from the usual" not in npil(f"in.csv {TO_IMPORT} {flags}")
    after = after_import(stored)
    assert_unchanged(after[HOURS.hour < 12], stored[HOURS.hour < 12], but=range(0, len(HOURS), 24))


def test_a_repair_of_a_false_amount_changes_no_later_sum(npil):
    use = true_use()
    use.iloc[200] = 65535
    stored = database(use)
    assert "65,535 for about" in npil(f"in.csv {TO_IMPORT} --repair {download(stored, 'dashboard')}")
    assert_unchanged(after_import(stored), stored)


@pytest.mark.parametrize("kind", ["sum state delta", "history"])
def test_a_counter_that_starts_again_keeps_its_sums(npil, kind):
    use = true_use()
    stored = database(use, absent=range(100, 110))
    stored["state"] = use.groupby(use.index.date).cumsum().round(3)
    said = npil(f"in.csv {TO_IMPORT} {download(stored, kind)}")
    after = after_import(stored)
    assert_unchanged(after, stored[["sum"]] if kind == "history" else stored)
    assert ("export_statistics gives those" in said) == (kind == "history")


def test_several_counters_share_a_file_and_levels_get_their_own(npil):
    stored = {METER: database(true_use(), absent=range(50, 60)), "grid:heat": database(true_use(1))}
    watts = true_use(2).drop(HOURS[70:75]) * 1000
    levels = {"statistic_id": "sensor.power", "unit": "W", "start": watts.index.strftime("%d.%m.%Y %H:%M")}
    levels = pd.DataFrame(levels | {"min": watts / 2, "max": watts * 3, "mean": watts})
    exports = [export(rows, name=name) for name, rows in stored.items()]
    pd.concat([*exports, levels]).to_csv("in.tsv", sep="\t", index=False)
    assert "'sensor.power', since levels" in npil("in.tsv -o out.tsv --format home-assistant --tz UTC")
    for name, rows in stored.items():
        assert_unchanged(after_import(rows, "out.tsv", name), rows)
    npil(f"in.tsv {TO_IMPORT} --tz UTC --channels sensor.power*")
    unit, rows = parse_import("out.csv")["sensor.power"]
    assert unit == "W" and len(rows) == len(HOURS)
    np.testing.assert_allclose(rows.loc[watts.index, ["min", "max", "mean"]], levels[["min", "max", "mean"]])


def test_a_levels_history_replaces_only_the_hours_that_it_lacks(npil):
    times = pd.date_range("2025-03-20", periods=288, freq="15min", tz="UTC").delete(range(42, 54))
    watts = np.random.default_rng(0).uniform(200, 900, len(times))
    states = {"entity_id": "sensor.power", "state": watts, "last_changed": iso(times)}
    pd.DataFrame(states).to_csv("in.csv", index=False)
    npil(f"in.csv {TO_IMPORT} --statistic-unit W")
    assert [time.hour for time in parse_import("out.csv")["sensor.power"][1].index] == [11, 12]


@pytest.mark.parametrize("stamps", ["start", "end"])
def test_another_meters_energy_is_summed_to_hours_of_utc_with_its_gaps_added(stamps):
    starts = pd.date_range("2024-10-26 00:15", periods=290, freq="15min", tz="Europe/Berlin")
    energy = pd.Series(np.random.default_rng(0).uniform(50, 90, len(starts)), starts, name="use (Wh)")
    energy.iloc[100:120] = np.nan
    table = energy.shift(freq="15min") if stamps == "end" else energy
    table.attrs["stamps"] = stamps
    result = npil_jax.recover(table, method="linear", kinds="energy")
    npil_jax.write(result, "out.csv", format="home-assistant", statistic_id="grid:use", statistic_unit="kWh")
    unit, rows = parse_import("out.csv")["grid:use"]
    expected = energy.interpolate().tz_convert("UTC").resample("1h").sum().iloc[1:-1] / 1000
    assert unit == "kWh" and list(rows.index) == list(expected.index)
    np.testing.assert_allclose(rows["delta"], expected)


def test_sums_on_a_finer_grid_than_the_exports_are_refused():
    stored = database(true_use()).resample("30min").asfreq()
    stored.attrs["units"] = dict.fromkeys(stored, "kWh")
    result = npil_jax.recover(stored, method="linear", kinds="register")
    with pytest.raises(npil_jax.InputError, match="leave out --cadence"):
        npil_jax.write(result, "out.csv", format="home-assistant", statistic_id=METER)


def test_the_hour_that_is_still_running_is_left_out():
    hours = pd.date_range(end=pd.Timestamp.now("UTC").floor("h"), periods=48, freq="h")
    result = npil_jax.recover(pd.Series(true_use().to_numpy()[:48], hours, name=METER), kinds="energy")
    npil_jax.write(result, "out.csv", format="home-assistant", statistic_unit="kWh")
    assert len(parse_import("out.csv")[METER][1]) in (46, 47)


def test_what_the_import_would_not_take_is_refused_before_fitting(refused):
    download(database(true_use()), "history")
    assert "--statistic-unit kWh" in refused(f"in.csv {TO_IMPORT}")
    assert "taken for a level" in refused(f"in.csv {TO_IMPORT} --statistic-unit kWh --kinds level")
    assert "whole hours" in refused(f"in.csv {TO_IMPORT} --statistic-unit kWh --cadence 1D")
    download(database(true_use()), "sum state")
    assert "--tz UTC" in refused(f"in.csv {TO_IMPORT}")
    assert "whole hours" in refused(f"in.csv {TO_IMPORT} --tz Asia/Kolkata")
    assert "cannot be turned into W" in refused(f"in.csv {TO_IMPORT} --tz UTC --statistic-unit W")
    pd.DataFrame({"a_kwh": true_use(), "b_kwh": true_use(1)}).to_csv("in.csv")
    for flags, cause in {
        "": "--statistic-id a_kwh=sensor.meter",
        "--statistic-id sensor.a": "say which",
        "--statistic-id a_kwh=Meter": "no statistic's name",
        "--statistic-id c=sensor.a": "the channels are",
        "--statistic-id a_kwh=sensor.a --statistic-id b_kwh=sensor.a": "cannot both",
    }.items():
        assert cause in refused(f"in.csv {TO_IMPORT} {flags}")


@pytest.mark.parametrize(
    "text",
    [
        "statistic_id,start,unit,delta,sum\nsensor.meter,20.03.2025 05:00,kWh,1,2",
        "statistic_id,start,unit,delta\nsensor.meter,20.03.2025 05:30,kWh,1",
        "statistic_id,start,unit,delta\nsensor.meter,20.03.2025 05:00,kWh,",
        "statistic_id,start,unit,delta\nsensor.meter,20.03.2025 05:00,kWh,1\n"
        "sensor.meter,20.03.2025 07:00,kWh,1",
    ],
)
def test_the_model_refuses_what_the_integration_does(text):
    Path("out.csv").write_text(text)
    with pytest.raises(AssertionError):
        after_import(database(true_use()))


@pytest.mark.parametrize("kind", ["delta", "dashboard"])
@pytest.mark.parametrize("outage", ["absent", "stuck", None])
@pytest.mark.parametrize("dropping", ["--valid 0.01:5", "--missing 0 {spike}"])
def test_a_spike_that_is_dropped_as_false_is_still_in_every_later_sum(npil, kind, outage, dropping):
    use, lost = true_use(), range(100, 130) if outage else ()
    use.iloc[130] += 0 if outage else 20
    stored = database(use, **({outage: lost} if outage else {}))
    spike = stored["sum"].diff().round(3).max()
    said = npil(f"in.csv {TO_IMPORT} {download(stored, kind)} {dropping.format(spike=spike)}")
    after = after_import(stored)
    assert_unchanged(after, stored, but=lost)
    assert (after["sum"].diff().max() < 1.2) == bool(outage) == ("far from the usual" not in said)


def test_days_are_no_hours_and_splitting_them_is_warned_of(npil, refused):
    days = true_use().resample("1D").sum()
    labels = {"entity_id": METER, "type": "grid_consumption", "unit": "kWh"}
    pd.DataFrame([labels | dict(zip(iso(days.index), days, strict=True))]).to_csv("in.csv", index=False)
    assert "export_statistics gives every hour" in refused(f"in.csv {TO_IMPORT}")
    assert "replaces its true hours" in npil(f"in.csv {TO_IMPORT} --cadence 1h")
