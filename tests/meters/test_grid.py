import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from npil_jax.errors import InputError
from npil_jax.meters.grid import regularize

START = pd.Timestamp("2024-01-01")


def table(seconds, values=1.0):
    return pd.DataFrame({"a": values}, START + pd.to_timedelta(np.round(seconds, 3), "s"))


@given(step=st.sampled_from([1, 6, 60, 900, 3600]), kept=st.floats(0.05, 1), seed=st.integers(0, 999))
def test_absent_rows_become_gaps_and_readings_keep_their_bits(step, kept, seed):
    rng = np.random.default_rng(seed)
    whole = table(step * np.arange(2000) + 7, rng.normal(size=2000).astype(np.float32))
    present = rng.random(2000) < kept
    present[[0, -1]] = True
    shuffled = whole[present].sample(frac=1, random_state=seed)
    before = shuffled.copy()
    frame, facts = regularize(shuffled)
    pd.testing.assert_frame_equal(frame, whole.where(present[:, None]), check_freq=False, check_exact=True)
    pd.testing.assert_frame_equal(shuffled, before)
    assert (facts.cadence.total_seconds(), facts.moved, facts.warnings) == (step, 0, [])


@pytest.mark.parametrize(("step", "jitter"), [(1, 0.09), (6, 0.6), (60, 2)])
def test_jitter_about_a_beat_makes_neither_holes_nor_collisions(step, jitter):
    seconds = step * np.arange(3000) + np.random.default_rng(0).uniform(-jitter, jitter, 3000)
    frame, facts = regularize(table(seconds, np.arange(3000.0)))
    assert facts.cadence.total_seconds() == step
    assert frame["a"].tolist() == list(range(3000))


def test_a_logger_that_runs_slow():
    seconds = np.random.default_rng(0).choice([6, 7, 12], 3000, p=[0.87, 0.12, 0.01]).cumsum()
    frame, facts = regularize(table(seconds))
    assert (facts.cadence.total_seconds(), frame["a"].count()) == (6, 3000)


@given(seed=st.integers(0, 999), cadence=st.sampled_from(["1min", "15min"]))
def test_irregular_readings_are_binned_as_pandas_resamples_them(seed, cadence):
    rng = np.random.default_rng(seed)
    readings = table(np.unique(rng.integers(0, 20_000, 900))[:700], rng.random(700))
    bins = readings["a"].resample(cadence)
    for kind, expected in (("level", bins.mean()), ("energy", bins.sum(min_count=1))):
        frame, _ = regularize(readings, cadence=cadence, kinds={"a": kind})
        assert list(frame.index) == list(expected.index)
        np.testing.assert_allclose(frame["a"], expected)


def test_a_register_keeps_its_nearest_reading():
    readings = table([0, 20, 55, 70, 178], [10.0, 11, 12, 13, 14])
    frame, _ = regularize(readings, cadence="1min", kinds={"a": "register"})
    np.testing.assert_array_equal(frame["a"], [10, 12, np.nan, 14])


@pytest.mark.parametrize(("slow_rows", "fast_rows"), [(100, 30), (1000, 30), (100, 3000)])
def test_energy_whose_cadence_changes_is_summed_to_the_longer_one(slow_rows, fast_rows):
    seconds = np.concatenate([600 * np.arange(slow_rows), 600 * slow_rows + 60 * np.arange(fast_rows)])
    frame, facts = regularize(table(seconds, [10.0] * slow_rows + [1.0] * fast_rows), kinds={"a": "energy"})
    (warning,) = facts.warnings
    assert facts.cadence == pd.Timedelta("10min") and "summed to 10 min" in warning
    assert frame["a"].tolist() == [10] * (slow_rows + fast_rows // 10)


def test_a_step_that_cuts_energy_and_a_part_filled_bin_are_reported():
    readings = table(np.delete(900 * np.arange(48), 5))
    assert "only every 15 min" in regularize(readings, cadence="1min", kinds={"a": "energy"})[1].warnings[0]
    frame, facts = regularize(readings, cadence="1h", kinds={"a": "energy"})
    assert frame["a"].tolist() == [4, 3] + [4] * 10
    assert facts.partial == 1 and "2024-01-01 01:00" in facts.warnings[0]


@pytest.mark.parametrize(("cadence", "is_uneven"), [("13min", True), ("20min", True), ("45min", False)])
def test_bins_that_hold_unequal_numbers_of_intervals_are_reported(cadence, is_uneven):
    _, facts = regularize(table(900 * np.arange(96)), cadence=cadence, kinds={"a": "energy"})
    assert any("whole multiple" in line for line in facts.warnings) == is_uneven


@pytest.mark.parametrize("ends", [False, True])
@pytest.mark.parametrize("step", ["15min", "1h"])
@pytest.mark.parametrize(("first", "last", "hours"), [("03-30", "04-02", 23), ("10-26", "10-29", 25)])
def test_the_day_of_a_clock_change_is_partial_only_if_it_lacks_a_reading(first, last, hours, step, ends):
    index = pd.date_range(
        f"2024-{first}", f"2024-{last}", freq=step, tz="Europe/Berlin", inclusive="right" if ends else "left"
    )
    readings = pd.DataFrame({"a": pd.Timedelta(step) / pd.Timedelta("1h")}, index)
    options = {"cadence": pd.offsets.Day(), "kinds": {"a": "energy"}, "ends": ends}
    frame, facts = regularize(readings, **options)
    assert (frame["a"].tolist(), facts.warnings) == ([24, hours, 24], [])
    assert regularize(readings.drop(index[len(index) // 2]), **options)[1].partial == 1


@pytest.mark.parametrize("kind", ["level", "energy", "register"])
def test_duplicates_count_once_and_conflicts_are_averaged(kind):
    readings = table([0, 0, 0, 60, 60, 120, 120], [0.1, 0.1, 0.1, 2, 4, np.nan, 5])
    frame, facts = regularize(readings, kinds={"a": kind})
    assert frame["a"].tolist() == [0.1, 3, 5]
    assert (facts.duplicates, facts.conflicts) == (4, 1)


def test_hourly_bins_start_on_the_local_hour():
    readings = table(60 * np.arange(120)).tz_localize("Asia/Kolkata")
    assert regularize(readings, cadence="1h")[0].index.strftime("%H:%M").tolist() == ["00:00", "01:00"]


@pytest.mark.parametrize(
    ("frame", "cause"),
    [
        (pd.DataFrame({"a": [1.0, 2.0]}), "DatetimeIndex"),
        (table([0, 1], ["on", "off"]), "does not hold numbers"),
        (table([0, 1]).iloc[:0], "no rows"),
    ],
)
def test_unusable_tables(frame, cause):
    with pytest.raises(InputError, match=cause):
        regularize(frame)


def test_many_conflicts_in_a_plain_table_are_refused_until_settled():
    index = pd.date_range("2024-01-01", periods=50, freq="h").repeat(2)
    frame = pd.DataFrame({"a": np.tile([1.0, 3.0], 50), "b": np.tile([np.nan, 5.0], 50)}, index)
    with pytest.raises(InputError, match="duplicates="):
        regularize(frame)
    for rule, expected in {"mean": 2, "sum": 4, "first": 1, "last": 3}.items():
        assert regularize(frame, duplicates=rule)[0].to_numpy().tolist() == [[expected, 5]] * 50
    assert len(regularize(frame[["b"]].fillna(5))[0]) == 50
