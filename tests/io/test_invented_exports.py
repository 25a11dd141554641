"""Invented files in the shapes of real exports. Those beyond guessing have a layout in tests/layouts."""

from pathlib import Path

import pandas as pd
import pytest

from npil_jax import InputError, Layout
from npil_jax.io.reader import inspect

FILES, LAYOUTS = Path(__file__).with_name("files") / "exports", Path(__file__).parents[1] / "layouts"
BERLIN, LONDON, NEW_YORK, VIENNA = "Europe/Berlin", "Europe/London", "America/New_York", "Europe/Vienna"
DAILY, HOURLY = {"cadence": "1D"}, {"cadence": "1h"}

# The zone, further options, the first time, the number of rows, and the sum of each channel.
CASES = {
    "stamps_end_the_interval": ("Europe/Warsaw", DAILY, "2025-01-14", 7, [88.999]),
    "name_outweighs_title_unit": (NEW_YORK, DAILY, None, 7, [71985, 15755]),
    "unit_spreads_to_amperes": (BERLIN, HOURLY | {"channels": ["Line1*"]}, None, 72, [199.465]),
    "dates_beside_zone_column": ("Europe/Madrid", {}, "2023-07-01", 31, [664.2]),
    "zone_name_then_offset": ("Europe/Amsterdam", {}, "2023-08-14", 120, [53615]),
    "spring_quarter_written_at_0200": ("America/Chicago", {}, "2024-03-08", 476, [142.174]),
    "split_energy_finer": ("UTC", {"cadence": "15min"}, "2025-04-07", 1344, [156.634]),
    "ha_energy_week_with_power_columns": (BERLIN, {}, "2026-02-02", 7, [65.402, 65.402]),
    "ha_energy_costs_hide_units": (
        BERLIN,
        DAILY | {"channels": ["*_in", "*gasmeter"]},
        None,
        3,
        [28.918, 14.43],
    ),
    "ha_energy_water_in_litres": (BERLIN, DAILY | {"channels": ["*watermeter"]}, None, 3, [1361]),
    "green_button_three_tou_types": (NEW_YORK, {}, None, 96, [5483, 5557, 36013]),
    "green_button_rare_cpp_types": (NEW_YORK, {}, None, 120, [59571, 531, 292]),
    "green_button_one_day_long_reading": (NEW_YORK, {}, None, 168, [108684]),
    "green_button_second_time_parameters": (None, DAILY, "2024-06-03T00:00-04:00", 2, None),
    "green_button_dst_rules_ignored": (None, DAILY, "2022-03-14T00:00-06:00", 2, None),
    "nem12_exchange_day_new_interval": ("Australia/Brisbane", {}, None, 336, [120.903]),
    "nem12_longer_interval_lower_use": ("Australia/Brisbane", {}, None, 384, [103.143]),
    "serials_in_1904_workbook": (LONDON, {}, "2024-03-04", 96, None),
    "hidden_sheet_first": (LONDON, {}, None, 96, [47.083]),
    "parquet_filtered_row_index": (LONDON, {}, None, 96, [44.534]),
    "energy_since_last_poll": ("Asia/Kolkata", {}, None, None, [735.743]),
    "spring_zeros_after_end_stamp": (BERLIN, {}, "2023-03-24 00:15", 380, [7097]),
    "midnight_date_beside_time": ("America/Chicago", {}, "2024-07-15", 480, [55.459]),
    "duration_taken_for_time": ("America/Denver", {"channels": ["Harvest*"]}, "2025-05-10", 30, [30610]),
    "hours_inside_headings": ("Asia/Seoul", {}, "2024-04-13", 336, [6292.18, 4100.64, 9157.12]),
    "unit_in_another_script": ("Asia/Jerusalem", HOURLY, None, 96, [43.657]),
    "site_hourly_Wh": ("UTC", DAILY, None, 14, [108704]),
    "zone_column_ignores_summer": (BERLIN, {}, "2025-07-14", None, None),
    "status_as_number": ("Europe/Prague", {}, None, None, [122.577]),
    "market_records_without_header": ("Pacific/Auckland", {}, "2025-05-13", 192, [43.63]),
    "flag_column_named_by_its_legend": (VIENNA, {}, None, 336, [120.727]),
    "flag_column_without_a_name": (VIENNA, {}, None, 336, [124.114]),
    "half_hours_in_brackets": (LONDON, {}, "2022-03-07", 336, [518.995]),
    "hours_as_decimal_headings": ("Australia/Sydney", {}, "2022-03-07", 336, [247.697]),
    "energy_named_only_in_legend": (VIENNA, DAILY, None, 10, [352.705]),
    "bookkeeping_columns_as_channels": ("UTC", {}, None, None, [182.654]),
}


