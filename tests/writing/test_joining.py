"""Several files of one meter, each cut from one true record, which is the oracle."""

import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

import npil_jax
from npil_jax.cli import main

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
ZONE, HOUR = "Europe/Berlin", pd.Timedelta("1h")
TIMES = pd.date_range("2024-03-22", "2024-04-05", freq="h", tz=ZONE, inclusive="left", name="timestamp")
USE = pd.Series(np.random.default_rng(0).uniform(0.2, 0.9, len(TIMES)).round(3), TIMES, name="Use (kWh)")
NAIVE = USE.iloc[:216].tz_localize(None)


def save(path, table, time="Time", **options):
    table.rename_axis(time).to_csv(path, **options)
    return path


def quarters(use):
    starts = pd.date_range(use.index[0], periods=4 * len(use), freq="15min")
    return pd.Series(np.outer(use, [0.1, 0.2, 0.3, 0.4]).ravel(), starts, name=use.name)


EXPORTS = {
    "plain": save,
    "utc": lambda path, use: save(path, use.tz_convert("UTC")),
    "german": lambda path, use: save(path, use, sep=";", decimal=",", date_format="%d.%m.%Y %H:%M"),
    "watt hours": lambda path, use: save(path, (use * 1000).round().rename("use [Wh]")),
    "ends": lambda path, use: save(path, use.shift(freq=HOUR), "Interval end"),
    "quarters": lambda path, use: save(path, quarters(use)),
    "quarters by their ends": lambda path, use: save(path, quarters(use).shift(freq="15min"), "Interval end"),
}


def heard(paths, **options):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        frame = npil_jax.read(paths, **options)
    return frame, "\n".join(str(each.message) for each in caught)


