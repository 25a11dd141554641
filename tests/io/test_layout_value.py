"""A layout as a value and as TOML: what it may hold, and what becomes of anything else."""

import copy
import dataclasses
import pickle
import tomllib

import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from npil_jax import InputError, Layout
from npil_jax.io.layout.value import as_layout
from npil_jax.io.reader import inspect

fuzz = settings(max_examples=200, suppress_health_check=list(HealthCheck))
CSV = "Time;Meter;kWh;Status\n" + "".join(
    f"{13 + n // 48}.01.2024 {n // 2 % 24:02}:00;{'ab'[n % 2]};0,{n % 7};{'AAE'[n % 3]}\n" for n in range(96)
)
WHOLE = """
version = 1
separator = ";"
header = 1
time_format = "%d.%m.%Y %H:%M"
zone = "Europe/Berlin"
stamps = "end"
step = "1 h"
missing = [-1, "ERR"]
[columns]
Time = "time"
"#2" = { role = "meter", name = "flat" }
kWh = "value"
Status = { role = "status", of = ["kWh"] }
[status]
E = "estimated"
[drop]
Meter = "c"
[channels."flat a"]
name = "A"
kind = "energy"
scale = 1000
blanks = "zero"
"""
names = st.text(st.characters(codec="utf-8"), max_size=8)


def test_a_layout_cannot_be_changed_but_can_be_copied():
    layout = as_layout(tomllib.loads(WHOLE))
    with pytest.raises(dataclasses.FrozenInstanceError):
        layout.zone = "UTC"
    for change in (lambda: layout.columns.update(x="value"), lambda: layout.channels["flat a"].pop("kind")):
        with pytest.raises(TypeError, match="cannot be changed"):
            change()
    assert pickle.loads(pickle.dumps(layout)) == copy.deepcopy(layout) == layout
    assert len({layout, dataclasses.replace(layout), dataclasses.replace(layout, zone="UTC")}) == 2


@given(columns=st.lists(names), channels=st.dictionaries(names, names), words=st.lists(names), evidence=names)
def test_any_names_and_evidence_survive_toml(columns, channels, words, evidence):
    layout = Layout(
        columns={name: {"role": "status", "of": words} for name in columns},
        channels={name: {"unit": unit, "missing": [unit, -0.5]} for name, unit in channels.items()},
        status={name: dict.fromkeys(words, "zero") for name in columns},
        evidence={(): f"{evidence}\nzone = 'UTC'", ("version",): evidence},
    )
    assert as_layout(tomllib.loads(str(layout))) == layout


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_a_layout_from_a_windows_editor(write, encoding):
    path = write('[columns]\r\n"Zähler" = "meter"\r\n'.encode(encoding), "meter.toml")
    assert Layout.load(path).columns == {"Zähler": "meter"}


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ('stamp = "end"', "no key stamp: is it stamps"),
        ('stamps = "ends"', 'stamps must be one of "start", "end", "since previous", not "ends"'),
        ("version = 2\nnew_key = 1", "version must be 1.*later"),
        ("header = true", "header must be a whole number"),
        ('zone = "Mars"', "zone must be.*Europe/London"),
        ('step = "15"', "step must be a length of time"),
        ('separator = ";;"', "separator must be one character"),
        ('encoding = "rot13"', "encoding must be an encoding"),
        ('time_format = "%Q"', "time_format must be.*%Y"),
        ('time_format = "dd.MM.yyyy"', "time_format must be.*pattern"),
        ('[columns]\nkWh = "values"', 'columns.kWh must be one of.*not "values"'),
        ('[columns]\nkWh = { of = "x" }', "columns.kWh lacks its role"),
        ('[columns]\nzone = "UTC"', "put it above the first heading"),
        ('[channels.a]\nstamps = "end"', r"stamps stands under \[channels.a\]"),
        ('[channels.a]\nknid = "energy"', "no key channels.a.knid: is it kind"),
        ("[channels.a]\nscale = 0", "channels.a.scale must be a number other than 0"),
        ("[channels.a]\nscale = nan", "channels.a.scale must be"),
        ('[status]\nE = "guessed"', "status.E must be one of"),
        ("evidence = {}", "no key evidence"),
        ("zone = UTC", "cannot be read as TOML.*line 1"),
        ("missing = " + "[" * 5000, "cannot be read as TOML"),
    ],
    ids=lambda value: value[:20],
)
def test_a_mistake_is_refused_with_its_key_and_cause(write, text, cause):
    with pytest.raises(InputError, match=rf"meter\.toml: .*{cause}"):
        Layout.load(write(text, "meter.toml"))


@pytest.mark.parametrize("layout", ["absent.toml", ".", 3, ["zone"]])
def test_what_is_no_layout_is_refused(look, layout):
    with pytest.raises(InputError, match="layout"):
        look(CSV, layout=layout)


