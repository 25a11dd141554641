"""`recover_fleet`."""

import dask
import dask.dataframe as dd
import pandas as pd
import pytest

import npil_jax
from npil_jax.fleet import api


def test_the_result_is_lazy_and_equals_the_commands(npil, long, monkeypatch):
    npil("long.parquet --by meter -o out --intervals --tz Europe/London")
    fitted, recover_batch = [], api.recover_batch
    monkeypatch.setattr(api, "recover_batch", lambda *given: fitted.append(1) or recover_batch(*given))
    frame = dd.from_pandas(long.sample(frac=1, random_state=0).set_index("time"), npartitions=3, sort=False)
    options = {"method": "linear", "intervals": True, "tz": "Europe/London"}
    lazy = npil_jax.recover_fleet(frame, "meter", summary=True, **options)
    assert all(isinstance(each, dd.DataFrame) for each in lazy) and not fitted
    readings, meters = dask.compute(*lazy)
    assert len(fitted) == 2 and readings.dtypes.equals(lazy[0].dtypes)
    written = dd.read_parquet("out").compute().astype({"meter": readings["meter"].dtype})
    pd.testing.assert_frame_equal(readings, written, check_exact=True)
    assert meters["kwh_added_upper"].tolist() == pytest.approx(
        pd.read_csv("out/_meters.csv")["kwh_added_upper"]
    )


def test_a_meter_that_fails_is_left_out_with_a_warning(meter):
    frame = dd.from_pandas(pd.concat([meter(1), meter(2, rows=1, lost=[])], ignore_index=True), npartitions=2)
    lazy = npil_jax.recover_fleet(frame, "meter", method="linear")
    with pytest.warns(UserWarning, match="'2' is left out"):
        assert lazy.compute()["meter"].tolist() == [1] * 96


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"by": "id"}, "no column 'id'"),
        ({"colour": 1}, "no option 'colour'"),
        ({"coverage": 90}, "between 0 and 1"),
        ({"holidays": "Atlantis"}, "Atlantis"),
        ({"frame": pd.DataFrame()}, "takes a Dask DataFrame"),
    ],
)
def test_a_wrong_argument_is_refused_at_once(meter, options, cause):
    with pytest.raises(npil_jax.InputError, match=cause):
        npil_jax.recover_fleet(
            **{"frame": dd.from_pandas(meter("a"), npartitions=1), "by": "meter"} | options
        )


def test_a_meter_hears_of_a_fill_that_its_register_does_not_bind():
    times = pd.date_range("2024-01-08", periods=24 * 9, freq="h")
    use = pd.Series(0.5 + times.hour % 5 / 10)
    total = (7000 + use.cumsum() - use).where(use.index.isin([0, 48, 96, 192]))
    table = pd.DataFrame(
        {"time": times, "use kWh": use.mask(use.index.isin(range(120, 168))), "total kWh": total}
    )
    registers = {"bound": total, "unread": total.drop(192), "too low": total - 60 * (total.index == 192)}
    long = pd.concat([table.assign(meter=name, **{"total kWh": each}) for name, each in registers.items()])
    layout = {"channels": {"use kWh": {"register": "total kWh"}}}
    _, meters = npil_jax.recover_fleet(
        dd.from_pandas(long.reset_index(drop=True)), "meter", summary=True, method="linear", layout=layout
    )
    said = meters.compute().set_index("meter")["warnings"].fillna("")
    assert list(said.index[said.str.contains("does not lie between two readings")]) == ["unread"]
    assert list(said.index[said.str.contains("do not agree with the readings")]) == ["too low"]


def test_a_channel_that_only_a_tie_makes_a_register_is_reported_as_one():
    times = pd.date_range("2024-01-08", periods=24 * 9, freq="h")
    use = pd.Series(0.5 + times.hour % 5 / 10)
    # Two rises are too few to show a register.
    total = (use.cumsum() // 60).mask(use.index == 5)
    table = pd.DataFrame({"time": times, "meter": "a", "use kWh": use, "total kWh": total})
    _, meters = npil_jax.recover_fleet(
        dd.from_pandas(table), "meter", summary=True, method="linear", ties={"use kWh": "total kWh"}
    )
    row = meters.compute().iloc[0]
    assert row["total kWh_kind"] == "register" and "the two do not agree" in row["warnings"]
