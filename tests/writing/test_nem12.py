"""NEM12 comes back valid. The package nemreader is the independent reader."""

import gzip
import re
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from nemreader import NEMFile

import npil_jax

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
HEADER, UPDATED = "100,NEM12,202403200900,MDPX,RETX", "20240320090000"


def stream(suffix="E1", minutes=30, unit="kWh", meter="M1", nmi="4000000001"):
    return [f"200,{nmi},E1B1,{suffix},{suffix},N1,{meter},{unit},{minutes},"]


def day(number, minutes=30, nulls=(), scale=1, updated=UPDATED):
    """Return a day of March 2024. `nulls` is the first and last null interval, counted from 1."""
    count = 1440 // minutes
    values = np.random.default_rng(number).uniform(0.4, 0.8, count) * minutes / 60 * scale
    cells, marks = [f"{value:.3f}" for value in values], []
    if nulls:
        first, last = nulls
        cells[first - 1 : last] = ["0"] * (last - first + 1)
        ranges = [(1, first - 1, "A"), (first, last, "N"), (last + 1, count, "A")]
        marks = [f"400,{a},{b},{quality},," for a, b, quality in ranges if a <= b]
    return [f"300,202403{number:02},{','.join(cells)},{'V' if nulls else 'A'},,,{updated},", *marks]


def save(*parts, ending="\r\n"):
    lines = [HEADER, *(line for part in parts for line in part), "900"]
    Path("in.csv").write_bytes("".join(line + ending for line in lines).encode())


def lines_of(path):
    return Path(path).read_bytes().splitlines(keepends=True)


def check_rules(path):
    """Check the rules of the specification that nemreader lets pass."""
    rows = [line.split(",") for line in Path(path).read_text().splitlines()]
    assert rows[0][:2] == ["100", "NEM12"] and rows[-1] == ["900"]
    count = covered = 0
    for kind, *cells in rows[1:]:
        assert kind == "400" or covered == count, "A variable day is not covered"
        if kind == "200":
            count = covered = 1440 // int(cells[7])
            last_date = ""
        elif kind == "300":
            assert len(cells) == 1 + count + 5 and cells[0] >= last_date
            assert all(re.fullmatch(r"\d+(\.\d+)?", cell) for cell in cells[1 : 1 + count])
            assert re.fullmatch(r"\d{14}", cells[-2])
            mark, last_date = cells[1 + count : 4 + count], cells[0]
            covered = 0 if mark[0] == "V" else count
        elif kind == "400":
            assert int(cells[0]) == covered + 1 <= int(cells[1]) and cells[2] != "V"
            covered, mark = int(cells[1]), cells[2:]
        if kind in ("300", "400"):
            assert len(mark) == 3 and re.fullmatch(r"[ANV],\d*|[SF]\d\d,\d+", ",".join(mark[:2]))


def intervals(path, suffix="E1", nmi="4000000001"):
    check_rules(path)
    found = NEMFile(str(path), strict=True).nem_data().readings[nmi][suffix]
    rows = [(each.read_value, each.quality_method, each.event_code) for each in found]
    return pd.DataFrame(rows, [each.t_start for each in found], ["value", "quality", "reason"])


@st.composite
def files(draw):
    minutes = draw(st.sampled_from([5, 15, 30]))
    parts = []
    for suffix in draw(st.sampled_from([["E1"], ["E1", "B1"]])):
        parts.append(stream(suffix, minutes))
        for number in sorted(draw(st.sets(st.integers(1, 6), min_size=2))):
            nulls = sorted(draw(st.tuples(*[st.integers(1, 47)] * 2))) if draw(st.booleans()) else ()
            parts.append(day(number, minutes, nulls))
    return parts