@settings(max_examples=15, suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(
    st.lists(
        st.tuples(st.sampled_from(list(EXPORTS)), st.integers(0, 280), st.integers(30, 150)),
        min_size=2,
        max_size=3,
    )
)
def test_any_exports_of_one_record_join_up_to_it(cuts):
    pieces = [USE.iloc[first : first + count] for _, first, count in cuts]
    paths = [EXPORTS[kind](f"{at}.csv", pieces[at]) for at, (kind, _, _) in enumerate(cuts)]
    frame, said = heard(paths, tz=ZONE, cadence="1h")
    (name,), wanted = frame, pd.concat(pieces).groupby(level=0).first().asfreq("h")
    starts = frame.index - HOUR * int(frame.attrs.get("stamps") == "end")
    assert list(starts) == list(wanted.index) and frame.attrs["kinds"] == {name: "energy"}
    np.testing.assert_allclose(
        frame[name] / {"Wh": 1000, "kWh": 1}[frame.attrs["units"][name]], wanted, rtol=1e-9
    )
    assert "changes" not in said and "estimated" not in frame.attrs


def test_a_measured_reading_beats_an_estimate_and_otherwise_the_later_file_wins():
    first, second = (
        NAIVE[:48].to_frame().assign(Status="measured"),
        NAIVE[40:96].to_frame().assign(Status="measured"),
    )
    first.iloc[[40, 41]], first.iloc[45, 0] = (5.0, "estimated"), np.nan
    second.iloc[[1, 2]], second.iloc[3, 0], second.iloc[4, 0] = (6.0, "estimated"), 7.0, np.nan
    frame, said = heard([save("a.csv", first), save("b.csv", second)])
    assert list(frame.iloc[40:46, 0]) == [NAIVE.iloc[40], 6.0, NAIVE.iloc[42], 7.0, *NAIVE.iloc[44:46]]
    assert "b.csv adds 49 reading(s), replaces 2 estimate(s), and changes 1 measured reading(s)" in said
    assert list(np.flatnonzero(npil_jax.recover(frame, method="linear").estimated)) == [41]


def test_files_that_only_follow_one_another_give_no_warning_and_the_usual_table():
    frame, said = heard([save("b.csv", NAIVE[96:]), save("a.csv", NAIVE[:96])])
    whole = npil_jax.read([save("whole.csv", NAIVE)])
    pd.testing.assert_frame_equal(frame, whole, check_freq=False)
    assert frame.attrs == whole.attrs and not said


def table_in(path):
    if path.endswith(".parquet"):
        return pd.read_parquet(path)
    return (
        pd.read_excel(path, dtype=object, engine="openpyxl")
        if path.endswith(".xlsx")
        else pd.read_csv(path, dtype=str)
    )


@pytest.mark.parametrize(
    ("suffix", "how", "export"),
    [
        ("csv", "", "german"),
        ("csv", "--draw", "ends"),
        ("csv", "--layout wh.toml", "watt hours"),
        ("csv", "python", "utc"),
        ("parquet", "", "ends"),
        ("parquet", "python", "watt hours"),
        ("xlsx", "", "ends"),
        ("xlsx", "python", "german"),
    ],
)
def test_a_daily_run_replaces_estimates_with_late_readings_and_changes_no_other_row(
    npil, suffix, how, export
):
    Path("wh.toml").write_text('columns.Time = "time"\nchannels."use [Wh]" = { unit = "kWh", scale = 0.001 }')
    lost, late = [30, 31, 32, 150, 205, 230, 231, 260], {2: [205, 231], 3: [260]}
    earlier, before = [], None
    for day, (first, last) in enumerate([(0, 210), (210, 239), (200, 270), (255, 300)]):
        download = USE.drop(TIMES[[at for at in lost if at not in late.get(day, ())]]).loc[
            TIMES[first] : TIMES[last - 1]
        ]
        sources, output = [*earlier, EXPORTS[export]("today.csv", download)], f"day{day}.{suffix}"
        if how == "python":
            result = npil_jax.recover(npil_jax.read(sources, tz=ZONE), method="linear")
            npil_jax.write(result, output, source=sources, intervals=True)
        else:
            npil(f"{' '.join(sources)} -o {output} --intervals --tz {ZONE} {how}")
        table = table_in(output)
        assert len(table) == last
        if before is not None:
            rows = late.get(day, [])
            pd.testing.assert_frame_equal(
                table[: len(before)].drop(rows), before.drop(rows), check_exact=True
            )
        earlier, before = [output], table
    values, flags, lower, upper = (table.iloc[:, at] for at in range(-4, 0))
    is_estimate, scale = (
        flags.astype(str).str.lower() == "true",
        1000 if suffix + how == "parquetpython" else 1,
    )
    assert list(np.flatnonzero(is_estimate)) == [30, 31, 32, 150, 230]
    assert list(lower.astype(float) < upper.astype(float)) == list(is_estimate)
    np.testing.assert_allclose(values.astype(float)[~is_estimate] / scale, USE[:300][~is_estimate.to_numpy()])


def test_an_output_with_one_offset_goes_on_through_a_clock_change(npil):
    npil(f"{save('a.csv', USE[:200].drop(TIMES[50]))} -o one.csv")
    npil(f"one.csv {save('b.csv', USE[190:230])} -o two.csv")
    npil(f"two.csv {save('c.csv', USE[230:260])} -o three.csv")
    assert Path("three.csv").read_text().startswith(Path("one.csv").read_text())
    assert list(pd.read_csv("three.csv")["timestamp"]) == list(map(str, TIMES[:260]))


def test_the_estimates_listed_beside_a_file_that_was_given_back_yield_to_late_readings(npil):
    npil(f"{save('a.csv', NAIVE[:96].drop(NAIVE.index[[50, 90]]))} -o back.csv --format same")
    frame, said = heard([save("b.csv", NAIVE[80:120]), "back.csv"])
    assert frame.iloc[90, 0] == NAIVE.iloc[90] and "changes" not in said
    assert list(np.flatnonzero(npil_jax.recover(frame, method="linear").estimated)) == [50]


@pytest.mark.parametrize("rows", [[0], [0, 2], [0, 1, 2]])
@pytest.mark.parametrize("is_daily_run", [False, True])
def test_a_file_that_is_too_short_to_judge_goes_by_the_others(npil, rows, is_daily_run):
    table = pd.DataFrame({"Use (kWh)": USE, "Meter (kWh)": 900 + USE.cumsum().round(3)}).tz_localize(None)
    table.index = pd.date_range("2024-04-19 01:00", periods=len(table), freq="h")
    long, short = table[:312], table[312:].iloc[rows]  # The short one is of 02/05/2024.
    paths = [
        save(name, part, date_format="%d/%m/%Y %H:%M") for name, part in (("a.csv", long), ("b.csv", short))
    ]
    if is_daily_run:
        npil("a.csv -o out.csv")
    frame, _ = heard(["out.csv", "b.csv"] if is_daily_run else paths[::-1])
    pd.testing.assert_frame_equal(
        frame.dropna(), pd.concat([long, short]), check_names=False, check_freq=False, check_index_type=False
    )
    assert frame.attrs["stamps"] == "end" and list(frame.attrs["kinds"].values()) == ["energy", "register"]


def test_an_overlap_shows_that_a_files_stamps_are_ends():
    frame, said = heard([save("a.csv", NAIVE[:96]), save("b.csv", NAIVE[82:130].shift(freq=HOUR))])
    assert list(frame.iloc[:, 0]) == list(NAIVE[:130]) and "moved to the start" in said


def test_steps_are_summed_across_files_and_a_part_of_one_is_never_taken_for_the_whole():
    fine = quarters(NAIVE[96:150])
    frame, said = heard([save("a.csv", NAIVE[:100]), save("b.csv", fine[2:102]), save("c.csv", fine[102:-1])])
    np.testing.assert_allclose(frame.iloc[:, 0], [*NAIVE[:149], np.nan])
    assert "covers 2 step(s) of 1 h only in part" in said


def test_a_blank_that_was_taken_for_zero_never_replaces_a_reading():
    later = NAIVE[48:].mask(NAIVE[48:].index.hour == 3)
    frame, _ = heard(
        [save("a.csv", NAIVE[:96]), save("b.csv", later)], layout={"channels": {"*": {"blanks": "zero"}}}
    )
    assert list(frame.iloc[3::24, 0]) == [*NAIVE[3:96:24], 0, 0, 0, 0, 0]


def test_options_hold_for_the_joined_table():
    paths = [
        save("a.csv", NAIVE[:96].to_frame().assign(**{"Voltage (V)": 230 + NAIVE})),
        save("b.csv", NAIVE[96:]),
    ]
    frame, said = heard(
        paths,
        channels=["Volt*", "Use*"],
        valid={"Volt*": (0, 230.5)},
        start="2024-03-25",
        end="2024-04-02",
        pad=True,
    )
    assert (
        list(frame) == ["Voltage (V)", "Use (kWh)"] and len(frame) == 192 and frame.iloc[:, 0].max() <= 230.5
    )
    assert (
        list(frame.iloc[:, 1].dropna()) == list(NAIVE[72:]) and "b.csv has no channel 'Voltage (V)'" in said
    )
    with pytest.raises(npil_jax.InputError, match="no channel 'Gas'"):
        npil_jax.read(paths, kinds={"Gas": "energy"})


@pytest.mark.parametrize(
    ("later", "words"),
    [
        (NAIVE[96:].rename("Verbrauch (kWh)"), "'Verbrauch (kWh)', is taken to be 'Use (kWh)'"),
        (NAIVE[:96].rename("Export (kWh)") % 0.13, "a.csv has no channel 'Export (kWh)'"),
        (1000 * NAIVE[96:], "times as large in b.csv"),
        (NAIVE[96:].rename("Use"), "b.csv gives no unit"),
        (NAIVE[50:168].shift(freq="-2h"), "but 2 h apart"),
    ],
)
def test_a_doubtful_change_of_meaning_is_never_silent(later, words):
    assert words in heard([save("a.csv", NAIVE[:96]), save("b.csv", later)])[1]


@pytest.mark.parametrize(
    ("later", "words"),
    [
        (500 + NAIVE[96:].cumsum(), "so they cannot be joined"),
        (NAIVE[96:].rename("Use (kW)"), "in a unit that converts"),
        (NAIVE[96:].to_frame().assign(Unit="kvarh"), "cannot be converted"),
        (
            pd.DataFrame({"In (kWh)": NAIVE[96:], "Out (kWh)": NAIVE[96:] % 0.13}),
            "none is one of 'Use (kWh)'",
        ),
        (1000 * NAIVE[48:], "is 1000 times"),
        (USE[96:], "give theirs with --tz"),
        (NAIVE[96:].shift(freq="30min"), "lies across two"),
    ],
)
def test_a_change_of_meaning_that_cannot_be_joined_is_refused(refused, later, words):
    assert words in refused(f"{save('a.csv', NAIVE[:96])} {save('b.csv', later)} -o out.csv")


def test_two_meters_are_never_silently_taken_for_one():
    paths = [
        save(f"{name}.csv", use.to_frame().assign(Meter=name))
        for name, use in (("M1", NAIVE[:96]), ("M2", NAIVE[96:]))
    ]
    assert "'Meter' is 'M1' in M1.csv but 'M2' in M2.csv" in heard(paths)[1]


def test_what_cannot_go_with_several_files_is_refused(npil, refused):
    npil(f"{save('a.csv', NAIVE[:96])} -o daily.csv --totals 1D")
    save("b.csv", NAIVE[96:])
    Path("folder").mkdir()
    assert "holds totals" in refused("daily.csv b.csv -o out.csv")
    assert "would overwrite the input" in refused("a.csv b.csv -o b.csv")
    assert "gives one file back" in refused("a.csv b.csv -o out.csv --format same")
    assert "name one file to write" in refused("a.csv b.csv -o folder")
    assert "give it alone" in refused("a.csv folder -o out.csv")
    assert "no such file" in refused("a.csv c.csv -o out.csv")
    for wrong in ([], ["a.csv", 3]):
        with pytest.raises(npil_jax.InputError, match="a list of one or more names"):
            npil_jax.read(wrong)


def test_a_layout_is_for_the_files_that_it_fits():
    paths = [save("a.csv", NAIVE[:96]), save("b.csv", (1000 * NAIVE[96:]).rename("Menge"))]
    frame, said = heard(paths, layout={"channels": {"Menge": {"name": "Use (kWh)", "unit": "Wh"}}})
    np.testing.assert_allclose(frame["Use (kWh)"], NAIVE)
    assert "read without the layout" in said
    with pytest.raises(npil_jax.InputError, match="does not fit the layout"):
        npil_jax.read(paths, layout={"channels": {"Mange": {"unit": "Wh"}}})


def test_inspect_shows_each_file_and_then_the_whole(capsys):
    assert main(["inspect", save("a.csv", NAIVE[:96]), save("b.csv", NAIVE[90:])]) == 0
    shown = capsys.readouterr().out
    assert shown.count("File:") == 3 and "(216 steps)" in shown and "b.csv adds 120 reading(s)" in shown
    assert main(["inspect", "a.csv", "b.csv", "--save-layout", "both.toml"]) == 1


def test_a_tariff_that_was_idle_throughout_a_short_file_is_zero_there():
    rows = NAIVE.to_frame().assign(Register=np.where(NAIVE.index.hour.isin(range(7, 22)), "Day", "Night"))
    frame, said = heard([save("a.csv", rows[:190]), save("b.csv", rows[190:197])])
    days = frame.filter(like="Day").iloc[190:, 0]
    assert list(days) == [0] * 7 and "has no channel" not in said


def test_equal_readings_at_the_seam_move_no_stamp():
    table = pd.DataFrame({NAIVE.name: NAIVE, "a (V)": 230, "b (V)": 231, "c (V)": 229, "f (Hz)": 50})
    frame, said = heard([save("a.csv", table[:160]), save("b.csv", table[160:])])
    assert list(frame[NAIVE.name]) == list(NAIVE) and not said


@pytest.mark.parametrize(("shift", "later"), [(1, slice(191, 215)), (0, slice(193, 217))])
@pytest.mark.parametrize("through_output", [False, True])
def test_a_short_download_is_stamped_like_the_long_one(shift, later, through_output):
    use = USE.tz_convert("+01:00").tz_localize(None).shift(shift, freq=HOUR)
    first = save("a.csv", use[:192])
    if through_output:
        assert main(["recover", first, "-o", "out.csv", "--method", "linear", "-q"]) == 0
        first = "out.csv"
    frame, said = heard([first, save("b.csv", use[later])])
    assert frame[USE.name].dropna().to_dict() == use[:192].to_dict() | use[later].to_dict()
    assert "Alone, it suggests the opposite" in said


def test_a_download_may_lack_an_idle_tariff():
    use = USE.tz_convert("UTC").tz_localize(None)["2024-03-22":"2024-03-31"]
    tariff = np.where((use.index.day_of_week < 5) & (use.index.hour >= 7), "day", "night")
    table = pd.DataFrame({"Register": tariff, "Volume": use, "Unit": "kWh"})
    layout = npil_jax.sniff(save("a.csv", table[:"2024-03-29"]))
    assert main(["recover", "a.csv", "-o", "out.csv", "--method", "linear", "-q"]) == 0
    frame, _ = heard(["out.csv", save("b.csv", table["2024-03-30":])], layout=layout)
    assert frame.notna().all(axis=None) and list(frame.sum(axis=1)) == list(use)


class TestRegister:
    """Energy with a gap of two days, in which it was doubled, and a register that is read every third day."""

    truth = NAIVE.where(~NAIVE.index.day.isin([28, 29]), 2 * NAIVE)
    register = (7000 + truth.cumsum() - truth).rename("Meter (kWh)").iloc[[0, 72, 144, 215]]
    table = pd.concat([truth.mask(NAIVE.index.day.isin([28, 29])), register], axis=1, sort=True)
    layout = npil_jax.Layout(channels={NAIVE.name: {"register": register.name}})

    def test_its_readings_may_come_in_a_file_of_their_own(self):
        frame, _ = heard([save("use.csv", self.table.iloc[:, 0]), save("meter.csv", self.register)])
        result = npil_jax.recover(frame, method="linear", ties={NAIVE.name: self.register.name})
        assert result.frame[NAIVE.name].sum() == pytest.approx(self.truth.sum())

    def test_a_fill_that_it_cannot_bind_is_warned_of(self):
        assert "binds no fill" in heard(save("a.csv", self.table), layout=self.layout, channels=["Use*"])[1]
        frame, _ = heard("a.csv", layout=self.layout, end="2024-03-30 12:00")
        with pytest.warns(UserWarning, match="does not lie between two readings"):
            npil_jax.recover(frame, method="linear")

    def test_earlier_estimates_are_in_doubt_until_it_is_read_and_then_must_agree(self):
        earlier = npil_jax.recover(
            heard(save("a.csv", self.table[:200]), layout=self.layout)[0], method="linear"
        )
        npil_jax.write(earlier, "out.parquet")
        frame, _ = heard(["out.parquet", save("b.csv", self.table[200:])], layout=self.layout)
        with pytest.warns(UserWarning, match="do not agree with the readings: from 2024-03-28"):
            npil_jax.recover(frame, method="linear")
        frame.iloc[145:, 1] = np.nan
        assert f"{NAIVE.name}: the estimates leave no doubt" not in str(
            npil_jax.recover(frame, method="linear")
        )

    def test_a_reading_below_its_earlier_estimate_is_warned_of(self):
        total = (7000 + NAIVE.cumsum()).rename("Meter (kWh)")
        npil_jax.write(npil_jax.recover(total[:190].reindex(total.index[:200]), method="linear"), "out.csv")
        frame, _ = heard(["out.csv", save("b.csv", total[200:] - 4)])
        with pytest.warns(UserWarning, match="it falls after the estimate"):
            npil_jax.recover(frame, method="linear")


def test_listed_estimates_outlive_another_run_in_the_same_format():
    save("0.csv", NAIVE.drop(NAIVE.index[50:56]))
    for run in (0, 1):
        assert (
            main(["recover", f"{run}.csv", "-o", f"{run + 1}.csv", "--format", "same", "--method", "linear"])
            == 0
        )
    assert npil_jax.recover(heard("2.csv")[0]).estimated.sum().item() == 6
    assert "now count as measured" in heard("2.csv", layout={"channels": {"*": {"name": "X"}}})[1]


def test_a_scale_on_a_recovered_table_is_warned_of():
    npil_jax.write(npil_jax.recover(NAIVE, method="linear"), "out.csv")
    assert "a second time" in heard("out.csv", layout={"channels": {"*": {"scale": 1000}}})[1]
