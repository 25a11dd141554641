"""Who is fitted with whom."""

import numpy as np
import pandas as pd
import pyarrow as pa
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from npil_jax.fleet import census, cohorts
from npil_jax.fleet.pieces import Heading
from npil_jax.fleet.reading import Meter

unchanging_fixtures = settings(suppress_health_check=[HealthCheck.function_scoped_fixture], max_examples=25)
ROWS = st.lists(st.tuples(st.text("abÄ1", min_size=1, max_size=2), st.sampled_from("xyz")), min_size=1)


def counted(pieces):
    whole = census.Census()
    for piece in filter(None, pieces):
        rows = pa.table(list(map(list, zip(*piece, strict=True))), ["meter", "word"])
        whole.count(Heading("", rows.schema, {}, ()), rows, "meter")
    return whole


@unchanging_fixtures
@given(ROWS, st.randoms())
def test_batches_and_sample_depend_only_on_which_rows_there_are(monkeypatch, rows, random):
    monkeypatch.setattr(census, "FEW_WORDS", 2)
    mixed = random.sample(rows, len(rows))
    ours, theirs = counted([rows]), counted([mixed[at::3] for at in range(3)])
    assert ours.batches() == theirs.batches() and ours.sample() == theirs.sample()
    names = [name for name, _ in mixed]
    places = census.places_by_batch(pa.array(names), census.first_meters(ours.batches()))
    for batch in ours.batches():
        assert places[batch.number].tolist() == [at for at, name in enumerate(names) if name in batch.meters]


def test_long_meters_make_smaller_batches(monkeypatch):
    monkeypatch.setattr(census, "BATCH_ROWS", 4)
    batches = counted([[(name, "x") for name in "aaaaabbccdefg"]]).batches()
    assert ["".join(batch.meters) for batch in batches] == ["a", "bc", "def", "g"]


@unchanging_fixtures
@given(st.lists(st.tuples(st.integers(0, 40), st.integers(2, 60), st.sampled_from([1, 2]), st.booleans())))
def test_a_cohort_has_one_even_grid_that_each_meter_mostly_spans(spans):
    meters = []
    for at, (start, rows, hours, is_open) in enumerate(spans):
        step = pd.Timedelta(hours=hours)
        times = pd.date_range(pd.Timestamp("2024-05-01") + pd.Timedelta(hours=start), periods=rows, freq=step)
        values = np.append(np.ones(rows - 1), np.nan if is_open else 1)
        meters.append(Meter(str(at), pd.DataFrame({"kwh": values}, times), step, []))
    found = list(cohorts.form_cohorts(meters, lambda meter: not cohorts.has_open_end(meter)))
    assert sorted(meter.name for cohort in found for meter in cohort) == sorted(each.name for each in meters)
    for cohort in found:
        grid, is_open = cohorts.common_grid(cohort), any(map(cohorts.has_open_end, cohort))
        for meter in cohort:
            assert set(grid[1:] - grid[:-1]) == {meter.step} and meter.frame.index.isin(grid).all()
            assert len(meter.frame) >= len(grid) * (1 if is_open else cohorts.LEAST_SPANNED)


def test_meters_of_nearly_one_span_are_fitted_together():
    times = pd.date_range("2024-05-01", periods=100, freq="1h")
    frames = (pd.DataFrame({"kwh": 1.0}, times[at : 90 + at]) for at in range(10))
    meters = [Meter(str(at), frame, pd.Timedelta("1h"), []) for at, frame in enumerate(frames)]
    assert len(list(cohorts.form_cohorts(meters, lambda meter: not cohorts.has_open_end(meter)))) == 1


def test_a_cohort_of_too_many_cells_is_cut_between_meters(monkeypatch):
    monkeypatch.setattr(cohorts, "MAX_CELLS", 700)
    frame = pd.DataFrame({"in": 1.0, "out": 1.0}, pd.date_range("2024-05-01", periods=100, freq="1h"))
    meters = [Meter(str(at), frame, pd.Timedelta("1h"), []) for at in range(7)]
    assert list(map(len, cohorts.form_cohorts(meters, lambda meter: True))) == [2, 2, 3]
