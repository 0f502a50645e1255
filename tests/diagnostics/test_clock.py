import pytest

from slim_stream.diagnostics import clock
from slim_stream.geo.records import Records, split_sides
from tests.support.sides import shards, simulated, totals, with_slow_right_clock

MINUTE, HOUR, DAY = 60_000, 3_600_000, 86_400_000


def offset_of(records, parts=1):
    return clock.find_offset(
        [clock.sample_visits(s, totals(records)) for s in shards(records, parts)]
    )


@pytest.mark.parametrize("behind_ms", [7 * MINUTE, -20 * MINUTE, 330 * MINUTE, -15 * HOUR, 3 * DAY])
def test_a_fleets_offset_is_found(behind_ms):
    assert offset_of(with_slow_right_clock(simulated("fleet", 30), behind_ms)) == behind_ms


@pytest.mark.parametrize("behind_ms", [HOUR, -8 * HOUR, -7 * DAY])
def test_the_offset_of_check_ins_is_found_despite_their_latency(behind_ms):
    assert offset_of(with_slow_right_clock(simulated("checkins", 1000), behind_ms)) == behind_ms


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("overlap", [0, 0.5])
@pytest.mark.parametrize(("shape", "entities"), [("fleet", 3), ("fleet", 30), ("checkins", 1000)])
def test_equal_clocks_show_no_offset(shape, entities, overlap, seed):
    assert offset_of(simulated(shape, entities, overlap=overlap, seed=seed)) is None


@pytest.mark.parametrize("tick_ms", [HOUR, DAY])
def test_truncated_times_are_no_offset(tick_ms):
    records = simulated("checkins", 1000).copy()
    right = split_sides(records)[1]
    right.time -= right.time % tick_ms
    assert offset_of(records) is None


def test_sharding_changes_nothing_even_when_sites_are_sampled():
    records = with_slow_right_clock(simulated("fleet", 100), 100 * MINUTE)
    assert len(records) > 150_000
    assert offset_of(records) == offset_of(records, 7) == 100 * MINUTE


def test_a_crowded_site_sends_few_rows():
    records = simulated("fleet", 30).copy()
    records.place = records.place[0]
    assert len(clock.sample_visits(records, totals(records))) < 200


def test_nothing_to_compare():
    left, _ = split_sides(simulated("fleet", 30))
    assert offset_of(left) is None
    assert offset_of(Records.blank()) is None
    assert clock.find_offset([]) is None
