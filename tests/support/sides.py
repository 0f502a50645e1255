"""Simulated sides as records, and the ways in which real feeds go wrong."""

from collections import Counter
from functools import cache

from slim_stream.batch.linkage import taking_part
from slim_stream.batch.sources import load_sources
from slim_stream.geo.records import split_sides
from slim_stream.settings import Settings
from slim_stream.simulation import simulate


@cache
def simulated(shape, entities, **size):
    """The records that take part. They are shared between tests: copy before changing."""
    world = simulate(shape, entities=entities, **size)
    records, _ = load_sources(world.left, world.right, Settings(), lambda line: None)
    return taking_part(records, Settings(), Counter())


def totals(records):
    return tuple(map(len, split_sides(records)))


def with_slow_right_clock(records, behind_ms):
    records = records.copy()
    split_sides(records)[1].time -= behind_ms
    return records


def shards(records, count):
    return [records[records.entity % count == at] for at in range(count)]