@settings(max_examples=25, suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(
    parts=files(), ending=st.sampled_from(["\n", "\r\n"]), tz=st.sampled_from([None, "Australia/Adelaide"])
)
def test_the_file_reads_back_whole_with_its_measured_lines_unchanged(parts, ending, tz):
    save(*parts, ending=ending)
    frame = npil_jax.read("in.csv", tz=tz, blanks="gaps")
    result = npil_jax.recover(frame, method="linear")
    npil_jax.write(result, "out.csv", format="same", source="in.csv", overwrite=True)
    for name in frame:
        written, missing = intervals("out.csv", name[:2]), frame[name].isna().to_numpy()
        assert list(written.index) == list(frame.index.tz_convert("+10:00").tz_localize(None))
        assert list(written["quality"]) == list(np.where(missing, "S17", "A"))
        assert list(written["value"][~missing]) == list(frame[name].dropna())
        np.testing.assert_allclose(written["value"], result.frame[name], atol=0.001)
    again = npil_jax.recover(npil_jax.read("out.csv", tz=tz), method="linear")
    assert again.gaps.empty and again.estimated.equals(result.estimated)
    remaining = iter(lines_of("out.csv"))
    assert all(line in remaining for line in lines_of("in.csv") if not re.match(rb"400|.*,V,", line))
    assert all(line.endswith(ending.encode()) for line in lines_of("out.csv"))


def test_only_changed_days_are_renewed_and_their_other_marks_stay(npil):
    marked = [day(2, nulls=(21, 26))[0], '400,1,20,F14,0,"Storm, 2"', "400,21,26,N,,", "400,27,48,A,79,"]
    save(stream(), day(1), marked, ["500,O,S01,20240303120000,"], day(4))
    said = npil("in.csv -o out.csv --format same --method auto")
    lines = Path("out.csv").read_text().splitlines()
    assert lines[4:8] == [
        marked[1],
        "400,21,26,S18,78,Estimated by npil",
        marked[3],
        "500,O,S01,20240303120000,",
    ]
    days = [line.split(",") for line in lines if line.startswith("300")]
    assert [(cells[1][-1], cells[50], cells[53] > UPDATED) for cells in days] == [
        *(("1", "A", False), ("2", "V", True), ("3", "S18", True), ("4", "A", False))
    ]
    assert "not those of a metering provider" in said


def test_a_whole_file_comes_back_byte_for_byte(npil):
    save(stream(), day(1), day(2))
    Path("in.csv").write_bytes(
        b"\xef\xbb\xbf" + Path("in.csv").read_bytes().replace(b"M1", b"Z\xe4").rstrip()
    )
    npil("in.csv -o out.csv --format same")
    assert Path("out.csv").read_bytes() == Path("in.csv").read_bytes()


def test_each_day_keeps_its_own_interval_and_unit(npil):
    later = [stream(minutes=5, unit="Wh"), day(4, 5, (13, 24), 1000), day(6, 5, scale=1000)]
    save(stream(), day(1), day(3), *later)
    npil("in.csv -o out.csv --format same")
    written = intervals("out.csv")
    assert list(written.groupby(written.index.day).size()) == [48, 48, 48, 288, 288, 288]
    assert (written["quality"] == "S17").sum() == 48 + 12 + 288
    kwh = written["value"] / np.where(written.index.day > 3, 1000, 1)
    filled = npil_jax.recover(npil_jax.read("in.csv"), method="linear").frame.iloc[:, 0]
    np.testing.assert_allclose(kwh.resample("30min").sum(), filled, atol=0.001)
    np.testing.assert_allclose(kwh.resample("1D").sum(), filled.resample("1D").sum(), atol=0.0005)


def test_what_is_left_empty_stays_null_or_absent(npil):
    nulls = day(2, nulls=(5, 40))
    nulls[0] = re.sub(r"[\d.]+,V", ",V", nulls[0])
    save(stream(), day(1), nulls, day(3), day(5))
    assert "36 interval(s)" in npil("in.csv -o out.csv --format same --max-gap 1h")
    written = intervals("out.csv")
    assert written["quality"].value_counts().to_dict() == {"A": 4 * 48 - 37, "N": 36, "S17": 1}


def test_days_and_streams_that_were_not_read_stay_as_they_are(npil):
    save(stream(), day(1, nulls=(3, 4)), day(2), day(4), stream("B1"), day(1), day(4))
    npil("in.csv -o out.csv --format same --channels E1* --start 2024-03-02")
    (added,) = (line for line in lines_of("out.csv") if line not in lines_of("in.csv"))
    assert added.startswith(b"300,20240303,") and len(lines_of("out.csv")) == len(lines_of("in.csv")) + 1


def test_meters_are_told_apart_and_the_revision_in_force_is_filled(npil):
    revised = [day(2, nulls=(3, 4), updated="20990101000000"), day(2, scale=2)]
    save(stream(), day(1), *revised, stream(nmi="4000000002"), day(1, scale=9))
    npil("in.csv -o out.csv --format same")
    filled = npil_jax.recover(npil_jax.read("in.csv"), method="linear").frame
    np.testing.assert_allclose(npil_jax.read("out.csv"), filled, atol=0.001)
    assert len(intervals("out.csv", nmi="4000000002")) == 96


def test_the_day_of_an_exchange_is_not_counted_twice(npil):
    save(stream(), day(1), day(2, nulls=(21, 48)), stream(meter="M2"), day(2, nulls=(1, 24)), day(3))
    npil("in.csv -o out.csv --format same")
    written = intervals("out.csv")
    filled = npil_jax.recover(npil_jax.read("in.csv"), method="linear").frame.iloc[:, 0]
    np.testing.assert_allclose(written["value"].groupby(level=0).sum(), filled, atol=0.001)
    assert (written["quality"] == "S17").sum() == 4


def test_a_repaired_reading_becomes_a_substitute(npil):
    days = [day(number) for number in range(1, 9)]
    days[3][0] = re.sub(r"[\d.]+,A", "65535,A", days[3][0])
    save(stream(), *days)
    npil("in.csv -o out.csv --format same --repair")
    written = intervals("out.csv")
    assert list(written.index[written["quality"] == "S17"]) == [pd.Timestamp("2024-03-04 23:30")]
    assert written["value"].max() < 1


def test_a_spreadsheets_separators_are_kept_and_the_file_is_closed(npil):
    save(stream(), day(1), day(3), stream("B1"), day(1), day(2))
    text = Path("in.csv").read_text().replace(",", ";").replace(".", ",").removesuffix("\n900\n")
    Path("in.csv").write_text(text)
    npil("in.csv -o out.csv --format same")
    written = Path("out.csv").read_text()
    assert "." not in written
    Path("plain.csv").write_text(written.replace(",", ".").replace(";", ","))
    assert len(intervals("plain.csv")) == len(intervals("plain.csv", "B1")) == 144


def test_a_table_whose_stamps_end_their_intervals_lands_in_the_same_intervals():
    save(stream(), day(1), day(2, nulls=(1, 4)))
    frame = npil_jax.read("in.csv").shift(freq="30min")
    frame.attrs["stamps"] = "end"
    npil_jax.write(npil_jax.recover(frame, method="linear"), "out.csv", format="same", source="in.csv")
    assert list(np.flatnonzero(intervals("out.csv")["quality"] == "S17")) == [48, 49, 50, 51]


def test_a_table_that_is_not_the_sources_is_refused():
    save(stream(), day(1), day(3))
    frame = npil_jax.read("in.csv")
    for other, cause in (
        (frame * 1000, "not those of the source"),
        (frame.set_axis(["power"], axis=1), "no stream 'power'"),
        (frame.tz_localize(None), "time zone"),
    ):
        with pytest.raises(npil_jax.InputError, match=cause):
            npil_jax.write(
                npil_jax.recover(other, method="linear"), "out.csv", format="same", source="in.csv"
            )
    assert not Path("out.csv").exists()


def test_what_cannot_be_written_back_is_refused_before_fitting(refused):
    save(stream(), day(1), day(3))
    npil_jax.read("in.csv").to_parquet("in.parquet")
    Path("in.csv.gz").write_bytes(gzip.compress(Path("in.csv").read_bytes()))
    with zipfile.ZipFile("in.zip", "w") as archive:
        archive.write("in.csv")
    for name in ("in.parquet", "in.csv.gz", "in.zip"):
        assert "cannot be written back" in refused(f"{name} -o out.csv --format same")
    assert "leave out --cadence" in refused("in.csv -o out.csv --format same --cadence 1h")
    assert "no place for --totals" in refused("in.csv -o out.csv --format same --totals 1D")
    assert "overwrite" in refused("in.csv -o . --format same")


def test_a_folders_files_keep_their_names_and_a_table_is_not_taken_for_them(npil):
    save(stream(), day(1), day(3))
    Path("in").mkdir()
    Path("in/b.nem12").write_bytes(Path("in.csv").read_bytes())
    Path("in.csv").rename("in/a.csv")
    npil("in -o out")
    npil("in -o out --format same")
    assert len(intervals("out/a.csv")) == len(intervals("out/b.nem12")) == 144
    assert npil("in -o out --format same").count("skipped") == 2