def file(name):
    (path,) = FILES.glob(f"{name}.*")
    return path


def with_its_layout(name):
    tz, options, *_ = CASES.get(name, ("Europe/Brussels", {}))
    layout = LAYOUTS / f"{name}.toml"
    return inspect(file(name), tz=tz, **options, layout=layout if layout.exists() else None)


@pytest.mark.parametrize("name", CASES)
def test_the_table_is_right_and_its_saved_layout_gives_it_again_without_doubts(name, tmp_path):
    tz, options, first, rows, sums = CASES[name]
    frame = (inspection := with_its_layout(name)).frame
    assert first is None or frame.index[0] == pd.Timestamp(first, **({"tz": tz} if tz else {}))
    assert rows in (None, len(frame))
    assert sums is None or frame.sum().tolist() == pytest.approx(sums, abs=0.002)

    inspection.layout.save(tmp_path / "saved.toml")
    again = inspect(file(name), layout=tmp_path / "saved.toml", cadence=options.get("cadence"))
    pd.testing.assert_frame_equal(again.frame, frame, check_exact=True)
    assert again.frame.attrs == frame.attrs
    assert [line for line in again.warnings if "layout" in line] == []


@pytest.mark.parametrize("layout", sorted(LAYOUTS.glob("*.toml")), ids=lambda path: path.stem)
def test_a_short_layout_settles_what_a_message_asks_for(layout):
    assert len(layout.read_text(encoding="utf-8").splitlines()) <= 8
    tz, options, *_ = CASES.get(layout.stem, ("Europe/Brussels", {}))
    right = with_its_layout(layout.stem).frame
    try:
        unaided = inspect(file(layout.stem), tz=tz, **options)
    except InputError as error:
        assert "--layout" in str(error)
    else:
        is_right = unaided.frame.equals(right) and unaided.frame.attrs == right.attrs
        assert is_right or "--layout" in " ".join(unaided.warnings)


@pytest.mark.parametrize(
    ("name", "measured"),
    [("flag_column_named_by_its_legend", 111.14), ("flag_column_without_a_name", 119.019)],
)
def test_stated_flags_mark_their_estimates(name, measured):
    (balance,) = with_its_layout(name).balances.values()
    assert balance.measured == pytest.approx(measured, abs=0.002)


def test_blanks_that_a_status_calls_unused_are_zero():
    assert with_its_layout("tariff_rows_blank_when_unused").frame.notna().all(axis=None)


@pytest.mark.parametrize(
    ("name", "tz", "cause"),
    [
        ("edifact_mscons", BERLIN, "EDIFACT MSCONS"),
        ("advice_names_wrong_offset", "Australia/Sydney", r"\+10:00"),
    ],
)
def test_a_refusal_names_its_cause(name, tz, cause):
    with pytest.raises(InputError, match=cause):
        inspect(file(name), tz=tz)


def test_the_advised_offset_reads_the_file():
    frame = inspect(
        file("advice_names_wrong_offset"), tz="Australia/Sydney", layout=Layout(zone="+10:00")
    ).frame
    assert frame.notna().all(axis=None) and frame.index[0].isoformat() == "2024-10-04T00:00:00+10:00"


def test_kinds_of_a_price_and_of_a_counter_that_flickers():
    assert list(inspect(file("price_taken_for_energy")).frame.attrs["kinds"].values()) == ["energy", "level"]
    assert list(inspect(file("counter_dips_by_last_digit")).frame.attrs["kinds"].values()) == ["register"]


def test_an_autumn_hour_of_zero_holds_no_two_hours():
    inspection = inspect(file("autumn_hour_of_zero"), tz=NEW_YORK)
    assert inspection.layout.repeated_hour == "once" and inspection.frame.isna().sum().item() == 1


def test_the_stamps_of_home_assistants_means_are_in_doubt():
    (warning,) = inspect(file("ha_history_means_stamped_at_end")).warnings
    assert "--stamps" in warning
    assert inspect(file("ha_history_means_stamped_at_end"), stamps="end").warnings == []
