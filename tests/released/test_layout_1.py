"""A saved layout must go on meaning what it meant. If this fails, its format needs a new version."""

from pathlib import Path

import pytest

import npil_jax

FOLDER = Path(__file__).parent / "layout_1"


@pytest.mark.filterwarnings("error")
def test_a_saved_layout_reads_as_it_did():
    frame = npil_jax.read(FOLDER / "meter.csv", layout=FOLDER / "meter.toml")
    assert frame.sum().to_dict() == pytest.approx({"Import": 2.64, "Einspeisung": 1.32})
    assert (frame.index[0].isoformat(), frame.attrs["stamps"]) == ("2024-02-13T01:00:00+01:00", "end")
    assert frame.attrs["kinds"] == dict.fromkeys(frame, "energy")
    assert npil_jax.recover(frame, method="linear").estimated.sum().tolist() == [1, 1]
