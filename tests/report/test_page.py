import base64
import io
import re
from html.parser import HTMLParser

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from PIL import Image

from npil_jax import recover
from npil_jax.recovery.summary import as_share
from npil_jax.report import fills, gap_map
from npil_jax.report.errors import describe_errors
from npil_jax.report.markup import as_length
from npil_jax.report.page import render_page
from npil_jax.report.ticks import round_times, value_ticks

pytestmark = pytest.mark.usefixtures("quick_summaries")


class Page(HTMLParser):
    """A page as an HTML parser sees it."""

    def __init__(self, frame, title="meter.csv", notes=(), **options):
        super().__init__()
        self.recovery = recover(frame, method="linear", **options)
        self.html = render_page(self.recovery, title, notes)
        self.elements, self.texts, self.rows, self.in_cell = [], [], [], False
        self.feed(self.html)

    def handle_starttag(self, name, attributes):
        self.elements.append((name, dict(attributes)))
        if name == "tr":
            self.rows.append([])
        self.in_cell |= name == "td"

    def handle_endtag(self, name):
        self.in_cell &= name != "td"

    def handle_data(self, text):
        self.texts.append(text)
        if self.in_cell:
            self.rows[-1].append(text)

    def maps(self):
        sources = [attributes["src"].partition(",")[2] for name, attributes in self.elements if name == "img"]
        return [np.asarray(Image.open(io.BytesIO(base64.b64decode(source)))) for source in sources]

    def points(self, style):
        """Return the points of each figure's path of one class."""
        paths = [each["d"] for name, each in self.elements if name == "path" and each["class"] == style]
        return [np.array(re.findall(r"([-\d.]+),([-\d.]+)", path), float).reshape(-1, 2) for path in paths]


def readings(periods=672, freq="15min", names=("power",), start="2024-05-01", tz=None):
    index = pd.date_range(start, periods=periods, freq=freq, tz=tz)
    return pd.DataFrame(np.random.default_rng(0).uniform(100, 900, (periods, len(names))), index, list(names))


def marked(picture):
    """Return the (row, column) of each cell that shows missing readings."""
    is_marked = (picture[..., :3] != gap_map.MEASURED).any(axis=-1) & (picture[..., 3] > 0)
    return [tuple(cell) for cell in np.argwhere(is_marked).tolist()]


def test_names_stay_text_and_the_page_loads_nothing():
    names = ["<script>alert(1)</script>", '"><img src=x onerror=alert(1)>', "</style>&amp; $x$ 電力"]
    frame = readings(names=names)
    for position in range(3):
        frame.iloc[100 * position + 50 : 100 * position + 60, position] = np.nan
    page = Page(frame, "</title><iframe>", ["<a href=x>"])
    assert all(page.texts.count(name) >= 4 for name in names)
    assert {"</title><iframe>", "<a href=x>"} <= set(page.texts)
    assert not {"script", "iframe", "a", "link"} & {name for name, _ in page.elements}
    sources = [value for _, each in page.elements for key, value in each.items() if key in ("src", "href")]
    assert len(sources) == 3 and all(source.startswith("data:image/png") for source in sources)
    assert not re.search(r"https?:|url\(|@import", page.html)


def test_the_map_follows_the_local_clock(monkeypatch):
    monkeypatch.setattr(gap_map, "BLOCK", 50)
    frame = readings(120, "1h", start="2024-03-29 06:00", tz="Europe/Paris")
    frame.loc["2024-03-30 18:00"] = frame.loc["2024-04-02 18:00"] = np.nan
    [picture] = Page(frame).maps()
    assert picture.shape[:2] == (24, 6)
    assert marked(picture) == [(18, 1), (18, 4)]
    assert (picture[18, 1, :3] == gap_map.ALL_MISSING).all()
    is_outside = picture[..., 3] == 0
    assert is_outside[:, 0].tolist() == [True] * 6 + [False] * 18
    assert np.flatnonzero(is_outside[:, 2]).tolist() == [2]


