import numpy as np
import pytest

from slim_stream.geo.cells import leaf_cells
from slim_stream.geo.history_tree import HistoryTree, leaves
from slim_stream.geo.records import Records
from slim_stream.methods.slim.bins import MAX_CELLS_PER_WINDOW, bins_of
from tests.support import plain
from tests.support.towns import town

WINDOW_MS = 900_000


def flattened(twin, records, span_ms, level):
    return sorted(
        (entity, *bin_, weight)
        for entity, own in plain.by_entity(records).items()
        for bin_, weight in twin(own, span_ms, level).items()
    )


def binned(records, level):
    table = plain.table(Records, records)
    found, dropped = bins_of(table, leaf_cells(table), WINDOW_MS, level)
    return plain.tuples(found), dropped


def tree_of(records, level, fan_outs):
    table = plain.table(Records, records)
    return HistoryTree.grow(leaves(table, leaf_cells(table), WINDOW_MS, level), fan_outs)


@pytest.mark.parametrize("regions", [False, True])
@pytest.mark.parametrize("level", [8, 12, 16])
def test_bins_are_the_cells_visited_in_each_window(level, regions):
    records, _ = town(level, regions=regions)
    assert binned(records, level) == (flattened(plain.history, records, WINDOW_MS, level), 0)


@pytest.mark.parametrize("regions", [False, True])
def test_each_node_counts_the_records_beneath_it(regions):
    records, _ = town(1, regions=regions)
    tree = tree_of(records, 13, [2, 3, 4])
    assert tree.spans == [1, 2, 6, 24]
    for nodes, span in zip(tree.levels, tree.spans, strict=True):
        expected = flattened(plain.cell_counts, records, span * WINDOW_MS, 13)
        assert sorted(plain.tuples(nodes)) == expected


@pytest.mark.parametrize("windows", [1, 2, 4, 5, 6, 18, 48])
def test_the_tree_answers_queries_of_any_width(windows):
    records, _ = town(windows)
    assert [
        row[:3] for row in plain.tuples(tree_of(records, 14, [2, 3]).dominating_cells(windows))
    ] == [
        (entity, query, cell)
        for entity, own in plain.by_entity(records).items()
        for query, cell in sorted(plain.signature(own, windows * WINDOW_MS, 14).items())
    ]


def test_the_dominating_cell_has_most_records_not_most_windows():
    stay = [plain.record(1, second, 37.7, -122.4) for second in range(3)]
    passes = [plain.record(1, window * 900, 37.9, -122.4) for window in (1, 2)]
    found = tree_of(stay + passes, 16, [4]).dominating_cells(4)
    assert plain.tuples(found) == [(1, 0, plain.cell_of(stay[0][2], 16), 3 * 64)]


def test_a_crowded_window_keeps_its_heaviest_cells_whatever_their_order():
    lats = 37 + 0.01 * np.arange(MAX_CELLS_PER_WINDOW + 20)
    lats = np.append(lats, lats[-5:])
    kept = []
    for order in (lats, lats[::-1]):
        records = [plain.record(1, second, lat, -122.4) for second, lat in enumerate(order)]
        found, dropped = binned([*records, plain.record(1, 900, 37, -122.4)], 16)
        assert (len(found), dropped) == (MAX_CELLS_PER_WINDOW + 1, 20)
        kept.append({cell for _, window, cell, _ in found if window == 0})
    assert kept[0] == kept[1]
    assert {plain.cell_of(place, 16) for _, _, place in records[:5]} <= kept[0]


def test_no_records_give_no_bins_and_no_dominating_cells():
    assert binned([], 12) == ([], 0)
    assert len(tree_of([], 12, [4]).dominating_cells(8)) == 0
