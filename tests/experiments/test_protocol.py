import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from npil_jax import InputError
from npil_jax.experiments import Dataset, default_config, load_dataset, split_tensor
from npil_jax.experiments.fillers import FILLERS, Filler, score_filler

RNG = np.random.default_rng(0)
TENSOR = np.where(RNG.random((50, 2, 10)) < 0.1, np.nan, RNG.normal([[100], [-5]], 3, (50, 2, 10)))


def cells(entries):
    return tuple(np.asarray(index) for index in (entries.i, entries.j, entries.k))


@given(
    st.integers(0, 2**31), st.sampled_from([0.1, 0.15, 0.8]), st.sampled_from(["minmax", "standard", "none"])
)
def test_the_split_is_8_1_1_and_only_training_readings_set_the_scale(seed, density, scaling):
    split = split_tensor(TENSOR, density=density, seed=seed, scaling=scaling)
    assert [len(part.values) for part in split[:3]] == [round(density * n) for n in (800, 100, 100)]
    assert len({cell for part in split[:3] for cell in zip(*cells(part), strict=True)}) == round(
        density * 1000
    )
    for part in split[:3]:
        restored = part.values * split.scaling.span[part.j] + split.scaling.offset[part.j]
        np.testing.assert_allclose(restored, TENSOR[cells(part)], atol=1e-4)
    spoiled = TENSOR * 1e3
    spoiled[cells(split.train)] = TENSOR[cells(split.train)]
    other = split_tensor(spoiled, density=density, seed=seed, scaling=scaling)
    np.testing.assert_array_equal(other.train.values, split.train.values)


def test_minmax_spans_0_to_1_and_a_constant_channel_is_0():
    train = split_tensor(TENSOR * [[1], [0]], density=0.5).train
    first, second = (np.asarray(train.values)[train.j == channel] for channel in (0, 1))
    assert (first.min(), first.max(), second.any()) == (0, 1, False)


@pytest.mark.parametrize(
    ("tensor", "density", "cause"),
    [
        (TENSOR, 0.95, "at most 0.9"),
        (TENSOR, 0.005, "needs 10"),
        (TENSOR * [[1], [np.nan]], 0.2, "Channel 1"),
    ],
)
def test_a_split_that_cannot_be_made_is_refused(tensor, density, cause):
    with pytest.raises(InputError, match=cause):
        split_tensor(tensor, density=density)


def test_a_masked_array_splits_like_one_with_nan():
    masked = np.ma.masked_equal(np.nan_to_num(TENSOR, nan=-999), -999)
    np.testing.assert_array_equal(split_tensor(masked).train.values, split_tensor(TENSOR).train.values)


def test_fillers_get_the_training_readings_alone_and_are_scored_in_scaled_units(readings):
    dataset, seen = Dataset.from_frame(readings), []
    split = split_tensor(dataset.tensor, density=0.4)
    offset = score_filler(Filler("spy", lambda table: seen.append(table) or readings + 1), split, dataset)
    assert offset["test_mae"] == pytest.approx(np.mean(1 / split.scaling.span[split.test.j]), rel=1e-3)
    assert seen[0].count().sum() == len(split.train.values)
    assert (seen[0] - readings).abs().max().max() < 1e-3

    (i, j, k), errors = cells(split.train), []
    for slot, channel, day, value in zip(*cells(split.test), np.asarray(split.test.values), strict=True):
        known = sorted(
            zip((48 * k + i)[j == channel], np.asarray(split.train.values)[j == channel], strict=True)
        )
        errors.append(value - np.interp(48 * day + slot, *np.transpose(known)))
    linear = score_filler(FILLERS["linear"], split, dataset)
    assert linear["test_rmse"] == pytest.approx(np.sqrt(np.mean(np.square(errors))), rel=1e-4)
    with pytest.raises(InputError, match="no gaps"):
        score_filler(Filler("idle", lambda table: table), split, dataset)


