"""`Recovery.sample`. Linear fills keep these quick, and pass through the same rules as any other."""

import pickle

import numpy as np
import pandas as pd
import pytest

import npil_jax
from npil_jax.recovery.drawing import draws, patches

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def recover(frame, **options):
    return npil_jax.recover(frame, **{"method": "linear"} | options)


def test_draws_are_a_lazy_sequence_that_depends_on_the_seed_alone(make_home, punch, monkeypatch):
    frame = punch(make_home()).astype({"power": np.float32})
    with monkeypatch.context() as patch:
        patch.setattr(draws, "Patches", None)
        result = recover(frame)
        many = result.sample(10**9, seed=4)
    few = list(result.sample(3, seed=4))
    assert len(many) == 10**9 and len(many[5:8]) == 3 and not many[-1].isna().any().any()
    pd.testing.assert_frame_equal(many[2], few[2], check_exact=True)
    pd.testing.assert_frame_equal(pickle.loads(pickle.dumps(result)).sample(3, 4)[-1], few[2])
    pd.testing.assert_frame_equal(few[0].where(frame.notna()), frame, check_exact=True)
    assert not few[0].equals(few[1]) and not few[0].equals(result.sample(1, seed=5)[0])
    with pytest.raises(IndexError):
        result.sample(3)[3]


@pytest.mark.parametrize("arguments", [(-1,), (1.5,), ("3",), (1, -1), (1, None)])
def test_bad_counts_and_seeds_are_refused(make_home, arguments):
    with pytest.raises(npil_jax.InputError, match="whole number"):
        recover(make_home(days=2)).sample(*arguments)


def test_draws_share_nothing_with_the_input_or_each_other(make_home, punch):
    series = punch(make_home())["power"].copy()
    result, expected = recover(series), recover(series.copy()).sample(1)[0]
    series.iloc[:] = -1.0
    first = result.sample(1)[0]
    first.iloc[:] = -2.0
    pd.testing.assert_series_equal(result.sample(1)[0], expected)


def test_gaps_that_are_to_stay_empty_do(make_home, punch):
    frame = punch(make_home()).assign(nothing=np.nan, constant=lambda table: table["power"] * 0 + 5)
    frame.iloc[:3] = frame.iloc[300:340] = np.nan
    result = recover(frame, max_gap="8h", ends="leave")
    (drawn,) = result.sample(1)
    assert drawn.isna().equals(result.frame.isna()) and drawn.iloc[[0, 320]].isna().all().all()
    assert set(drawn["constant"].dropna()) == {5}


def test_a_register_meets_its_readings_and_its_energy_follows(make_home):
    energy = make_home()["power"] / 2000
    frame = pd.DataFrame({"energy": energy, "register": 500 + energy.cumsum()})
    frame.iloc[200:260] = frame.iloc[-30:, 1] = frame.iloc[400:420, 1] = np.nan
    result = recover(frame, kinds={"energy": "energy", "register": "register"})
    for drawn in result.sample(3):
        assert drawn["register"].is_monotonic_increasing and not drawn.equals(result.frame)
        np.testing.assert_allclose(drawn["register"].diff()[1:-30], drawn["energy"][1:-30], atol=2e-3)


def test_the_auto_method_gives_draws_with_the_events_that_its_estimate_lacks(make_home):
    truth = make_home(days=21)["power"]
    hidden = np.arange(len(truth)) // 48 % 5 == 2
    result = npil_jax.recover(truth.mask(hidden))
    heater = (truth - truth.groupby(truth.index.time).transform("mean")).to_numpy()

    def roughness(table):
        return np.diff(table.to_numpy() - truth.to_numpy() + heater)[hidden[1:]].std()

    drawn = np.mean([roughness(each) for each in result.sample(10)])
    assert roughness(result.frame) < 0.6 * roughness(truth)
    assert 0.8 < drawn / roughness(truth) < 1.3


def test_a_record_in_many_patches_borrows_for_an_outage_longer_than_they_are(make_home, punch, monkeypatch):
    monkeypatch.setattr(patches, "MAX_CELLS", 2 * 48 * 10)
    monkeypatch.setattr(draws, "BATCH_CELLS", 4000)
    truth = make_home(days=40, start="2024-03-10 05:00", tz="Europe/Berlin").iloc[:-47]
    frame = punch(truth)
    frame.iloc[600:1400] = np.nan
    sampled = recover(frame).sample(3)
    drawn = list(sampled)[2]
    pd.testing.assert_frame_equal(drawn, sampled[2], check_exact=True)
    assert drawn.notna().all().all() and drawn.where(frame.notna()).equals(frame)
    by_hour = [each["power"].iloc[600:1400].groupby(lambda time: time.hour).mean() for each in (drawn, truth)]
    assert abs(by_hour[0] - by_hour[1]).max() < 400


@pytest.mark.parametrize(("rows", "step"), [(3, "1h"), (5, "1min"), (30, "1D"), (30, "7D"), (300, "1s")])
@pytest.mark.parametrize("kind", ["level", "register"])
def test_short_records_are_drawn_and_totalled(rows, step, kind):
    series = pd.Series(np.arange(rows) ** 1.5, pd.date_range("2024-01-01", periods=rows, freq=step))
    series.iloc[rows // 2 : rows // 2 + rows // 3] = np.nan
    result = recover(series, kinds=kind)
    assert (result.sample(1)[0] >= 0).all() and np.isfinite(result.totals().upper).all()
    assert "nan" not in result.summary()


def test_a_registers_interval_holds_what_it_promises(make_home):
    inside = []
    for seed in range(6):
        truth = 100 + make_home(days=28, seed=seed)["power"].cumsum()
        hidden = (np.arange(len(truth)) + 7 * seed) % 101 > 85
        result = recover(truth.mask(hidden), kinds="register", coverage=0.8)
        inside += list(truth.between(result.lower, result.upper)[hidden])
    assert 0.74 < np.mean(inside) < 0.9
