"""Mobility histories (paper section 2.3): cell sets in time windows, and cell counts above them."""

from dataclasses import dataclass

import numpy as np

from slim_stream.linkage import rows as R
from slim_stream.linkage.cells import level_mask, mix
from slim_stream.linkage.compiled import kernel
from slim_stream.linkage.records import ENTITY, PLACE, TIME, Ints, Rows
from slim_stream.linkage.regions import WHOLE, spread

# Every level of a tree has rows (entity, node, cell, weight), grouped by entity and node.
NODE, CELL, WEIGHT = 1, 2, 3
MAX_CELLS_PER_WINDOW = 128  # pairing the bins of a window is cubic in this


@dataclass(frozen=True)
class HistoryTree:
    """The histories of many entities, over any run of whole top nodes.

    Nodes are numbered from the Unix epoch, so a subtree can be rebuilt without the rest.
    """

    levels: list[Rows]  # leaves first
    spans: list[int]  # windows under a node of each level

    @classmethod
    def grow(cls, leaves: Rows, fan_outs: list[int]) -> "HistoryTree":
        levels, spans = [leaves], [1]
        for fan_out in fan_outs:
            levels.append(_gather(levels[-1], fan_out, -1))
            spans.append(spans[-1] * fan_out)
        return cls(levels, spans)

    def dominating_cells(self, windows: int) -> Rows:
        """(entity, query, cell): the most visited cell in each run of so many windows.

        The answer comes from the highest level whose nodes tile a query.
        Ties go to the lowest cell.
        """
        level = max(at for at, span in enumerate(self.spans) if windows % span == 0)
        nodes = self.levels[level]
        if windows > self.spans[level]:
            nodes = _gather(nodes, windows // self.spans[level], -1)
        starts = R.group_starts(nodes, 2)
        winners = np.empty(len(starts) - 1, np.int64)
        _heaviest(nodes, starts, winners)
        return R.table(nodes[winners, :WEIGHT])


def leaves(records: Rows, leaf_cells: Ints, window_ms: int, level: int) -> Rows:
    """The set of cells in each window, each with its records' weight: WHOLE for a point."""
    if (records[:, PLACE] & 63).any():
        shares = spread(records, level)
        visits = R.table(records[shares[:, 0], :PLACE], shares[:, 1:])
    else:
        visits = R.table(records[:, ENTITY], records[:, TIME], leaf_cells, WHOLE)
    return _gather(visits, window_ms, level_mask(level))


def bins(records: Rows, leaf_cells: Ints, window_ms: int, level: int) -> tuple[Rows, int]:
    """The sorted leaves that are scored, and how many cells the cap on a window dropped."""
    found = leaves(records, leaf_cells, window_ms, level)
    starts = R.group_starts(found, 2)
    kept = np.ones(len(found), np.bool_)
    for crowded in np.flatnonzero(np.diff(starts) > MAX_CELLS_PER_WINDOW):
        window = found[starts[crowded] : starts[crowded + 1]]
        scattered = window[:, CELL] * 0x2545F4914F6CDD1D  # so that no corner of the map is favoured
        order = np.lexsort((scattered, -window[:, WEIGHT]))
        kept[starts[crowded] + order[MAX_CELLS_PER_WINDOW:]] = False
    np.minimum(found[:, WEIGHT], WHOLE, out=found[:, WEIGHT])  # a bin counts once at most
    return R.sort(R.where(found, kept), 3), len(found) - int(kept.sum())


def _gather(children: Rows, fan_out: int, cell_mask: int) -> Rows:
    parents = np.empty_like(children)
    slots = np.full(1 << (2 * len(children)).bit_length(), -1, np.int32)
    return parents[: _sum_cells(children, fan_out, cell_mask, slots, parents)]


@kernel
def _sum_cells(
    children: Rows, fan_out: int, cell_mask: int, slots: np.ndarray, parents: Rows
) -> int:
    start = out = 0
    while start < len(children):
        entity, node = children[start, ENTITY], children[start, NODE] // fan_out
        stop, end = start, (node + 1) * fan_out
        while stop < len(children) and children[stop, ENTITY] == entity:
            if children[stop, NODE] >= end:
                break
            stop += 1
        size, first = 2, out  # slots that point before ``first`` are free again
        while size < 2 * (stop - start):
            size *= 2
        for i in range(start, stop):
            cell = children[i, CELL] & cell_mask
            slot = mix(cell) & size - 1
            while slots[slot] >= first and parents[slots[slot], CELL] != cell:
                slot = slot + 1 & size - 1
            if slots[slot] < first:
                parents[out, ENTITY], parents[out, NODE] = entity, node
                parents[out, CELL], parents[out, WEIGHT] = cell, 0
                slots[slot], out = out, out + 1
            parents[slots[slot], WEIGHT] += children[i, WEIGHT]
        start = stop
    return out


@kernel
def _heaviest(nodes: Rows, starts: Ints, winners: Ints) -> None:
    for node in range(len(winners)):
        best = starts[node]
        for i in range(best, starts[node + 1]):
            lead = nodes[i, WEIGHT] - nodes[best, WEIGHT]
            if lead > 0 or (lead == 0 and nodes[i, CELL] < nodes[best, CELL]):
                best = i
        winners[node] = best
