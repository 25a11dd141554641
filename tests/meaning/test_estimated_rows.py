import copy
import json

import numpy as np
import pandas as pd
import pytest

from npil_jax import InputError, read, recover
from npil_jax.cli import main, one_record
from npil_jax.meters.flags import pack_estimated, unpack_estimated


@pytest.mark.parametrize("tz", [None, "UTC", "Europe/Berlin", "+05:30"])
def test_flags_stay_with_their_times(home, tz):
    index = home(tz=tz).index
    rows = np.random.default_rng(0).random(len(index)) < 0.3
    text = json.loads(json.dumps(copy.deepcopy(pack_estimated(index, rows))))
    for chosen in (slice(None), slice(100, 400), slice(None, None, -7)):
        assert np.array_equal(unpack_estimated(text, index[chosen].as_unit("s")), rows[chosen])
    moved = index.tz_convert("Asia/Tokyo") if tz else index.tz_localize("Asia/Tokyo")
    assert np.array_equal(unpack_estimated(text, moved), rows)
    assert np.array_equal(unpack_estimated(text, index.tz_localize(None)), rows)


def as_column(table, rows):
    return table.assign(load_estimated=rows)


def as_nullable_column(table, rows):
    return table.assign(load_estimated=pd.Series(rows, table.index, "boolean").where(rows))


def as_shuffled_objects(table, rows):
    return table.assign(load_estimated=rows.astype(object)).sample(frac=1, random_state=0)


def as_attrs(table, rows):
    table.attrs["estimated"] = {"load": pack_estimated(table.index, rows)}
    return table


@pytest.mark.parametrize("flag", [as_column, as_nullable_column, as_shuffled_objects, as_attrs])
def test_estimated_rows_are_kept_and_flagged_but_not_learned_from(home, flag):
    table = home().to_frame()
    rows = np.isin(np.arange(len(table)), range(100, 140))
    table.iloc[140:150] = np.nan
    unseen = recover(table.mask(rows[:, None]), method="linear")
    table[rows] = 9.0
    result = recover(flag(table, rows), method="linear")
    assert result.frame["load"].tolist() == unseen.frame["load"].mask(rows, 9.0).tolist()
    assert result.estimated.equals(unseen.estimated) and result.errors.equals(unseen.errors)
    assert (result.upper[rows] == 9).all().all() and (result.lower[rows] < 1).all().all()
    assert result.gaps["length"].tolist() == [pd.Timedelta("10h")] and result.suspect.empty
    assert "Estimated 10 of" in result.summary() and "Kept 40 reading(s)" in result.summary()


def test_numbers_under_such_a_name_are_a_channel(home):
    table = home().to_frame().assign(load_estimated=home(seed=1), other_estimated=True)
    assert list(recover(table, method="linear").frame) == list(table)


def test_a_channel_of_nothing_but_estimates_is_still_filled(home):
    table = home().to_frame().assign(load_estimated=True)
    table.iloc[50:60, 0] = np.nan
    result = recover(table, method="linear")
    assert result.estimated.all().all() and result.frame.notna().all().all()


@pytest.mark.parametrize("gap", [slice(140, 150), slice(90, 100), slice(0, 100), slice(140, None)])
@pytest.mark.filterwarnings("ignore:.*--ends")
def test_a_register_never_falls_beside_its_estimated_readings(home, gap):
    table = (500 + home().cumsum()).to_frame()
    table.iloc[100:140] = np.linspace(table.iloc[99], table.iloc[140], 40)[[0] * 20 + [-1] * 20]
    table.iloc[gap] = np.nan
    flagged = as_column(table, np.isin(np.arange(len(table)), range(100, 140)))
    result = recover(flagged, method="linear", kinds="register")
    assert result.frame["load"].is_monotonic_increasing and result.frame[table.notna()].equals(table)
    assert ((result.lower <= result.frame) & (result.frame <= result.upper)).all().all()


@pytest.mark.parametrize("name", ["out.csv", "out.parquet"])
def test_an_output_that_is_read_back_keeps_its_flags(home, tmp_path, monkeypatch, name):
    table = home(tz="UTC").to_frame("power")
    table.iloc[50:60] = np.nan
    first, path = recover(table, method="linear"), tmp_path / name
    table.to_csv(tmp_path / "in.csv", index_label="timestamp")
    monkeypatch.setattr(one_record, "use_compilation_cache", lambda: None)
    assert (
        main(["recover", str(tmp_path / "in.csv"), "-o", str(path), "--method", "linear", "--intervals"]) == 0
    )
    plain = (
        pd.read_csv(path, index_col=0, parse_dates=True)
        if "csv" in name
        else pd.read_parquet(path).set_index("timestamp")
    )
    for again in (read(path), plain):
        second = recover(again.iloc[10:], method="linear")
        assert np.array_equal(second.estimated, first.estimated.iloc[10:])
        np.testing.assert_allclose(second.frame, first.frame.iloc[10:], rtol=1e-6)


def test_marks_of_missing_readings_by_channel(home):
    table = pd.DataFrame({"a": home(), "b": home(seed=1)}, dtype="float32")
    table.iloc[5], table.iloc[9] = 0, np.float32(-0.1)

    def estimated(missing):
        return recover(table, method="linear", missing=missing).estimated.sum().tolist()

    assert estimated({"a": 0}) == [1, 0]
    assert estimated({"*": -0.1, "B": [0]}) == [1, 2]
    assert estimated([0, -0.1]) == [2, 2]
    assert table.notna().all().all()
    for missing in ({"c": 0}, "ERR"):
        with pytest.raises(InputError, match="missing"):
            estimated(missing)
