"""What a table says of its own readings: status columns, marks for missing, and blanks that mean zero."""

import numpy as np
import pandas as pd
import pytest

from npil_jax.errors import InputError
from npil_jax.meters.flags import unpack_estimated

TIMES = pd.date_range("2024-06-15", periods=96, freq="h", name="time")
USE, SUN = np.random.default_rng(0).integers(100, 999, (2, len(TIMES))) / 1000
GUESSED, BAD = np.isin(np.arange(96), [5, 6, 30]), np.isin(np.arange(96), [50, 51])
NONE = np.zeros(96, bool)


def flags(good, guessed, bad):
    return np.select([GUESSED, BAD], [guessed, bad], good)


def table(**columns):
    return pd.DataFrame(columns, TIMES).to_csv()


def check(frame, name, values, guessed, bad):
    np.testing.assert_array_equal(frame[name], np.where(bad, np.nan, values))
    text = frame.attrs.get("estimated", {}).get(name)
    np.testing.assert_array_equal(unpack_estimated(text, frame.index) if text else NONE, guessed)


@pytest.mark.parametrize(
    ("name", "words"),
    [
        ("status", ("valid", "estimated", "invalid")),
        ("Status", ("Wahrer Wert", "Ersatzwert", "Ungültig")),
        ("Qualität", ("L1", "L2", "fehlt")),
        ("Nature de la donnée", ("Réelle", "Estimée", "Manquante")),
        ("Validatiestatus", ("Niet gevalideerd", "Geschat", "Geen gegevens")),
        ("Estado", ("Real", "Estimada", "Sem dados")),
        ("Kvalitet", ("Målt", "Anslået", "Mangler")),
        ("Laatu", ("OK", "Arvioitu", "Puuttuva")),
        ("QualityMethod", ("A", "S14", "N")),
        ("flag", ("", "E", "missing")),
        ("NOTES", ("", "* This data was estimated", "No data")),
        ("Herkunft", ("gemessen", "geschätzt", "gestört")),
        ("status", ("not estimated", "missing, interpolated", "not valid")),
    ],
)
def test_flags_in_many_languages(look, name, words):
    inspection = look(table(kWh=USE, **{name: flags(*words)}))
    assert list(inspection.frame) == ["kWh"]
    check(inspection.frame, "kWh", USE, GUESSED, BAD)
    (warning,) = inspection.warnings
    assert "2 reading(s) of 'kWh' are flagged as invalid" in warning


@pytest.mark.parametrize(("yes", "no"), [("true", "false"), (1, 0), ("Y", "N"), ("x", ""), ("ja", "nein")])
def test_flags_that_say_yes_or_no(look, yes, no):
    frame = look(table(kWh=USE, isEstimated=np.where(GUESSED, yes, no), error=np.where(BAD, yes, no))).frame
    assert list(frame) == ["kWh"]
    check(frame, "kWh", USE, GUESSED, BAD)
    if no != "":
        check(look(table(kWh=USE, valid=np.where(BAD, no, yes))).frame, "kWh", USE, NONE, BAD)


@pytest.mark.parametrize(
    "header",
    [
        ["in kWh", "Status", "out kWh", "Status"],
        ["Status", "in kWh", "Status", "out kWh"],
        ["in kWh", "out kWh", "in_status", "out_status"],
        ["in kWh", "out kWh", "Quality in"],
        ["in kWh", "Status", "out kWh", "out kWh flag"],
    ],
)
def test_a_flag_speaks_of_its_own_channel(look, header):
    flagged = iter([flags("A", "E", "N"), "A"])
    columns = [{"in kWh": USE, "out kWh": SUN}.get(name) for name in header]
    cells = pd.DataFrame({at: next(flagged) if one is None else one for at, one in enumerate(columns)}, TIMES)
    frame = look(cells.to_csv(header=header)).frame
    check(frame, "in kWh", USE, GUESSED, BAD)
    check(frame, "out kWh", SUN, NONE, NONE)


def test_one_flag_speaks_of_its_whole_row_and_no_other(look):
    wide = look(table(a=USE, b=SUN, status=flags("A", "E", "N"))).frame
    check(wide, "a", USE, GUESSED, BAD)
    check(wide, "b", SUN, GUESSED, BAD)
    second = table(meter="b", kWh=SUN, status="A").split("\n", 1)[1]
    long = look(table(meter="a", kWh=USE, status=flags("A", "E", "N")) + second).frame
    check(long, "a", USE, GUESSED, BAD)
    check(long, "b", SUN, NONE, NONE)


