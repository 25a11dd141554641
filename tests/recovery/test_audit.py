"""The error that `recover` reports must be the error that it makes."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from npil_jax import recover
from npil_jax.meters.runs import runs
from npil_jax.meters.tensor import calendar
from npil_jax.recovery import api
from npil_jax.recovery.self_test import audit, holdout


def real_error(fill, truth, gappy):
    return np.sqrt(((fill - truth)[gappy.isna()] ** 2).mean())


def claimed(result, channel, column="rmse"):
    """Return a figure for the class of gap length that most of the missing readings are in."""
    gaps, rows = (table[table["channel"] == channel] for table in (result.gaps, result.errors))
    labels = pd.cut(
        gaps["length"], pd.to_timedelta([0, 1, 6, 24], "h"), labels=["up to 1 h", "1 h to 6 h", "6 h to 1 d"]
    )
    return rows.set_index("gap_length").loc[
        gaps["length"].groupby(labels, observed=True).sum().idxmax(), column
    ]


def hidden_in(gappy, seed=0):
    clock = holdout.Clock.of(calendar(gappy.index), gappy.index[1] - gappy.index[0])
    return pd.DataFrame(
        holdout.hide(np.random.default_rng(seed), gappy.isna().to_numpy().T, clock).hidden.T, gappy.index
    )


@pytest.fixture
def lost_evenings(make_home):
    """A home that is far harder to foretell in the evening, when its logger fails every other day."""
    home = make_home(days=56, start="2024-03-04", tz="Europe/Paris")["power"]
    evening = (home.index.hour >= 18) & (home.index.hour < 22)
    home += evening * np.random.default_rng(1).normal(1500, 700, len(home))
    return home, home.mask(evening & (home.index.day_of_year % 2 == 0))


def test_lone_gaps(make_home):
    home = make_home(days=120)
    gappy = home.mask(np.tile(np.random.default_rng(5).random((len(home), 1)) < 0.1, 2))
    result = recover(gappy)
    for name in home:
        for column, fill in (("rmse", result.frame), ("linear_rmse", gappy.interpolate())):
            assert claimed(result, name, column) == pytest.approx(
                real_error(fill, home, gappy)[name], rel=0.15
            )
    assert "up to 1 h" in result.errors["gap_length"].tolist()


def test_gaps_at_one_time_of_day_whatever_the_seed(lost_evenings):
    home, gappy = lost_evenings
    for seed in range(4):
        result = recover(gappy, seed=seed)
        truth = real_error(result.frame, home, gappy)
        assert claimed(result, "power") == pytest.approx(truth, rel=0.15)
        assert claimed(result, "power", "rmse_low") < truth < claimed(result, "power", "rmse_high")
        assert ((result.lower <= home) & (home <= result.upper))[gappy.isna()].mean() > 0.82


def test_copies_keep_the_local_time_and_leave_most_of_it(lost_evenings):
    gappy = lost_evenings[1].to_frame()
    hidden = hidden_in(gappy)[0]
    assert set(hidden.index[hidden].hour) == {18, 19, 20, 21}
    assert 3 * 8 <= hidden.sum() <= 8 * 8


def test_one_channel_down_while_its_twin_reports(make_home):
    rng, power = np.random.default_rng(2), make_home(days=56)["power"]
    home = pd.DataFrame({"power": power, "twin": 1.1 * power + rng.normal(0, 20, len(power))})
    # The twins take turns to be down, for three hours at a time.
    down = np.repeat(rng.choice(3, len(home) // 6, p=[0.15, 0.15, 0.7]), 6)
    gappy = home.mask(down[:, None] == np.arange(2))
    assert not (hidden_in(gappy).to_numpy() & gappy.isna().to_numpy()[:, ::-1]).any()
    result = recover(gappy)
    for name, truth in real_error(result.frame, home, gappy).items():
        assert claimed(result, name) == pytest.approx(truth, rel=0.3)


def test_channels_that_fail_together_are_hidden_together(make_home):
    gappy = make_home(days=28)
    gappy.iloc[100:110] = gappy.iloc[700:708] = np.nan
    hidden = hidden_in(gappy)
    assert hidden[0].any()
    assert hidden[0].equals(hidden[1])


def test_few_gaps_give_a_wide_range_and_many_a_narrow_one(make_home):
    home = make_home(days=28)["power"]
    few = recover(home.mask(home.index.day == 10))
    many = recover(home.mask(np.random.default_rng(5).random(len(home)) < 0.2))
    wide, narrow = (claimed(r, "power", "rmse_high") / claimed(r, "power", "rmse_low") for r in (few, many))
    assert 1 < narrow < 0.75 * wide


@given(st.integers(2, 400), st.floats(0.01, 0.95), st.integers(1, 30), st.integers(0, 100))
def test_only_readings_are_hidden_and_most_are_kept(rows, share, length, seed):
    lost = np.repeat(np.random.default_rng(seed).random((rows // length + 1, 3)) < share, length, axis=0)[
        :rows
    ]
    gappy = pd.DataFrame(np.where(lost, np.nan, 1), pd.date_range("2024", periods=rows, freq="h"))
    hidden = hidden_in(gappy, seed).to_numpy()
    assert not (hidden & lost).any()
    assert (hidden.sum(axis=0) <= 0.5 * (~lost).sum(axis=0)).all()


def test_the_readings_that_score_a_method_are_hidden_from_its_fit(make_home, punch, monkeypatch):
    home, shown = make_home(days=56), []
    gappy = punch(home)

    def spy(task):
        shown.append(task.values)
        return lambda values, wanted: np.full((3, *wanted.shape), 500.0)

    monkeypatch.setitem(api.METHODS, "auto", spy)
    errors = recover(gappy).errors.query("channel == 'power'")
    withheld = gappy["power"].notna() & np.isnan(shown[0][0])
    assert 0.03 < withheld.sum() / gappy["power"].count() <= holdout.MAX_HIDDEN_SHARE
    assert 0.5 * withheld.sum() < errors["readings"].sum() <= withheld.sum()
    assert errors["gaps"].sum() <= len(runs(withheld.to_numpy())[0])
    claim = np.sqrt(errors["readings"] @ errors["rmse"] ** 2 / errors["readings"].sum())
    assert claim == pytest.approx(real_error(500, home, gappy)["power"], rel=0.25)


def test_no_error_is_claimed_for_gaps_that_cannot_be_copied(make_home):
    home = make_home(days=28)["power"]
    assert recover(home.where(home.index.day == 11)).errors.empty


@pytest.mark.parametrize("lost", ["used", "total", "both", "seldom both"])
def test_the_error_of_a_tied_register_and_its_energy_is_the_real_one(make_home, lost):
    used = make_home(days=56)["power"] / 2000 + np.random.default_rng(0).random(56 * 48)
    home = pd.DataFrame({"used": used, "total": 100 + used.cumsum()})
    row = np.arange(len(home))
    gaps, never = row % 23 > 20, row < 0
    patterns = {
        "used": (gaps, never),
        "total": (never, gaps),
        "both": (gaps, gaps),
        "seldom both": (gaps, gaps & (row // 23 % 20 == 3)),
    }
    gappy = home.mask(np.column_stack(patterns[lost]))
    result = recover(gappy, method="linear", kinds={"used": "energy", "total": "register"})
    name = "total" if lost == "total" else "used"
    truth = real_error(result.frame, home, gappy)[name]
    if "both" in lost:
        assert claimed(result, name, "rmse_low") < truth < claimed(result, name, "rmse_high") < 20 * truth
    else:
        assert truth < 1e-9 and claimed(result, name) == 0


def test_an_error_that_rests_on_a_reading_or_two_is_unknown(make_home):
    home, tables = make_home(days=30)["power"].iloc[::2], []
    for seed in range(12):
        gappy = home.mask(np.random.default_rng(seed).random(len(home)) < (0.9, 0.7)[seed % 2])
        tables.append(recover(gappy, method="linear", seed=seed).errors)
    errors = pd.concat(tables)
    is_thin = errors["readings"] < 5
    assert is_thin.any() and not is_thin.all()
    for column in ("rmse", "rmse_low", "rmse_high"):
        assert errors[column].isna().equals(is_thin)
    assert errors["rmse"].max() < np.ptp(home)


def test_hidden_gaps_that_a_line_happened_to_fit_do_not_blow_the_error_up():
    line = np.array([1, 4, 2, 3, 5, 1]) * 1e-6
    hidden = audit._Scores(np.stack([line, np.ones(6), np.ones(6)]), np.arange(6))
    survey = audit._Scores(np.ones((3, 60)), np.arange(60))
    assert 0.1 < audit._expected_square(1e5 * line, hidden, survey, 10)[0] < 2
