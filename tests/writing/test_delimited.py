"""Files are made here with strftime and format, so the complete file is an oracle for the one given back."""

import csv
import re
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

import npil_jax
from npil_jax.writing.same.delimited import numbers

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
SAME, ZONE, HOUR = "in.csv -o out.csv --format same", "Europe/Berlin", pd.Timedelta("1h")
# Each spells an hour by its start, under these headings and with this layout.
TIMES = {
    "iso": (["Time"], lambda t: [t.isoformat()], {}),
    "utc": (["Time"], lambda t: [f"{t.tz_convert('UTC'):%Y-%m-%dT%H:%M:%S.000Z}"], {}),
    "unix": (["Time"], lambda t: [f"{t.timestamp() * 1000:.0f}"], {}),
    "dots": (["Date", "Time"], lambda t: [f"{t.day}.{t.month}.{t:%Y}", f"{t:%H:%M}"], {}),
    "american": (["Time"], lambda t: [f"{t:%m/%d/%Y} {int(f'{t:%I}')}:{t:%M %p}"], {}),
    "names": (["Time"], lambda t: [f"{t:%a %d %b %Y %H:%M}"], {}),
    "compact": (["Time"], lambda t: [f"{t:%Y%m%d%H%M}"], {}),
    "range": (["Date", "Time"], lambda t: [f"{t:%Y-%m-%d}", f"{t:%H:%M} - {t + HOUR:%H:%M}"], {}),
    "ends": (["From", "To"], lambda t: [f"{t:%d/%m/%Y %H:%M:%S}", f"{t:%d/%m/%Y %H}:59:59"], {}),
    "to 24:00": (["Time"], lambda t: [f"{t:%Y-%m-%d} {(t + HOUR).hour or 24:02}:00"], {"stamps": "end"}),
    "counted": (
        ["Date", "Period"],
        lambda t: [f"{t:%Y-%m-%d}", str((t - t.normalize()) // HOUR + 1)],
        {"columns": {"Period": "period"}, "step": "1h", "first_number": 1},
    ),
}
DIALECTS = [(",", ".", ""), (";", ",", ""), ("\t", ".", ""), (",", ",", '"'), ("|", ".", '"')]
ENCODINGS = [("utf-8", "\n"), ("utf-8-sig", "\r\n"), ("cp1252", "\r\n"), ("utf-16", "\r\n"), ("utf-8", "\r")]


def hours(start="2024-05-13", days=4, zone=None):
    return pd.date_range(start, pd.Timestamp(start) + pd.Timedelta(days=days), freq="h", tz=zone)[:-1]


def use(count, seed=0):
    return np.random.default_rng(seed).uniform(0.2, 0.9, count).round(3)


def save(*lines):
    Path("in.csv").write_text("".join(f"{line}\n" for line in lines))


def lines(path="out.csv"):
    return Path(path).read_text().splitlines()


def plain(times, spell="{time:%Y-%m-%d %H:%M},{value:.3f}", absent=()):
    rows = enumerate(zip(times, use(len(times)), strict=True))
    return [
        spell.format(time=time, value=value, row=at + 1) for at, (time, value) in rows if at not in absent
    ]


class Export(NamedTuple):
    times: str
    dialect: tuple
    encoding: tuple
    order: str
    is_newest_first: bool
    has_status: bool
    start: str

    def rows(self):
        """Return each row's hour, labels and readings."""
        spell, times = TIMES[self.times][1], hours(self.start, 3, ZONE)
        values = use(2 * len(times)).reshape(-1, 2)
        steps = list(enumerate(times))[:: -1 if self.is_newest_first else 1]
        if self.order == "wide":
            return [(at, spell(time), values[at]) for at, time in steps]
        rows = [(at, [*spell(time), "AB"[one]], values[at, [one]]) for at, time in steps for one in (0, 1)]
        return rows if self.order == "by time" else sorted(rows, key=lambda row: row[1][-1])

    def line(self, cells):
        separator, _, quote = self.dialect
        return separator.join(quote + cell + quote for cell in cells) + self.encoding[1]

    def text(self, absent=(), blank=()):
        names = ["Import kWh", "Export kWh"] if self.order == "wide" else ["Meter", "Energy kWh"]
        body = [
            self.line(
                [
                    *labels,
                    *(
                        "" if at in blank else f"{value:.3f}".replace(".", self.dialect[1])
                        for value in values
                    ),
                    *["Missing" if at in blank else "Measured"] * self.has_status,
                ]
            )
            for at, labels, values in self.rows()
            if at not in absent
        ]
        header = self.line([*TIMES[self.times][0], *names, *["Status"] * self.has_status])
        return [self.line(["Zählerauszug"]), header, *body, self.line(["End of report"])]


@settings(max_examples=20, suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(
    export=st.builds(
        Export,
        *map(st.sampled_from, (list(TIMES), DIALECTS, ENCODINGS, ["wide", "by time", "by meter"])),
        st.booleans(),
        st.booleans(),
        st.sampled_from(["2024-05-30", "2024-03-29", "2024-10-26", "2024-12-30"]),
    ),
    gap=st.tuples(st.integers(29, 45), st.integers(1, 20)),
    blank=st.sets(st.integers(0, 70), max_size=4),
)
def test_the_file_comes_back_as_the_complete_one_but_for_the_estimates(export, gap, blank):
    absent, encoding = range(gap[0], sum(gap)), export.encoding[0]
    if export.times == "counted":
        absent = set(absent) - {46, 48}  # Only its last row shows how a short or long day is counted.
    Path("in.csv").write_bytes("".join(export.text(absent, blank)).encode(encoding))
    layout = {"zone": ZONE, "footer": 1, "encoding": encoding, **TIMES[export.times][2]}
    result = npil_jax.recover(npil_jax.read("in.csv", layout=layout), method="linear")
    Path("out.estimates.csv").unlink(missing_ok=True)
    npil_jax.write(result, "out.csv", format="same", source="in.csv", layout=layout, overwrite=True)

    content, complete = Path("out.csv").read_bytes(), export.text()
    assert content[:4] == Path("in.csv").read_bytes()[:4]
    is_estimate = [False, False, *(at in {*absent, *blank} for at, _, _ in export.rows()), False]
    for line, whole, differs in zip(
        content.decode(encoding).splitlines(True), complete, is_estimate, strict=True
    ):
        reading = re.escape(f"0{export.dialect[1]}") + r"\d{3}(?![\dZ])"
        expected = re.sub(reading, "#", whole).replace("Measured", "Estimated") if differs else whole
        assert (re.sub(reading, "#", line) if differs else line) == expected
    again = npil_jax.recover(npil_jax.read("out.csv", layout=layout), method="linear")
    pd.testing.assert_frame_equal(again.frame, result.frame, rtol=0, atol=0.0011)
    pd.testing.assert_frame_equal(again.estimated, result.estimated)
    assert again.gaps.empty and Path("out.estimates.csv").exists() != export.has_status


@pytest.mark.parametrize("days_run", [1, -1])
@pytest.mark.parametrize("meters_take_turns", ["never", "daily", "hourly"])
def test_new_rows_follow_the_files_order_of_days_and_meters(npil, days_run, meters_take_turns):
    def order(row):
        time, meter = row
        keys = [days_run * time.day, time.hour]
        keys.insert(["never", "daily", "hourly"].index(meters_take_turns), -ord(meter))
        return keys

    rows = sorted(((time, meter) for time in hours(days=6) for meter in "AB"), key=order)
    kept = [(time, meter) for time, meter in rows if time.day != 15 and (time.day, meter) != (13, "A")]
    save(
        "Time,Meter,Use kWh",
        *(f"{time},{meter},{value}" for (time, meter), value in zip(kept, use(len(kept)), strict=True)),
    )
    npil(SAME)
    assert [line.rpartition(",")[0] for line in lines()[1:]] == [f"{time},{meter}" for time, meter in rows]


def test_a_list_of_estimates_from_a_later_version_is_refused():
    save("Time,Use (Wh)", *(f"{time},{at % 3}" for at, time in enumerate(hours())))
    Path("in.estimates.csv").write_text(f"timestamp,channel,value,row,version\n{hours()[1]},Use (Wh),1,3,2\n")
    with pytest.raises(npil_jax.InputError, match="its version is not 1"):
        npil_jax.read("in.csv")


def test_estimates_are_listed_beside_a_file_without_a_status_and_keep_their_sum(npil):
    save("Time,Use (Wh)", *(f"{time},{at % 3 == 0:d}" for at, time in enumerate(hours()) if not 30 < at < 41))
    assert "out.estimates.csv" in npil(SAME)
    listed, result = (
        pd.read_csv("out.estimates.csv"),
        npil_jax.recover(npil_jax.read("in.csv"), method="linear"),
    )
    assert [lines()[row - 1] for row in listed["row"]] == [
        f"{time},{value}" for time, _, value, *_ in listed.values
    ]
    assert set(listed["channel"]) == {"Use (Wh)"} and list(listed["timestamp"]) == list(
        map(str, hours()[31:41])
    )
    assert listed["value"].sum() == round(result.frame.iloc[31:41, 0].sum()) == 5


def test_a_listed_estimate_that_was_corrected_since_counts_as_measured(npil):
    save("Time,Use kWh", *plain(hours(), absent=[5, 6]))
    npil(SAME)
    Path("out.csv").write_text("\n".join([*lines()[:6], "2024-05-13 05:00,7.000", *lines()[7:], ""]))
    estimated = npil_jax.recover(npil_jax.read("out.csv"), method="linear").estimated
    assert list(np.flatnonzero(estimated)) == [6]


@pytest.mark.parametrize(("stamps", "rows"), [("start", [1, 2]), ("end", [2])])
def test_listed_estimates_stay_marked_at_another_cadence(npil, stamps, rows):
    save("Time,Use kWh", *plain(hours(), absent=[5, 6]))
    npil(SAME)
    frame = npil_jax.read("out.csv", cadence="3h", stamps=stamps)
    assert list(np.flatnonzero(npil_jax.recover(frame, method="linear").estimated)) == rows


def test_new_rows_get_the_labels_that_can_be_known_and_no_others(npil):
    spell = "{row},{time:%Y-%m-%d %H:%M},{time:%A},4711,{value:.3f},{value:.2f}"
    save("No,Time,Weekday,Contract,Use kWh,Cost", *plain(hours(), spell, absent=range(23, 26)))
    Path("in.toml").write_text('columns = { Time = "time", "Use kWh" = "value", "*" = "ignored" }')
    said = npil(f"{SAME} --layout in.toml")
    assert re.fullmatch(r",2024-05-14 00:00,Tuesday,4711,0\.\d{3},", lines()[25])
    assert "nothing under 'No', 'Cost'" in said


@pytest.mark.parametrize(
    ("usual", "missing", "status", "word"),
    [
        ("A", "N", "", "E"),
        ("valid", "invalid", "", "estimated"),
        ("Gemessen", "Fehlt", 'status = { Fehlt = "missing", Ersatzwert = "estimated" }', "Ersatzwert"),
        ("1", "9", 'status = { 1 = "measured", 9 = "missing", 4 = "estimated" }', "4"),
        ("1", "9", 'status = { 1 = "measured", 9 = "missing" }', ""),
    ],
)
def test_a_row_flagged_as_missing_is_filled_and_marked_in_the_files_own_way(
    npil, usual, missing, status, word
):
    rows = plain(hours(), f"{{time:%Y-%m-%d %H:%M}},{{value:.3f}},{usual}")
    save("Time,Use kWh,Status", *rows[:10], f"2024-05-13 10:00,0.000,{missing}", *rows[11:])
    Path("in.toml").write_text(f'columns.Status = "status"\n{status}')
    npil(f"{SAME} --layout in.toml")
    _, value, mark = lines()[11].split(",")
    assert float(value) == pytest.approx(use(96)[[9, 11]].mean(), abs=0.001) and mark == word
    assert Path("out.estimates.csv").exists() == (not word)


def test_a_status_for_several_channels_never_turns_a_dropped_number_into_a_reading(npil):
    rows = plain(hours(), "{time:%Y-%m-%d %H:%M},{value:.3f},{value:.2f},valid")
    rows[10], rows[20] = "2024-05-13 10:00,0.000,0.00,invalid", "2024-05-13 20:00,,0.55,valid"
    save("Time,Import kWh,Export kWh,Status", *rows)
    npil(f"{SAME} --channels Import*")
    assert lines()[11].endswith(",,estimated") and lines()[21].endswith(",0.55,estimated")
    assert list(pd.read_csv("out.estimates.csv")["row"]) == [12, 22]


def test_numbers_keep_the_files_scale_units_and_thousands(npil):
    rows = [f"{time};{1000 + 500 * value:,.1f} Wh" for time, value in zip(hours(), use(96), strict=True)]
    save("Time;Use", *(row.translate({44: 46, 46: 44}) for row in rows[:9] + rows[10:]))
    Path("in.toml").write_text('channels.Use = { name = "Import", unit = "kWh", scale = 0.001 }')
    npil(f"{SAME} --layout in.toml")
    assert lines()[
        10
    ] == "2024-05-13 09:00:00;" + f"{1000 + 500 * use(96)[[8, 10]].mean():,.1f} Wh".translate(
        {44: 46, 46: 44}
    )


def test_a_new_row_is_in_the_unit_that_it_states(npil):
    rows = [
        f"{time},{2.0 if at < 40 else 2000.0},{'kWh' if at < 40 else 'Wh'}" for at, time in enumerate(hours())
    ]
    save("Time,Use,Unit", *rows[:9], *rows[10:60], *rows[61:])
    npil(SAME)
    assert lines()[1:] == rows


@pytest.mark.parametrize("start", ["2024-05-13", "2024-03-28", "2024-10-24"])
@pytest.mark.parametrize("absent", [2, 3])
def test_a_day_in_each_row_gets_its_absent_days_and_their_sums(npil, start, absent):
    times = hours(start, 6, ZONE)
    days = [day for _, day in pd.Series(use(len(times)), times).groupby(times.date)]
    rows = [
        [
            meter,
            f"{day.index[0]:%d.%m.%Y}",
            *map("{:.3f}".format, day),
            *[""] * (25 - len(day)),
            f"{day.sum():.3f}",
        ]
        for meter in ("North", "South")
        for day in days
    ]
    holed = [list(row) for at, row in enumerate(rows) if at != absent]
    holed[0][7], holed[0][-1] = "", f"{days[0].sum() - days[0].iloc[5]:.3f}"
    save(";".join(["Plant", "Day", *(f"H{hour}" for hour in range(1, 26)), "Sum"]), *map(";".join, holed))
    Path("in.toml").write_text('step = "1h"\ncolumns = { Plant = "meter", "H*" = "slot", Sum = "ignored" }')
    said = npil(f"{SAME} --layout in.toml --tz {ZONE} --kinds energy")
    written = [line.split(";") for line in lines()[1:]]
    assert [[*row[:2], *map(bool, row[2:])] for row in written] == [
        [*row[:2], *map(bool, row[2:])] for row in rows
    ]
    assert [at for at, row in enumerate(written) if row != rows[at]] == [
        0,
        absent,
    ] and "nothing under" not in said
    for row in written:
        assert sum(float(cell or 0) for cell in row[2:-1]) == pytest.approx(float(row[-1]))


def test_the_repeated_hour_has_no_room_among_24_columns_and_that_is_said(npil):
    days = [f"2024-10-{day}," + ",".join(map("{:.3f}".format, use(24, day))) for day in (25, 26, 28, 29)]
    save(",".join(["Date", *(f"{hour:02}:00" for hour in range(24))]), *days)
    assert "1 estimate(s) for the hour that autumn repeats" in npil(f"{SAME} --tz {ZONE} --kinds energy")
    assert re.fullmatch(r"2024-10-27(,0\.\d{3}){24}", lines()[3])


def test_padding_repairs_and_long_gaps_are_written_as_the_table_has_them(npil):
    rows = plain(hours("2024-01-28"), "{time:%d-%b-%y %H:%M}  {value:.3f}", absent=range(40, 70))
    rows[5] = "28-Jan-24 05:00  -1.000"
    Path("in.csv").write_text("\n".join(["Date Time Use_kWh", *rows]))
    npil(SAME, *["--end", "2024-02-01 02:00", "--pad", "--max-gap", "3h", "--valid", "0:"])
    written = lines()[1:]
    assert written[:5] + written[6:-2] == rows[:5] + rows[6:] and written[5].startswith("28-Jan-24 05:00  0.")
    assert written[-1] == "01-Feb-24 01:00  " + rows[-1][-5:] and not Path("out.csv").read_text().endswith(
        "\n"
    )


def test_spreadsheet_days_and_quoted_line_ends_come_back(npil):
    rows = [f'{45425 + at / 24:.5f},{value:.3f},"Flat 1,\nMain St"' for at, value in enumerate(use(96))]
    save("Time,Use kWh,Address", *rows[:9], *rows[10:])
    npil(SAME)
    with open("out.csv", newline="") as file:
        assert list(csv.reader(file))[10][::2] == ["45425.37500", "Flat 1,\nMain St"]


def test_a_file_that_does_not_read_back_as_the_table_is_not_put_in_place(npil, refused, monkeypatch):
    save("Time,Use kWh", *plain(hours(), absent=[5]))
    result = npil_jax.recover(npil_jax.read("in.csv"), method="linear")
    monkeypatch.setattr(numbers.Style, "spell", lambda *_: "5.000")
    assert "would give 5 and not 0." in refused(SAME)
    with pytest.raises(npil_jax.InputError, match="would give 5"):
        npil_jax.write(result, "out.csv", format="same", source="in.csv")
    assert [path.name for path in Path().iterdir()] == ["in.csv"]


def test_what_cannot_be_written_back_is_refused_with_the_cause(refused):
    save("Time,Use kWh", *plain(hours(), absent=[5]))
    assert "its own step is 1 h" in refused(f"{SAME} --cadence 2h")
    assert "since the row before" in refused(SAME, "--stamps", "since previous")
    Path("out.estimates.csv").symlink_to("in.csv")
    assert "would overwrite the input" in refused(SAME)
    Path("out.estimates.csv").unlink()
    pd.DataFrame([use(96)], ["Use kWh"], hours()).to_csv("in.csv")
    assert "its times run across the columns" in refused(SAME)
    quarters = pd.date_range("2024-05-17", periods=400, freq="15min")
    starts, ends = hours().append(quarters[:-1]), hours()[1:].append(quarters)
    rows = [f"{start},{end},{value}" for start, end, value in zip(starts, ends, use(495), strict=True)]
    save("From,To,Use kWh", *rows[:200], *rows[220:])
    assert "shorter than the table's steps" in refused(SAME)


def test_a_saved_layout_gives_back_a_day_on_which_a_tariff_was_idle(npil):
    rows = [
        f"{time},{'Day' if 6 < time.hour < 22 else 'Night'},{value}"
        for time, value in zip(hours(days=9), use(216), strict=True)
    ]
    save("Time,Register,Use kWh", *rows)
    npil_jax.sniff("in.csv").save("in.toml")
    save("Time,Register,Use kWh", *rows[22:31])
    npil(f"{SAME} --layout in.toml")
    assert lines() == lines("in.csv")


def test_python_needs_no_layout_for_a_plain_file_and_refuses_another_files_table():
    save("Time,Use kWh", *plain(hours(), absent=[5]))
    frame = npil_jax.read("in.csv", tz=ZONE)
    npil_jax.write(npil_jax.recover(frame, method="linear"), "out.csv", format="same", source="in.csv")
    assert len(lines()) == 97
    with pytest.raises(npil_jax.InputError, match="is not the file's"):
        npil_jax.write(npil_jax.recover(2 * frame, method="linear"), "b.csv", format="same", source="in.csv")
    Path("out.csv").unlink()
    with pytest.raises(npil_jax.InputError, match=r"out\.estimates\.csv exists"):
        npil_jax.write(npil_jax.recover(frame, method="linear"), "out.csv", format="same", source="in.csv")


def test_a_folder_is_given_back_with_its_lists_and_those_are_no_meters(npil):
    Path("in").mkdir()
    for name in ("a.csv", "b.txt"):
        save("Time,Use kWh", *plain(hours(), absent=[5]))
        Path("in.csv").rename(f"in/{name}")
    npil("in -o out --format same")
    assert {path.name for path in Path("out").glob("[!.]*")} == {
        "a.csv",
        "a.estimates.csv",
        "b.txt",
        "b.txt.estimates.csv",
    }
    Path("out/a.estimates.csv").unlink()
    assert npil("in -o out --format same").count("skipped") == 1
    npil("out -o tables")
    assert [pd.read_csv(f"tables/{name}.csv").iloc[:, 2].sum() for name in "ab"] == [1, 1]
