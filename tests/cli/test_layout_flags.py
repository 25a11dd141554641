"""--save-layout, --layout and --stamps."""

import numpy as np
import pandas as pd
import pytest

from npil_jax.cli import main, one_record

ROWS = [f"2024/{day}/01 {hour:02}:00,{day + hour % 2}" for day in (13, 14, 15) for hour in range(24)]


@pytest.fixture(autouse=True)
def own_folder(tmp_path, monkeypatch, write):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(one_record, "use_compilation_cache", lambda: None)
    write(["time,load", *ROWS], "in/meter.csv")


def test_a_layout_is_saved_from_a_file_that_fails_and_then_serves_a_folder(tmp_path, capsys):
    assert main(["inspect", "in/meter.csv", "--save-layout", "in/meter.toml"]) == 1
    assert "--layout" in capsys.readouterr().err
    layout = tmp_path / "in/meter.toml"
    text = layout.read_text().replace('time_format = "plain"', 'time_format = "%Y/%d/%m %H:%M"')
    command = ["recover", "in", "-o", "out", "--method", "linear", "--layout", str(layout), "--totals", "1D"]
    for scale in (1, 2):  # A changed layout is a new request, whatever the receipt says.
        layout.write_text(f'{text}[channels.load]\nunit = "kWh"\nscale = {scale}\n')
        assert main(command) == 0
        np.testing.assert_allclose(pd.read_csv("out/meter.csv")["load"], scale * np.array([324, 348, 372]))


def test_stamps_move_readings_between_days_but_keep_their_times(write):
    write(
        [
            "time,kWh",
            *(f"{t},{t.day + t.hour % 2}" for t in pd.date_range("2024-01-13 01:00", periods=48, freq="h")),
        ]
    )
    for stamps, sums in (("end", [325, 349]), ("start", [311, 348, 15])):
        assert (
            main(
                [
                    "recover",
                    "meter.csv",
                    "-o",
                    "out.csv",
                    "--method",
                    "linear",
                    "--stamps",
                    stamps,
                    "--totals",
                    "1D",
                ]
            )
            == 0
        )
        assert pd.read_csv("out.csv")["kWh"].tolist() == sums


@pytest.mark.parametrize("target", ["in/meter.csv", "in"])
def test_a_layout_is_saved_only_as_toml(tmp_path, capsys, target):
    assert main(["inspect", "in/meter.csv", "--save-layout", target]) == 1
    assert ".toml" in capsys.readouterr().err and (tmp_path / "in/meter.csv").read_text().count("\n") == 73


def test_a_bad_layout_is_refused_before_any_file_is_read(write, capsys):
    write('stamp = "end"', "meter.toml")
    assert main(["recover", "absent.csv", "-o", "out.csv", "--layout", "meter.toml"]) == 1
    assert "meter.toml: The layout has no key stamp" in capsys.readouterr().err


def test_saving_again_keeps_a_corrected_layout(tmp_path):
    (source := tmp_path / "meter.csv").write_text("time,W\n2024-01-13 00:00,1\n2024-01-13 01:00,3\n")
    (layout := tmp_path / "meter.toml").write_text('stamps = "end"')
    for _ in range(2):
        assert main(["inspect", str(source), "--save-layout", str(layout)]) == 0
    assert [kept.read_text() for kept in tmp_path.glob("meter.toml.*")] == ['stamps = "end"']


@pytest.mark.parametrize(("flags", "warns"), [([], True), (["--kinds", "load=level"], False)])
def test_totals_of_a_channel_without_a_unit_are_in_doubt(write, capsys, flags, warns):
    write(["time,load", *(f"2024-01-13 {hour:02}:00,{hour % 3}" for hour in range(24))], "plain.csv")
    assert (
        main(["recover", "plain.csv", "-o", "out.csv", "--method", "linear", "--totals", "1D", *flags]) == 0
    )
    assert ("totals are means" in capsys.readouterr().err) == warns
