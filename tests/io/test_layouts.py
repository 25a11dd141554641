"""A layout is obeyed, reads the next file alike, and refuses a file that does not fit it."""

import io
import re
import tomllib
import warnings
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from npil_jax import InputError, read, sniff
from npil_jax.meters.flags import unpack_estimated

TIMES = pd.date_range("2024-05-13", periods=24 * 21, freq="h")
USE = np.random.default_rng(0).integers(100, 999, len(TIMES)) / 1000
HOUR, DAY = pd.Timedelta("1h"), slice(24 * 19, 24 * 20)  # 1 June, which could be 6 January.


def rows(form, part=slice(48)):
    return [
        form.format(t=t, e=t + HOUR, x=x, n=t.hour + 1) for t, x in zip(TIMES[part], USE[part], strict=True)
    ]


def holds(frame, values=USE[:48], times=TIMES[:48]):
    assert list(frame.index.tz_localize(None)) == list(times)
    np.testing.assert_allclose(frame.iloc[:, 0], values)


def test_the_manuals_examples(look):
    page = (Path(__file__).parents[2] / "docs/layouts.md").read_text(encoding="utf-8")
    examples = re.findall(r"(?s)```text\n(.*?)```\s*```toml\n(.*?)```", page)
    first, second, third = (look(text, layout=tomllib.loads(layout)) for text, layout in examples)
    assert first.balances["Import"][:3] == pytest.approx((0.508, 0.336, 0.172))
    assert (
        first.frame.index[0].isoformat() == "2024-02-05T01:00:00+01:00"
        and first.frame.attrs["stamps"] == "end"
    )
    holds(second.frame, [8.5, 9.1, 7.9, 8.8], pd.date_range("2024-04-13", periods=4, freq="12h"))
    holds(third.frame, [0.14, 0.16], pd.date_range("2025-05-13", periods=2, freq="30min"))
    for inspection in (first, second, third):
        assert set(inspection.frame.attrs["kinds"].values()) == {"energy"} and inspection.warnings == []


def sun(t, x):
    return f"{np.sin((t.hour - 5.5) / 14 * np.pi) * (3 + x):.2f}" if 6 <= t.hour < 20 else ""


# Each spells one time and reading, in a way that a single day cannot show.
EXPORTS = {
    "the order of the date": ("time,kWh", lambda t, x: f"{t:%d/%m/%Y %H:%M},{x}"),
    "the decimal mark": ("time;kWh", lambda t, x: f"{t};{x + (t.month > 5):.3f}".replace(".", ",")),
    "an idle tariff": (
        "time,register,kWh",
        lambda t, x: f"{t},{'peak' if t.weekday() < 5 and 7 <= t.hour < 20 else 'off-peak'},{x}",
    ),
    "a register that stands still": (
        "time,Stand",
        lambda t, x: f"{t},{5000 + min((t - TIMES[0]) // HOUR, 400)}",
    ),
    "solar power": ("time,roof (kW)", lambda t, x: f"{t},{sun(t, x)}"),
    "numbered hours": ("date,hour,kWh", lambda t, x: f"{t:%Y-%m-%d},{t.hour + 1},{x}"),
}


@pytest.mark.parametrize("export", EXPORTS)
def test_a_saved_layout_reads_the_next_day_alike(write, export):
    header, row = EXPORTS[export]
    with warnings.catch_warnings(action="ignore"):
        whole = read(path := write([header, *map(row, TIMES, USE)]), tz="Europe/Rome")
    sniff(path, tz="Europe/Rome").save(layout := path.with_suffix(".toml"))
    with warnings.catch_warnings(action="error"):
        day = read(write([header, *map(row, TIMES[DAY], USE[DAY])], "next.csv"), layout=layout)
    pd.testing.assert_frame_equal(day, whole[DAY], check_freq=False)
    assert day.attrs == whole.attrs