def test_nothing_in_a_layout_is_run_or_taken_for_a_regular_expression(look, tmp_path):
    code = f"__import__('pathlib').Path({str(tmp_path / 'ran')!r}).touch(){{0.__class__}}(a+)+$"
    frame = look(CSV, layout={"channels": {"a": {"name": code, "unit": code}}, "drop": {"Meter": code}}).frame
    assert frame.attrs["units"][code] == code and not (tmp_path / "ran").exists()
    with pytest.raises(InputError, match="no time that can be read"):
        look(CSV, layout={"time_format": r"(%d.%m.%Y|.*) %H:%M"})


def survives(look, layout):
    try:
        inspection = look(CSV, layout=layout)
    except InputError as error:
        assert "\n" not in str(error) and "fault in npil_jax" not in str(error)
    else:
        assert inspection.frame.index.is_unique and inspection.frame.columns.is_unique
        assert as_layout(tomllib.loads(str(inspection.layout))) == inspection.layout


TOKENS = [
    '"',
    "[",
    "]",
    "=",
    "\n",
    "*",
    "#",
    "%",
    "0",
    "-1",
    "1e99",
    "true",
    "{",
    "}",
    ".",
    "\0",
    "é",
    "slot",
    "end",
]


@fuzz
@given(edits=st.lists(st.tuples(st.integers(0, 999), st.integers(0, 9), st.sampled_from(TOKENS)), max_size=3))
def test_damaged_layouts(look, write, edits):
    text = WHOLE
    for at, length, token in edits:
        text = text[: at % len(text)] + token + text[at % len(text) + length :]
    survives(look, write(text, "meter.toml"))


def one_of(*choices):
    return st.sampled_from(choices)


ROLES = one_of(
    *("time", "date", "day", "hour", "minute", "period", "end"),
    *("value", "slot", "meter", "status", "unit", "zone", "ignored"),
    "07:30",
    "end time",
)
COLUMNS = one_of("Time", "Meter", "kWh", "Status", "*", "#2-3")
CHANNEL = {
    "kind": one_of("level", "energy", "register"),
    "blanks": one_of("zero", "night", "idle", "off"),
    "name": one_of("a", "x"),
}


@settings(fuzz, max_examples=400)
@given(
    fields=st.lists(
        st.one_of(
            st.tuples(one_of("header", "first_row", "footer", "first_number"), one_of(0, 1, 2, 97, 500)),
            st.tuples(one_of("blocks", "totals", "strays", "ignore_offsets"), st.booleans()),
            st.tuples(st.just("shape"), one_of("sideways", "date lines")),
            st.tuples(st.just("separator"), one_of(",", " ", ".")),
            st.tuples(st.just("tables"), st.lists(st.lists(COLUMNS, max_size=3), max_size=2)),
            st.tuples(
                st.just("time_format"),
                one_of("unix", "spreadsheet", "month first", "%d*", "%j*%H:%M", "*%H:%M"),
            ),
            st.tuples(st.just("first_time"), one_of("2024-03-31 02:30", "2024-01-01T00:00Z")),
            st.tuples(st.just("zone"), one_of("local", "Europe/Berlin")),
            st.tuples(st.just("midnight"), st.just("end")),
            st.tuples(st.just("stamps"), one_of("end", "since previous")),
            st.tuples(st.just("step"), one_of("7 min", "1 h", "1 d", "400 d")),
            st.tuples(st.just("duplicates"), one_of("sum", "last")),
            st.tuples(
                st.just("columns"),
                st.dictionaries(
                    COLUMNS,
                    ROLES | st.fixed_dictionaries({"role": ROLES, "of": COLUMNS, "fill_down": st.booleans()}),
                    max_size=3,
                ),
            ),
            st.tuples(one_of("keep", "drop"), st.dictionaries(COLUMNS, one_of("a", "*", ""), max_size=1)),
            st.tuples(
                st.just("channels"),
                st.dictionaries(one_of("a", "*"), st.fixed_dictionaries({}, optional=CHANNEL)),
            ),
        ),
        max_size=4,
    )
)
def test_layouts_that_are_valid_but_make_no_sense(look, fields):
    survives(look, dict(fields))


def test_the_layout_that_the_fuzzing_starts_from_reads_the_file(write):
    frame = inspect(write(CSV), layout=write(WHOLE, "meter.toml")).frame
    assert frame.sum().to_dict() == pytest.approx(
        {"A": 100 * sum(n % 7 for n in range(0, 96, 2)), "flat b": sum(n % 7 for n in range(1, 96, 2)) / 10}
    )


def test_pasted_spaces_and_any_line_ends_are_read(tmp_path):
    (path := tmp_path / "pasted.toml").write_bytes(WHOLE.replace(" ", "\xa0").replace("\n", "\r").encode())
    assert Layout.load(path) == as_layout(tomllib.loads(WHOLE))
    (layout := Layout(missing=["no\xa0data"])).save(path)
    assert Layout.load(path) == layout
