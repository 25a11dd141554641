import json

import numpy as np
import pandas as pd
import pytest

from npil_jax import InputError
from npil_jax.baselines import Bnlft
from npil_jax.experiments import Filler, Method, default_config, launch
from npil_jax.experiments.benchmark import protocol, published
from npil_jax.experiments.benchmark.patterns import PATTERNS
from npil_jax.meters.runs import runs as find_runs


@pytest.fixture(scope="module")
def transformer():
    """Synthetic readings with the hours, channels and means of ETTh1."""
    index = pd.date_range("2016-07-01", "2018-06-26 19:00", freq="h", name="date")
    wave = np.sin(np.arange(len(index)) * 2 * np.pi / 24)[:, None] * np.arange(1, 8)
    values = wave + np.random.default_rng(0).normal(0, 0.3, wave.shape)
    return pd.DataFrame(values - values.mean(0) + published._MEANS, index, list("abcdefg"))


def run(tmp_path, table=None, **settings):
    config = default_config()
    config.task = "benchmark"
    config.benchmark.update({"methods": ("linear",), "seeds": 1} | settings)
    if table is not None:
        config.data.path = str(tmp_path / "table.parquet")
        table.to_parquet(config.data.path)
    launch(config, tmp_path)
    return pd.DataFrame(json.loads((tmp_path / "benchmark.json").read_text())["runs"])


@pytest.mark.parametrize(
    ("name", "share"), {"10%": 0.1, "50%": 0.5, "90%": 0.9, "runs": 0.5, "blocks": 0.5}.items()
)
@pytest.mark.parametrize("channels", [1, 7])
def test_a_pattern_loses_its_share(name, share, channels):
    assert PATTERNS[name](np.random.default_rng(0), 300, channels).mean() == pytest.approx(share, abs=0.01)


def test_runs_and_blocks_have_their_shapes():
    def lengths(series):
        return {int(length) for each in series for length in np.diff(find_runs(each), axis=0)[0]}

    runs, blocks = (PATTERNS[name](np.random.default_rng(0), 30, 7) for name in ("runs", "blocks"))
    assert lengths(runs.transpose(0, 2, 1).reshape(-1, 48)) == {36}
    assert min(lengths(blocks.transpose(0, 2, 1).reshape(-1, 48))) == 6
    assert lengths(blocks.reshape(-1, 7)) == {6, 7}


def test_the_parts_are_calendar_months_in_whole_windows(transformer):
    record = protocol.cut_record(transformer, "test")
    starts = [str(transformer.index[rows.start].date()) for rows in record.parts]
    assert starts == ["2016-07-01", "2017-09-01", "2018-02-01"]
    assert [(rows.stop - rows.start) / 48 for rows in record.parts] == [213, 76, 72]
    assert record.table.loc["2017-08-31"].isna().all(axis=None)
    np.testing.assert_allclose(record.deviation, np.std(transformer[:"2017-08"].to_numpy(), axis=0))


def test_a_method_is_scored_on_the_hidden_test_readings_in_training_deviations(transformer, tmp_path):
    seen = []
    spy = Filler("spy", lambda table: seen.append(table) or (transformer + 1).iloc[:, ::-1])
    line, mine = run(tmp_path, transformer, methods=(spy,), patterns=("90%",)).to_dict("records")
    gappy, training = seen[0]["2018-02":], transformer[:"2017-08"]
    assert mine["mse"] == pytest.approx(
        gappy.isna().sum() @ training.var(ddof=0) ** -1 / gappy.isna().sum().sum()
    )
    windows = gappy.groupby(np.arange(len(gappy)) // 48)
    filled = windows.transform(lambda each: each.interpolate(limit_direction="both")).fillna(training.mean())
    misses = ((filled - transformer.loc[gappy.index]) / training.std(ddof=0))[gappy.isna()]
    assert line["mae"] == pytest.approx(np.nanmean(misses.abs()), rel=1e-5)


def test_scoring_the_validation_months_never_touches_the_test_months(transformer, tmp_path):
    spoiled = transformer.copy()
    spoiled["2018-02":] *= 3
    spy = Filler("spy", lambda table: table.fillna(table.max()))
    first, second = (
        run(tmp_path, each, methods=(spy,), part="validation") for each in (transformer, spoiled)
    )
    assert first["mse"].tolist() == second["mse"].tolist()


def test_published_rows_stand_only_beside_the_test_months_of_etth1(transformer, tmp_path, capsys):
    run(tmp_path, transformer, patterns=("runs",))
    page = capsys.readouterr().out
    assert "0.731 Informer" in page and "0.144" not in page and "one 48-hour window at a time" in page
    for table, part in [(transformer, "validation"), (transformer + 1, "test")]:
        run(tmp_path, table, patterns=("runs",), part=part)
        assert "Informer" not in capsys.readouterr().out


def test_a_tensor_model_is_tuned_without_the_scored_readings(transformer, tmp_path):
    table = transformer.iloc[: 28 * 24, :3]
    model = Method("model", Bnlft(rank=2), {"regularization": (10.0, 1e-4)})
    line, fitted = run(tmp_path, table, methods=(model,), patterns=("runs",)).to_dict("records")
    assert fitted["hyper_parameters"] == {"regularization": 1e-4}
    assert fitted["mse"] < line["mse"] / 2

    scored = protocol.hide(protocol.cut_record(table, "test"), "runs", 0).scored
    again = run(tmp_path, table + 5 * scored, methods=(model,), patterns=("runs",)).iloc[1]
    assert again["iterations"] == fitted["iterations"] and again["mse"] > 10 * fitted["mse"]


def test_the_sample_stands_in_and_says_so(tmp_path, capsys):
    runs = run(tmp_path, seeds=2)
    assert len(runs) == 2 * 5 * 2 and np.isfinite(runs["mse"]).all()
    assert "STAND-IN DATA: this is not ETTh1" in capsys.readouterr().out
    assert "stand-in data, not ETTh1" in (tmp_path / "benchmark.md").read_text(encoding="utf-8")
    assert pd.read_csv(tmp_path / "benchmark.csv")["stand_in"].all()


@pytest.mark.parametrize(
    ("days", "settings", "cause"),
    [
        (3, {}, "no whole window"),
        (28, {"patterns": ("20%",)}, "takes some of"),
        (28, {"part": "training"}, "validation, test"),
        (28, {"methods": ("saits",)}, "A benchmark takes"),
    ],
)
def test_a_benchmark_that_cannot_run_is_refused(transformer, tmp_path, days, settings, cause):
    with pytest.raises(InputError, match=cause):
        run(tmp_path, transformer.iloc[: 24 * days], **settings)