@pytest.mark.parametrize(
    ("header", "form", "cause"),
    [
        ("time;Wh", "{t:%d.%m.%Y %H:%M};{x}0", "layout's columns.kWh: it has no column 'kWh'"),
        ("time,kWh", "{t:%d.%m.%Y %H:%M},{x}", "layout's columns.time"),
        ("\ntime;kWh", "{t:%d.%m.%Y %H:%M};{x}0", "layout's header: row 1 is blank"),
        ("time;kWh", "{t:%m.%d.%Y %H:%M};{x}0", "not day first, as the layout's time_format"),
        ("time;kWh", "{t:%s};{x}0", "no time that can be read.*time_format"),
        ("time;kWh", "{t:%d.%m.%Y %H:%M};{n},{x!s:.0}125", "layout's decimal"),
    ],
)
def test_a_file_that_does_not_fit_is_refused(write, header, form, cause):
    layout = sniff(write(["time;kWh", *rows("{t:%d.%m.%Y %H:%M};{x}0")]))
    lines = [header, *rows(form), *rows("{t:%d.%m.%Y %H:%M};0,5", slice(48, 50))][
        : None if "decimal" in cause else -2
    ]
    with pytest.raises(InputError, match=cause):
        read(write(lines), layout=layout)


@pytest.mark.parametrize("name", ["kWh", "W"])
def test_a_file_with_another_step_does_not_pass_unnoticed(look, name):
    layout = look([f"time,{name}", *rows("{t},{x}")]).layout
    with pytest.raises(InputError, match="layout's step of 1 h: its readings come every 2 h"):
        look([f"time,{name}", *rows("{t},{x}")[::2]], layout=layout)
    (warning,) = look([f"time,{name}", *rows("{t},{x}")], layout=replace(layout, step="2 h")).warnings
    assert "come every 1 h" in warning and "step" in warning


@pytest.mark.parametrize(
    ("layout", "cause"),
    [
        ({"channels": {"kHw": {"kind": "level"}}}, "layout's channels.kHw: it has no such channel"),
        ({"keep": {"type": "x"}}, "layout's keep.type"),
        ({"status": {"flag": {"E": "estimated"}}}, "layout's status.flag"),
        ({"columns": {"kWh": {"role": "value", "of": "#9"}}}, "no column '#9'"),
        ({"columns": {"*": "date"}}, "the role 'date' to 'time', 'kWh'"),
        ({"channels": {"kWh": {"register": "kWh"}}}, "no channel of the kind register"),
        ({"channels": {"kWh": {"ignored": True}}}, "all ignored"),
        ({"columns": {"time": "hour"}}, "lack a date"),
        ({"time_format": "%d.%m.* %H:%M"}, "add a first_time"),
        ({"header": 2}, "row 2 holds readings"),
        ({"footer": 999}, "layout's footer"),
        ({"keep": {"kWh": "DET"}}, "keep and drop, which leave no row"),
        ({"drop": {"stamps": "end"}}, "above the first heading"),
        ({"unit": "kWh"}, "belongs to a channel"),
        ({"columns": {"time": "end time"}}, "lack a date"),
    ],
)
def test_a_layout_that_names_what_is_not_there_is_refused(look, layout, cause):
    with pytest.raises(InputError, match=cause):
        look(["time,kWh", *rows("{t},{x}")], layout=layout)


def test_a_field_that_the_format_has_no_use_for_is_refused(look):
    with pytest.raises(InputError, match=r"states separator.*Parquet"):
        look(pd.DataFrame({"kWh": USE}, TIMES).to_parquet(), layout={"separator": ";"})


def test_a_long_table_may_lack_a_meter_but_not_misspell_one(look):
    lines = ["time,meter,kWh", *rows("{t},kitchen,{x}"), *rows("{t},garage,{x}")]
    (warning,) = look(lines[:49], layout=look(lines).layout).warnings
    assert "'garage'" in warning
    with pytest.raises(InputError, match=r"channels\.kitchn"):
        look(lines, layout={"channels": {"garage": {}, "kitchn": {"scale": 2}}})