def test_one_missing_reading_in_years_shows_and_the_page_stays_small():
    frame = readings(4 * 365 * 24, "1h", start="2020-01-01")
    frame.iloc[600 * 24 + 7] = np.nan
    page = Page(frame)
    assert marked(page.maps()[0]) == [(7, 100)]
    assert "Each column is 6 days" in page.html and len(page.html) < 50_000


def test_gaps_left_empty_are_on_the_map_but_not_among_the_fills():
    frame = readings()
    frame.iloc[96:192] = frame.iloc[300:302] = np.nan
    page = Page(frame, max_gap="1h")
    assert len(marked(page.maps()[0])) == 98
    assert "30 min from 2024-05-04 03:00" in page.texts and len(page.points("band")) == 1
    assert ["power", "level", "85.4%", "0.3%", "14.3%", "2", "1 d"] in page.rows


def test_gap_lengths_and_errors_are_tabulated():
    frame = readings()
    for start, steps in ((10, 1), (20, 1), (30, 4), (50, 5), (100, 24)):
        frame.iloc[start : start + steps] = np.nan
    page = Page(frame)
    lengths = [["15 min (one step)", "2", "2"], ["15 min to 1 h", "1", "4"], ["1 h to 6 h", "2", "29"]]
    assert [row for row in page.rows if len(row) == 3] == lengths
    errors = [row for row in page.rows if len(row) == 9]
    assert [row[1] for row in errors] == page.recovery.errors["gap_length"].tolist() != []
    for row, error in zip(errors, page.recovery.errors.itertuples(), strict=True):
        np.testing.assert_allclose(float(row[2]), error.rmse, rtol=0.005)
        assert (row[3] == "very uncertain") == (error.rmse_high > 4 * error.rmse_low)


def test_the_errors_give_the_best_rmse_and_words_for_a_wide_range():
    figures = {"gaps": 22, "readings": 107, "rmse": 41.6, "linear_rmse": 44.4, "covered": 0.9}
    ranges = {"channel": ["calm", "wild"], "rmse_low": [32, 6.61], "rmse_high": [54.1, 262]}
    _, table, note = describe_errors(pd.DataFrame({"gap_length": "short", **figures, **ranges}), 0.9)
    rows = [[cell.text for cell in row][2:5] for row in table.iter("tr")][1:]
    assert rows == [["41.6", "32 to 54", "44.4"], ["41.6", "very uncertain", "44.4"]]
    assert "over twice" in note.text


def test_the_page_says_how_far_to_trust_each_channel_as_the_summary_does():
    frame = readings()
    frame.iloc[100:120] = np.nan
    page = Page(frame)
    line = page.recovery.summary().splitlines()[-1].strip()
    assert "good to within" in line and line in page.texts


def test_a_fill_is_drawn_to_the_scale_of_its_axis():
    frame = readings()
    frame.iloc[299:311, 0] = [200, *[np.nan] * 10, 750]
    page = Page(frame)
    recovery, [line], [band] = page.recovery, page.points("estimate"), page.points("band")
    ticks = [(float(top), float(label)) for top, label in re.findall(r'"top:([\d.]+)%">(\d+)<', page.html)]
    scale = np.poly1d(np.polyfit(*np.transpose(ticks), 1))
    np.testing.assert_allclose(scale(line[:, 1] / 10), np.arange(200, 751, 50), atol=1.5)
    np.testing.assert_allclose(line[:, 0], np.arange(19, 31) / 49 * fills.SIZE, atol=0.1)
    outline = np.concatenate([recovery.lower["power"][299:311], recovery.upper["power"][299:311][::-1]])
    np.testing.assert_allclose(scale(band[:, 1] / 10), outline, atol=1.5)


def test_a_long_fill_keeps_the_peaks_around_it():
    frame = readings(20_000, "1s")
    frame.iloc[8000:12_000], frame.iloc[7001] = np.nan, 9000.0
    [measured] = Page(frame).points("measured")
    assert len(measured) <= 2 * fills.MAX_POINTS
    assert (measured[:, 1] < 0.1 * fills.SIZE).sum() == 1


