from itertools import groupby

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from slim_stream.geo.records import Records
from slim_stream.tables import rows as R
from slim_stream.tables.arrays import HIGHEST, LOWEST, among, expand, unique
from slim_stream.tables.compiled import chunks
from tests.support.plain import rows, tuples

seeded = settings(derandomize=True, deadline=None, max_examples=40, database=None)
firsts = st.integers(0, 4) | st.sampled_from([2**62, HIGHEST])
seconds = st.integers(-4, 4) | st.sampled_from([LOWEST, HIGHEST])
tables = st.lists(st.tuples(firsts, seconds, st.integers(-9, 9)), max_size=40)
ranges = st.lists(
    st.builds(lambda first, a, b: (first, min(a, b), max(a, b)), firsts, seconds, seconds),
    max_size=10,
)
key_counts = st.integers(1, 3)


def keyed(table, keys):
    """The first row of each key."""
    return {row[:keys]: row for row in reversed(table)}


def ordered(by_key):
    return rows(sorted(by_key.values()), 3)


def is_within(row, wanted):
    return any(row[0] == first and low <= row[1] <= high for first, low, high in wanted)


@seeded
@given(tables, key_counts)
def test_sort_is_stable_and_distinct_keeps_the_first_of_a_key(table, keys):
    assert tuples(R.sort(rows(table, 3), keys)) == sorted(table, key=lambda row: row[:keys])
    assert tuples(R.distinct(rows(table, 3), keys)) == sorted(keyed(table, keys).values())


@pytest.mark.parametrize("first_values", [1, 3, 1000, 2**63 - 1])
def test_sort_of_a_table_large_enough_for_several_threads(first_values):
    rng = np.random.default_rng(first_values)
    count = 410_000
    table = R.side_by_side(
        rng.integers(first_values, size=count), rng.integers(-50, 50, count), np.arange(count)
    )
    assert np.array_equal(R.sort(table, 2), table[np.lexsort((table[:, 1], table[:, 0]))])


@seeded
@given(tables, key_counts)
def test_group_starts_bound_the_runs_of_a_key(table, keys):
    table = sorted(table)
    sizes = [len(list(run)) for _, run in groupby(table, key=lambda row: row[:keys])]
    assert R.group_starts(rows(table, 3), keys).tolist() == np.cumsum([0, *sizes]).tolist()


@seeded
@given(tables, tables, key_counts)
def test_merge_locate_and_without_act_like_a_dict(old, new, keys):
    old, new = keyed(old, keys), keyed(new, keys)
    assert tuples(R.merge(ordered(old), ordered(new), keys)) == sorted((old | new).values())
    positions = [sorted(old).index(key) if key in old else -1 for key in sorted(new)]
    assert R.locate(ordered(old), ordered(new), keys).tolist() == positions
    kept = sorted(row for key, row in old.items() if key not in new)
    assert (
        tuples(Records.wrap(ordered(old)).without(Records.wrap(ordered(new)), by=keys - 1)) == kept
    )


@seeded
@given(tables, ranges)
def test_spans_find_ranges_given_in_any_order(table, wanted):
    table = sorted(table)
    positions, sources = expand(*R.spans(rows(table, 3), rows(wanted, 3)).T)
    assert list(zip(sources.tolist(), positions.tolist(), strict=True)) == [
        (source, position)
        for source, one in enumerate(wanted)
        for position, row in enumerate(table)
        if is_within(row, [one])
    ]


@seeded
@given(tables, ranges)
def test_coalesced_ranges_select_each_row_once(table, wanted):
    merged = R.coalesce(rows(wanted, 3))
    selected = R.select(rows(sorted(table), 3), merged)
    assert tuples(selected) == [row for row in sorted(table) if is_within(row, wanted)]
    same_first = merged[1:, 0] == merged[:-1, 0]
    assert (merged[1:, 1] > merged[:-1, 2] + 1)[same_first].all()


@seeded
@given(st.lists(seconds), st.lists(seconds))
def test_unique_and_among_act_like_a_set(values, members):
    distinct = unique(np.array(members, np.int64))
    assert distinct.tolist() == sorted(set(members))
    assert among(np.array(values, np.int64), distinct).tolist() == [v in members for v in values]


@seeded
@given(tables, st.integers(1, 8))
def test_slices_for_threads_cover_a_table_and_keep_entities_whole(table, least):
    table = sorted(table)
    assert [row for part in chunks(len(table), least) for row in table[part]] == table
    parts = list(map(tuples, Records.wrap(rows(table, 3)).parts(least)))
    assert [row for part in parts for row in part] == table
    assert sum(len({row[0] for row in part}) for part in parts) == len({row[0] for row in table})


def test_table_joins_columns_blocks_and_constants():
    joined = R.side_by_side(np.array([1, 2]), np.array([[3, 4], [5, 6]]), 7)
    assert joined.tolist() == [[1, 3, 4, 7], [2, 5, 6, 7]]
    assert R.stack([joined[:0], joined, joined[:1]], 4).tolist() == joined[[0, 1, 0]].tolist()
    assert R.stack([], 4).shape == (0, 4)