@pytest.mark.parametrize(
    ("header", "form", "layout"),
    [
        ("t,W", "{t:%Y/%d/%m} klo {t:%H}h,{x}", {"time_format": "%Y/%d/%m klo %Hh"}),
        ("t,W", "{t:%Y-%j %H%M},{x}", {"time_format": "%Y-%j %H%M"}),
        (
            "t,W",
            "{t.day} Μαΐου 2024 {t:%H:%M},{x}",
            {"time_format": "%d %b %Y %H:%M", "months": ["x"] * 4 + ["Μαΐ"] + ["y"] * 7},
        ),
        (
            "d,t,W",
            "{t:%y%m%d},{t:%I:%M %p},{x}",
            {"time_format": "%y%m%d", "columns": {"d": "time", "t": "time"}},
        ),
        ("t,d,W", "{t:%H:%M},{t:%d.%m.%Y},{x}", {"columns": {"t": "time", "d": "time"}}),
        ("a,b,W", "{t.day},{n},{x}", {"first_time": "2024-05-01", "columns": {"a": "day", "b": "hour"}}),
        ("t,W", "{t:%d.%m. %H:%M},{x}", {"first_time": "2024-01-01", "time_format": "%d.%m. %H:%M"}),
        ("W,d,t", "{x},{t:%Y_%j},{t:%H:%M}", {"time_format": "%Y_%j"}),
        ("n,W", "{n},{x}", {"first_time": "2024-05-13", "step": "1h", "columns": {"n": "ignored"}}),
        ("d,m,W", "{t:%Y-%m-%d},{t.hour}.0,{x}", {"columns": {"d": "date", "m": "hour"}}),
        ("t,W", "{t:%Y-%m-%dT%H:%M}Z,{x}", {"ignore_offsets": True, "zone": "Asia/Tokyo"}),
        ("t~W", "{t}~{x}", {"separator": "~"}),
        ("Daily\n2024-05-13,12.5\n\nt,W\n,avg", "{t},{x}", {"header": 4, "first_row": 6}),
    ],
)
def test_times_and_dialects_that_only_a_layout_can_tell(look, header, form, layout):
    inspection = look([header, *rows(form)], layout=layout)
    holds(inspection.frame)
    assert list(inspection.frame) == ["W"] and inspection.warnings == []


def test_a_pattern_for_each_spelling(look):
    lines = ["t,W", *(line.replace(" 00:00", "") for line in rows("{t:%Y/%d/%m %H:%M},{x}"))]
    holds(look(lines, layout={"time_format": ["%Y/%d/%m %H:%M", "%Y/%d/%m"]}).frame)


def test_days_across_and_hours_down_under_a_title_with_the_month(look):
    lines = ["May 2024", "hour,13,14", *(f"{hour + 1},{USE[hour]},{USE[24 + hour]}" for hour in range(24))]
    layout = {"shape": "sideways", "header": 2, "time_format": "%d", "first_time": "2024-05-01"}
    holds(look(lines, layout=layout | {"columns": {"#1": "date", "*": "slot"}}).frame)


@pytest.mark.parametrize(
    "layout", [{"footer": 2}, {"drop": {"type": ["sum", "m*"]}}, {"keep": {"#2": "use"}}]
)
def test_rows_that_look_like_readings_can_be_left_out(look, layout):
    lines = ["time,type,kWh", *rows("{t},use,{x}"), "2024-05-15,sum,9", "2024-05-16,max,1", "", ""]
    holds(look(lines, layout=layout).frame)


def test_a_list_of_sheets_is_one_record(look):
    with pd.ExcelWriter(book := io.BytesIO()) as writer:
        for name, part in (("one", slice(24)), ("two", slice(24, 48))):
            pd.DataFrame({"time": TIMES[part], "kWh": USE[part]}).to_excel(
                writer, sheet_name=name, index=False, startrow=2
            )
    holds(look(book.getvalue(), layout={"table": ["*"]}).frame)
    assert look(book.getvalue()).layout.header == 3


@pytest.mark.parametrize("stamps", ["start", "end"])
def test_numbered_intervals_cover_the_same_time_whichever_end_is_stamped(look, stamps):
    frame = look(["date,hour,kWh", *rows("{t:%Y-%m-%d},{n},{x}")], stamps=stamps, cadence="1D").frame
    np.testing.assert_allclose(frame["kWh"], USE[:48].reshape(2, 24).sum(axis=1))


def test_a_stated_unit_converts_rows_that_give_their_own_and_else_renames(look):
    layout = {"channels": {"*": {"unit": "Wh"}}}
    holds(look(["time,value,unit", *rows("{t},{x},kWh")], layout=layout).frame, 1000 * USE[:48])
    frame = look(["time,Power (kW)", *rows("{t},{x}")], layout=layout).frame
    holds(frame)
    assert [*frame.attrs["units"].values(), *frame.attrs["kinds"].values()] == ["Wh", "energy"]


def test_a_new_unit_beside_the_old_kind_is_warned_of(look):
    layout = {"channels": {"*": {"unit": "kWh", "kind": "level"}}}
    (warning,) = look(["time,value", *rows("{t},{x}")], layout=layout).warnings
    assert "looks like energy" in warning