def test_many_channels_fold_away_and_one_outage_does_not_take_every_figure():
    frame = readings(200, names=[f"circuit {number}" for number in range(30)])
    frame.iloc[150:170] = np.nan
    for position in range(30):
        frame.iloc[4 * position + 1, position] = np.nan
    page = Page(frame)
    assert len(page.maps()) == 1 + 24 and "All 30 channel(s) with readings" in page.texts
    assert sum(len(row) == 7 for row in page.rows) == 30
    assert page.texts.count("5 h from 2024-05-02 13:30") == 3 and len(page.points("band")) == fills.MAX_FILLS
    assert len(page.points("drawn")) == fills.MAX_FILLS


def test_a_fleets_summary_stays_short_and_adds_up_its_channels():
    frame = readings(200, names=[f"home {number} (kW)" for number in range(40)])
    for position in range(40):
        frame.iloc[3 * position + 10 : 3 * position + 12 + position // 4, position] = np.nan
    recovery = recover(frame, method="linear")
    lines = recovery.summary().splitlines()
    assert len(lines) < 28 and lines[2].startswith("home 36")
    assert lines[1].split()[:6] == ["all", "40", "in", "kWh", "kWh", f"{frame.sum().sum() / 4:,.0f}"]


@pytest.mark.filterwarnings("ignore:.*suspect")
@pytest.mark.parametrize(
    ("options", "outcome"),
    [({}, "kept"), ({"repair": True}, "repaired"), ({"repair": True, "max_gap": "1h"}, "left empty")],
)
def test_suspect_readings_are_listed_with_what_became_of_them(options, outcome):
    frame = readings()
    frame.iloc[100:200] = 777.7
    assert [row[-1] for row in Page(frame, **options).rows if "stuck" in row] == [outcome]


def test_a_whole_record_says_so():
    page = Page(readings())
    assert "No reading is missing." in page.html and "Longest fills" not in page.texts
    assert marked(page.maps()[0]) == []


@pytest.mark.filterwarnings("ignore::UserWarning")
@given(
    periods=st.integers(2, 1200),
    freq=st.sampled_from(["100ms", "1s", "7s", "25min", "1h", "1D", "7D"]),
    tz=st.sampled_from([None, "Europe/London", "America/Havana", "Australia/Lord_Howe"]),
    scale=st.sampled_from([0, 1e-20, 1e-6, 1, -1e15]),
    offset=st.sampled_from([0, 1e9]),
    share=st.sampled_from([0.02, 0.5, 0.98]),
)
def test_any_record_is_drawn_inside_its_frames(periods, freq, tz, scale, offset, share):
    frame = readings(periods, freq, ("a", "b"), "2023-10-28 23:59:59", tz) * scale + offset
    page = Page(frame.mask(np.random.default_rng(periods).random(frame.shape) < share))
    assert not re.search(r"\b(nan|inf|NaT)\b", re.sub(r'src="[^"]*"', "", page.html))
    for style in ("band", "measured", "estimate"):
        assert all(((points >= 0) & (points <= fills.SIZE)).all() for points in page.points(style))
    assert all(0 <= float(place) <= 100 for place in re.findall(r'"(?:left|top):([-\d.]+)%', page.html))


def test_labels():
    lengths = ["500ms", "59s", "61s", "55h", "47h 59min", "1000D"]
    assert [as_length(pd.Timedelta(length)) for length in lengths] == [
        *("0.5 s", "59 s", "1 min 1 s", "2 d 7 h", "2 d", "1,000 d")
    ]
    assert [as_share(share) for share in (0, 1e-9, 0.25, 1 - 1e-9, 1)] == [
        "0%",
        "<0.1%",
        "25.0%",
        ">99.9%",
        "100%",
    ]
    assert [tick.label for tick in value_ticks(123456.09, 123456.41)][:2] == ["123,456.1", "123,456.2"]
    times = round_times(pd.Timestamp("2024-05-03 17:10"), pd.Timestamp("2024-05-04 13:00"))
    assert list(times.values()) == ["18:00", "4 May", "06:00", "12:00"]