@pytest.mark.parametrize(
    ("name", "words"),
    [
        ("status", ("on", "off", "on")),
        ("status", ("charging", "idle", "error")),
        ("tariff", ("A", "E", "N")),
        ("currency", ("NOK", "NOK", "NOK")),
        ("weather", ("sunny", "fair", "bad")),
        ("comment", ("", "guests", "holiday")),
        ("status", ("No error", "Validated", "Not validated")),
    ],
)
def test_labels_that_are_no_flags_change_nothing(look, name, words):
    inspection = look(table(kWh=USE, **{name: flags(*words)}))
    check(inspection.frame, "kWh", USE, NONE, NONE)
    assert "flag" not in "".join(inspection.warnings)


@pytest.mark.parametrize("name", ["Estimated kWh", "power quality", "kWh_estimated", "kWh_lower"])
def test_readings_that_are_named_like_flags_stay(look, name):
    check(look(table(kWh=USE, **{name: SUN})).frame, name, SUN, NONE, NONE)


@pytest.mark.parametrize("codes", [(0, 8, 8), ("OK", "Q7", "Q7")])
def test_an_unknown_flag_is_warned_of(look, codes):
    inspection = look(table(kWh=USE, status=flags(*codes)))
    check(inspection.frame, "kWh", USE, NONE, NONE)
    assert f"5 row(s) have the unknown flag(s) '{codes[1]}'" in inspection.warnings[0]


@pytest.mark.parametrize("writer", ["to_csv", "to_parquet"])
def test_the_output_of_a_recovery_reads_back_with_its_flags(look, writer):
    columns = {}
    for name, values, guessed in (("p", USE, GUESSED), ("p 2", SUN, NONE)):
        columns |= {name: values, f"{name}_estimated": guessed, f"{name}_lower": 0.0, f"{name}_upper": 9.0}
    inspection = look(getattr(pd.DataFrame(columns, TIMES), writer)())
    assert list(inspection.frame) == ["p", "p 2"] and inspection.warnings == []
    check(inspection.frame, "p", USE, GUESSED, NONE)
    check(inspection.frame, "p 2", SUN, NONE, NONE)


@pytest.mark.parametrize(("stamp", "closed"), [("time", "left"), ("end", "right")])
def test_a_bin_is_estimated_if_any_of_its_readings_is(look, stamp, closed):
    content = table(kWh=USE, status=flags("A", "E", "A")).replace("time", stamp)
    frame = look(content, cadence="6h").frame
    expected = pd.Series(GUESSED, TIMES).resample("6h", closed=closed, label=closed).max()
    np.testing.assert_array_equal(unpack_estimated(frame.attrs["estimated"]["kWh"], frame.index), expected)


def test_a_measurement_replaces_an_estimate_of_the_same_time(look):
    revised = table(kWh=USE, status="actual").split("\n", 1)[1]
    check(look(table(kWh=SUN, status="estimated") + revised).frame, "kWh", USE, NONE, NONE)


def test_a_file_of_invalid_readings_says_so(look):
    with pytest.raises(InputError, match="flags call every reading invalid"):
        look(table(kWh=USE, status="invalid"))


@pytest.mark.parametrize("missing", [{"a": 0}, {"A*": ["0"]}, {"*": [-1], "a": [0.0, "off"]}])
def test_missing_by_channel(look, missing):
    content = table(a=USE * ~BAD, b=SUN * ~BAD)
    frame = look(content, missing=missing).frame
    check(frame, "a", USE, NONE, BAD)
    check(frame, "b", SUN * ~BAD, NONE, NONE)
    with pytest.raises(InputError, match="no channel 'c'"):
        look(content, missing={"c": 0})


@pytest.mark.parametrize("options", [{}, {"channels": ["day kWh"]}, {"cadence": "6h"}])
def test_an_idle_tariff_is_zero_whatever_else_is_asked(look, options):
    is_day = (TIMES.hour >= 7) & (TIMES.hour < 23)
    content = table(**{"day kWh": np.where(is_day, USE, np.nan), "night kWh": np.where(is_day, np.nan, USE)})
    inspection = look(content, **options)
    expected = pd.Series(USE * is_day, TIMES).resample(options.get("cadence", "1h")).sum()
    np.testing.assert_allclose(inspection.frame["day kWh"], expected)
    assert inspection.warnings == [] and "--blanks" in str(inspection)
    kept = look(content, blanks="gaps", **options).frame
    assert kept["day kWh"].isna().any() and kept.attrs["blanks"] == "gaps"


def test_a_column_named_like_a_flag_may_name_the_channels(look):
    parts = (table(value=values, **{"Read Type": name}) for name, values in (("In kW", USE), ("Out kW", SUN)))
    inspection = look("".join(parts))
    check(inspection.frame, "In kW", USE, NONE, NONE)
    check(inspection.frame, "Out kW", SUN, NONE, NONE)
    assert inspection.warnings == []