def test_a_stated_kind_that_the_numbers_contradict_is_heard_of(write):
    path = write(pd.DataFrame({"kWh": USE.cumsum()}, TIMES).to_csv())
    with pytest.warns(UserWarning, match="as stated, but looks like a running total"):
        read(path, layout={"channels": {"kWh": {"kind": "energy"}}})


def test_options_override_the_layout_and_are_saved_in_it(write):
    path = write(["time,a kWh,b kWh", *rows("{t:%d/%m/%Y %H:%M},{x},-1", DAY)])
    layout = sniff(
        path, dayfirst=True, tz="Asia/Tokyo", kinds={"a*": "level"}, missing={"b*": -1}, channels=["a*"]
    )
    assert (layout.time_format, layout.zone) == ("day first", "Asia/Tokyo")
    assert (layout.channels["a kWh"]["kind"], layout.channels["b kWh"]["ignored"]) == ("level", True)
    frame = read(path, layout=layout, dayfirst=False, tz="UTC", kinds="energy", stamps="end")
    assert frame.index[0].isoformat() == "2024-01-05T15:00:00+00:00"
    assert (frame.attrs["kinds"], frame.attrs["stamps"]) == ({"a kWh": "energy"}, "end")


def test_a_file_that_cannot_be_read_yet_has_a_layout_to_start_from(write):
    path = write(["when;load", *rows("{t:%Y/%d/%m} at {t:%H};{x}0")])
    with pytest.warns(UserWarning, match="--layout"):
        layout = sniff(path)
    assert "CANNOT BE READ YET" in str(layout) and (layout.separator, layout.columns["load"]) == (
        ";",
        "value",
    )
    holds(read(path, layout=replace(layout, time_format="%Y/%d/%m at %H", columns={"when": "time"})))
    with pytest.raises(InputError, match="no such file"):
        sniff(path.with_name("absent.csv"))


def test_each_guess_has_its_evidence_and_a_doubt_is_marked(write):
    text = str(sniff(write(["time,kWh", *rows("{t:%d/%m/%Y %H:%M},{x}", slice(24 * 19, None))])))
    assert re.search(
        r'# IN DOUBT. Dates such as .01/06/2024. are read day first.*\ntime_format = "day first"', text
    )
    assert '# From its name.\nunit = "kWh"' in text


def test_python_callers_hear_of_blanks_made_zero(write):
    path = write(["time,roof (kW)", *(f"{t},{sun(t, x)}" for t, x in zip(TIMES, USE, strict=True))])
    with pytest.warns(UserWarning, match="blanks at night are 0"):
        read(path)


def test_marks_in_cells_and_status_words_mean_what_the_layout_says(look):
    cells = ["1 q,7", "2,8", ",9", "4,7", "5,9"]
    lines = ["time,kWh,code", *(f"{t},{cell}" for t, cell in zip(TIMES, cells, strict=False))]
    status = {"q": "estimated", "code": {"8": "missing", "9": "zero", "*": "measured"}}
    frame = look(lines, layout={"columns": {"code": "status"}, "status": status}).frame
    holds(frame, [1, np.nan, 0, 4, 5], TIMES[:5])
    assert unpack_estimated(frame.attrs["estimated"]["kWh"], frame.index).tolist() == [1, 0, 0, 0, 0]


def test_a_saved_layout_notices_a_label_that_begins_to_matter(look):
    lines = ["time,kWh,how", *rows("{t},{x},Real", slice(45)), *rows("{t},{x},Estimada", slice(45, 48))]
    layout = look(lines[:40]).layout
    assert look(lines[:30], layout=layout).warnings == []
    assert look(lines, layout=layout).balances["kWh"].estimated == pytest.approx(USE[45:48].sum())
    assert "'how'" in " ".join(look([lines[0], *lines[-3:]], layout=layout).warnings)


def test_a_saved_layout_notices_a_second_meter_and_a_column_that_fills(look):
    header = "meter,time,kWh,F3"
    layout = look([header, *rows("M1,{t},{x},")]).layout
    assert look([header, *rows("M2,{t},{x},")], layout=layout).warnings == []
    assert list(look([header, *rows("M1,{t},{x},500")], layout=layout).frame) == ["kWh", "F3"]
    with pytest.raises(InputError, match="no such channel, but 'M1', 'M2'"):
        look([header, *rows("M1,{t},{x},"), *rows("M2,{t},{x},", slice(48, 96))], layout=layout)


