"""Mobility histories (paper section 2.3): cell sets in time windows, and cell counts above them."""

from dataclasses import dataclass

import numpy as np

from slim_stream.geo.cells import level_mask
from slim_stream.geo.places import is_region
from slim_stream.geo.records import ENTITY, Records
from slim_stream.geo.regions import WHOLE, spread
from slim_stream.tables.arrays import Ints, Rows
from slim_stream.tables.compiled import kernel, mix
from slim_stream.tables.table import START, STOP, Column, Table, key, value


class Nodes(Table):
    """One level of a tree. Within a node, the cells are in no order."""

    entity: Column = key(entity=True)
    node: Column = key()  # at the leaves, a window
    cell: Column = key()
    weight: Column = value()  # WHOLE for each point record


_NODE, _CELL, _WEIGHT = Nodes.node, Nodes.cell, Nodes.weight


@dataclass(frozen=True)
class HistoryTree:
    """The histories of many entities, over any run of whole top nodes.

    Nodes are numbered from the Unix epoch, so a subtree can be rebuilt without the rest.
    """

    levels: list[Nodes]  # leaves first
    spans: list[int]  # windows under a node of each level

    @classmethod
    def grow(cls, leaves: Nodes, fan_outs: list[int]) -> "HistoryTree":
        levels, spans = [leaves], [1]
        for fan_out in fan_outs:
            levels.append(_gather(levels[-1], fan_out, -1))
            spans.append(spans[-1] * fan_out)
        return cls(levels, spans)

    def dominating_cells(self, windows: int) -> Nodes:
        """The most visited cell in each run of so many windows. Ties go to the lowest cell.

        The answer comes from the highest level whose nodes tile such a run.
        """
        level = max(at for at, span in enumerate(self.spans) if windows % span == 0)
        nodes = self.levels[level]
        if windows > self.spans[level]:
            nodes = _gather(nodes, windows // self.spans[level], -1)
        groups = nodes.groups(by=Nodes.node)
        winners = np.empty(len(groups), np.int64)
        _heaviest(nodes.rows, groups.rows, winners)
        return nodes[winners]


def leaves(records: Records, leaf_cells: Ints, window_ms: int, level: int) -> Nodes:
    """The set of cells in each window, each with its records' weight."""
    cells, weights = leaf_cells, np.array(WHOLE)
    if is_region(records.place).any():
        shares = spread(records, level)
        records, cells, weights = records[shares.record], shares.cell, shares.weight
    visits = Nodes(entity=records.entity, node=records.time, cell=cells, weight=weights)
    return _gather(visits, window_ms, level_mask(level))


def _gather(children: Nodes, fan_out: int, cell_mask: int) -> Nodes:
    parents = Nodes.blank(len(children))
    slots = np.full(1 << (2 * len(children)).bit_length(), -1, np.int32)
    return parents[: _sum_cells(children.rows, fan_out, cell_mask, slots, parents.rows)]


@kernel
def _sum_cells(
    children: Rows, fan_out: int, cell_mask: int, slots: np.ndarray, parents: Rows
) -> int:
    start = out = 0
    while start < len(children):
        entity, node = children[start, ENTITY], children[start, _NODE] // fan_out
        stop, end = start, (node + 1) * fan_out
        while stop < len(children) and children[stop, ENTITY] == entity:
            if children[stop, _NODE] >= end:
                break
            stop += 1
        size, first = 2, out  # slots that point before ``first`` are free again
        while size < 2 * (stop - start):
            size *= 2
        for i in range(start, stop):
            cell = children[i, _CELL] & cell_mask
            slot = mix(cell) & size - 1
            while slots[slot] >= first and parents[slots[slot], _CELL] != cell:
                slot = slot + 1 & size - 1
            if slots[slot] < first:
                parents[out, ENTITY], parents[out, _NODE] = entity, node
                parents[out, _CELL], parents[out, _WEIGHT] = cell, 0
                slots[slot], out = out, out + 1
            parents[slots[slot], _WEIGHT] += children[i, _WEIGHT]
        start = stop
    return out


@kernel
def _heaviest(nodes: Rows, groups: Rows, winners: Ints) -> None:
    for node in range(len(winners)):
        best = groups[node, START]
        for i in range(best, groups[node, STOP]):
            lead = nodes[i, _WEIGHT] - nodes[best, _WEIGHT]
            if lead > 0 or (lead == 0 and nodes[i, _CELL] < nodes[best, _CELL]):
                best = i
        winners[node] = best