@pytest.mark.parametrize(
    "rearrange",
    [
        lambda table: table.iloc[:, ::-1],
        lambda table: table.sample(frac=1, random_state=0),
        lambda table: table.assign(extra="text").iloc[::-1, ::-1],
        lambda table: table.to_numpy(),
        lambda table: pd.DataFrame(table.to_numpy()),
        lambda table: table.reset_index(drop=True).iloc[:, ::-1].astype("Float64"),
    ],
)
def test_a_fillers_result_is_matched_by_its_labels(readings, rearrange):
    dataset, line = Dataset.from_frame(readings), FILLERS["linear"]
    split = split_tensor(dataset.tensor, density=0.4)
    rearranged = score_filler(Filler("mine", lambda table: rearrange(line.fill(table))), split, dataset)
    assert rearranged["test_rmse"] == score_filler(line, split, dataset)["test_rmse"]


@pytest.mark.parametrize(
    ("spoil", "cause"),
    [
        (lambda table: table.rename(columns=str.upper), "no column power"),
        (lambda table: table.shift(freq="30min"), "no row 2024-02-01 00:00"),
        (lambda table: table.tz_localize("UTC"), "no row"),
        (lambda table: table.reset_index(drop=True).iloc[::-1], "no row"),
        (lambda table: pd.concat([table, table], axis=1), "power more than once"),
        (lambda table: table.to_numpy().T, "same shape"),
        (lambda table: table.assign(power="high"), "numbers"),
        (lambda table: np.ma.masked_all(table.shape), "no gaps"),
        (lambda table: None, "returned NoneType"),
    ],
)
def test_a_fillers_result_that_cannot_be_matched_is_refused(readings, spoil, cause):
    dataset = Dataset.from_frame(readings)
    with pytest.raises(InputError, match=cause):
        score_filler(
            Filler("mine", lambda table: spoil(table.fillna(0))), split_tensor(dataset.tensor), dataset
        )


def test_days_follow_the_local_clock():
    index = pd.date_range("2024-03-30", "2024-04-02", freq="h", tz="Europe/Paris", inclusive="left")
    dataset = Dataset.from_frame(pd.DataFrame({"hour": index.hour}, index))
    expected = np.tile(np.arange(24.0)[:, None], 3)
    expected[2, 1] = np.nan
    np.testing.assert_array_equal(dataset.tensor[:, 0], expected)


@pytest.mark.parametrize(("name", "address"), [("iawe", "iawe.github.io"), ("ukdale", "jack-kelly.com")])
def test_the_sample_stands_in_only_when_no_path_is_given(name, address, tmp_path):
    config = default_config()
    data = config.data
    data.dataset = name
    dataset = load_dataset(config)
    assert (dataset.name, dataset.stand_in, dataset.tensor.shape) == ("uci_household", True, (1440, 3, 28))
    assert address in dataset.notice
    for path in (tmp_path, tmp_path / "absent"):
        data.path = str(path)
        with pytest.raises(InputError, match="download"):
            load_dataset(config)


def test_native_downloads_become_the_papers_tensor(tmp_path):
    seconds, config = np.arange(600), default_config()
    data = config.data
    data.path, data.days = str(tmp_path), 1

    (tmp_path / "electricity").mkdir()
    midnight = int(pd.Timestamp("2013-06-10", tz="Asia/Kolkata").timestamp())
    for meter in (1, 2):
        columns = {"timestamp": midnight + seconds, "VA": 30 * meter, "W": 10 * meter + seconds, "VLN": 230}
        pd.DataFrame(columns).to_csv(tmp_path / "electricity" / f"{meter}.csv", index=False)
    iawe = load_dataset(config)
    assert (iawe.name, iawe.stand_in, iawe.tensor.shape) == ("iawe", False, (86400, 3, 1))
    np.testing.assert_array_equal(iawe.tensor[5, :, 0], [40, 90, 230])

    (tmp_path / "house_2").mkdir()
    noon = int(pd.Timestamp("2013-06-10 12:00", tz="Europe/London").timestamp())
    (tmp_path / "house_2" / "mains.dat").write_text(
        "".join(f"{noon + s}.2 {s}.5 700.0 241.0\n" for s in seconds)
    )
    data.dataset, data.house = "ukdale", 2
    np.testing.assert_array_equal(load_dataset(config).tensor[43205, :, 0], [5.5, 700, 241])