def test_a_saved_layout_warns_of_a_new_tariff_beside_blanks_that_it_calls_gaps(look):
    header, row = EXPORTS["an idle tariff"]
    layout = look([header, *map(row, TIMES[DAY], USE[DAY])], layout={"columns": {"register": "meter"}}).layout
    (warning,) = look([header, *map(row, TIMES, USE)], layout=layout).warnings
    assert "'off-peak' are gaps, as the layout says" in warning


def test_a_title_with_another_unit_than_the_layouts_is_warned_of_until_a_scale_is_stated(look):
    layout = look(["Unit: kWh", "time,value", *rows("{t},{x}")]).layout
    inspection = look(lines := ["Unit: Wh", "time,value", *rows("{t},{x}")], layout=layout)
    assert "read in kWh, but the header gives Wh" in inspection.warnings[0]
    assert look(lines, layout=inspection.layout).warnings == []


def test_an_unknown_unit_does_not_settle_the_kind(look):
    (warning,) = look(["time,value", *rows("{t},{x}")], layout={"channels": {"*": {"unit": "kHw"}}}).warnings
    assert "may be energy" in warning


def test_a_label_that_all_rows_share_may_give_the_unit(look):
    frame = look(["time,value,Read Type", *rows("{t},{x},Active Import (kWh)")]).frame
    assert (frame.attrs["units"], frame.attrs["kinds"]) == ({"value": "kWh"}, {"value": "energy"})


def test_a_saved_layout_allows_as_many_rows_without_a_time_as_it_saw(look):
    layout = look(lines := ["time,kWh", *rows("{t},{x}"), ",99"]).layout
    assert layout.untimed == 1 and look(lines, layout=layout).warnings == []
    holds(look(lines[:-1], layout=layout).frame)
    assert "2 row(s) with no readable time" in look([*lines, "2024-13-45,1"], layout=layout).warnings[0]


@pytest.mark.parametrize(
    ("form", "columns"),
    [("{t:%I:%M%p},{x}", {}), ("{t:%H:%M},{x}", {"t": "time"}), ("{t},{x}", {"t": "time"})],
)
def test_a_first_time_supplies_only_what_the_rows_lack(look, form, columns):
    layout = {"first_time": "2024-05-13", "step": "1h", "columns": columns, "shape": "rows"}
    holds(look(["t,W", *rows(form, slice(6, 20))], layout=layout).frame, USE[6:20], TIMES[6:20])


def test_hours_that_are_written_as_clock_times_may_be_counted(look):
    lines = ["d,h,kWh", *(f"2024-10-27,{n + 1:02}:00,{USE[n]}" for n in range(25))]
    frame = look(lines, tz="Europe/Madrid", layout={"columns": {"d": "date", "h": "period"}}).frame
    holds(
        frame,
        USE[:25],
        pd.date_range("2024-10-27", periods=25, freq="h", tz="Europe/Madrid").tz_localize(None),
    )


def test_rows_that_are_longer_than_the_header_can_be_read_by_place(look):
    days = [("2024-10-25", 24), ("2024-10-26", 24), ("2024-10-27", 25)]
    header = ",".join(["day", *(f"{hour:02}:00" for hour in range(24))])
    lines = [header, *(",".join([day, *map(str, USE[:count])]) for day, count in days)]
    assert "header = 0" in look(lines).warnings[0]
    layout = {"header": 0, "first_row": 2, "columns": {"#1": "date", "*": "slot"}}
    np.testing.assert_allclose(look(lines, tz="Europe/Rome", layout=layout).frame["value"][-25:], USE[:25])


def test_a_separator_within_quotes_is_none(look):
    form = '"{t:%d/%m/%Y %H:%M} - {e:%d/%m/%Y %H:%M}","BZN|FR","{x}"'
    holds(look(['"MTU","Area","Load (MW)"', *rows(form)]).frame)


def test_a_step_that_outlives_a_change_of_roles_is_named(look):
    lines = ["day,a,b,c", "2024-05-13,1,2,3", "2024-05-14,4,5,6"]
    with pytest.raises(InputError, match=r"step of 1 d.*72 hours"):
        look(lines, layout={"step": "1 d", "columns": {"day": "date", "*": "slot"}})
