import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from slim_stream.geo.records import Records
from slim_stream.geo.watermark import HORIZON_MOVES, Witnesses, horizon_ms
from slim_stream.settings import LinkageSettings
from slim_stream.tables.arrays import HIGHEST, LOWEST
from tests.support import plain

seeded = settings(derandomize=True, deadline=None, max_examples=50, database=None)
sightings = st.lists(st.tuples(st.integers(0, 5), st.integers(-5, 20)))


def witnesses_of(seen, arrived_ms=HIGHEST):
    return Witnesses.among(plain.table(Records, [(*each, 0) for each in seen]), arrived_ms)


@seeded
@given(sightings)
def test_the_watermark_is_the_time_that_three_entities_have_reached(seen):
    latest = sorted(dict(sorted(seen)).values())
    assert witnesses_of(seen).watermark_ms == (latest[-3] if len(latest) >= 3 else None)


@seeded
@given(sightings, sightings)
def test_the_witnesses_of_parts_give_those_of_the_whole(first, second):
    joint = Witnesses.joint([witnesses_of(first), witnesses_of(second)])
    assert plain.tuples(joint) == plain.tuples(witnesses_of(first + second))


def test_event_time_does_not_run_ahead_of_arrival():
    assert witnesses_of([(1, 90), (2, 90), (3, 90), (4, 10)], arrived_ms=12).watermark_ms == 12


def test_one_wrong_clock_does_not_move_the_watermark():
    assert witnesses_of([(1, 10), (2, 10), (3, 10), (4, 10**12)]).watermark_ms == 10


@pytest.mark.parametrize("retention", ["1m", "1h", "30d"])
@seeded
@given(watermark=st.integers(0, 2 * 10**12))
def test_the_horizon_is_a_window_boundary_at_most_a_step_early(retention, watermark):
    chosen = LinkageSettings(retention=retention)
    horizon = horizon_ms(watermark, chosen.retention, chosen.window)
    early_s = (watermark - horizon) / 1000 - chosen.retention
    assert horizon % 900_000 == 0
    assert 0 <= early_s < max(chosen.window, chosen.retention / HORIZON_MOVES)


def test_nothing_expires_without_a_retention_or_a_watermark():
    assert horizon_ms(10**12, None, 900) == LOWEST
    assert horizon_ms(None, 3600, 900) == LOWEST
