"""A large graph that is kept in memory and changed in place."""

from typing import Any

import numpy as np

from slim_stream.geo.records import side_of
from slim_stream.matching.graph import Edges, Graph
from slim_stream.tables.arrays import Ints, Mask, among, unique
from slim_stream.tables.compiled import kernel
from slim_stream.tables.delta import Delta

NONE = -1
_ROOM, _LEAST_ROOM = 1.1, 1000


class Board:
    """Nodes are entities. Numbers are never used again: what is deleted is only marked.

    Arrays have room to spare, and when that is used up the board is made anew. Each edge has two
    *ends*, 2e at its left node and 2e + 1 at its right, and a node's ends form a linked list.
    """

    def __init__(self, keys: Ints, sizes: Ints, edges: Edges) -> None:
        """All are sorted by key, and are numbered in that order."""
        self.node_count, self.edge_count = len(keys), len(edges)
        self._sorted_keys, self._later_keys = keys, dict[int, int]()
        self.keys, self.sizes = _with_room(keys), _with_room(sizes)
        self.sums, self.is_edge = (
            _with_room(edges.values),
            _with_room(np.ones(len(edges), np.bool_)),
        )
        self.ends = _with_room(
            np.column_stack([self.numbers(edges.left), self.numbers(edges.right)])
        )
        self.first_end = np.full(len(self.keys), NONE)
        self.next_end = np.full(self.ends.size, NONE)
        _thread(self.ends.ravel(), 0, 2 * len(edges), self.first_end, self.next_end)
        self.entities = np.bincount(side_of(keys), minlength=2)
        self.total_sizes = np.bincount(side_of(keys), sizes, 2).astype(np.int64)

    @property
    def left(self) -> Ints:
        return self.ends.ravel()[::2]

    @property
    def right(self) -> Ints:
        return self.ends.ravel()[1::2]

    def by_node(self, fill: Any, *shape: int) -> np.ndarray:
        return np.full((len(self.keys), *shape), fill)

    def by_edge(self, fill: Any) -> np.ndarray:
        return np.full(len(self.is_edge), fill)

    def everything(self) -> tuple[Ints, Ints]:
        return np.arange(self.node_count), np.arange(self.edge_count)

    def graph(self) -> Graph:
        """Of a board that has not been changed."""
        (lefts, rights), edges = self.entities, slice(self.edge_count)
        sizes = self.sizes[:lefts], self.sizes[lefts : lefts + rights]
        return Graph(self.left[edges].copy(), self.right[edges] - lefts, self.sums[edges], *sizes)

    def numbers(self, keys: Ints) -> Ints:
        """NONE for a key that is not here."""
        numbers, later = np.searchsorted(self._sorted_keys, keys), ~among(keys, self._sorted_keys)
        numbers[later] = [self._later_keys.get(key, NONE) for key in keys[later].tolist()]
        return numbers

    def edges_at(self, nodes: Ints) -> Ints:
        """Of distinct nodes, each edge once. Deleted ones are among them."""
        if len(nodes) == self.node_count:
            return np.arange(self.edge_count)
        found = np.empty(_list_edges(nodes, self.first_end, self.next_end, nodes[:0]), np.int64)
        _list_edges(nodes, self.first_end, self.next_end, found)
        return unique(found)

    def nodes_of(self, edges: Ints) -> Ints:
        if len(edges) == self.edge_count:
            return np.arange(self.node_count)
        return unique(self.ends[edges].ravel())

    def is_left(self, nodes: Ints) -> Mask:
        return side_of(self.keys[nodes]) == 0

    def has_room_for(self, nodes: int, edges: int) -> bool:
        """A change that does not fit is so large that starting again costs little more."""
        return (
            nodes <= len(self.keys) - self.node_count and edges <= len(self.sums) - self.edge_count
        )

    def change(self, keys: Ints, sizes: Ints, edges: Delta[Edges]) -> tuple[Ints, Ints]:
        """Set these entities' sizes, and apply a delta. Returns the nodes and edges concerned."""
        joined = keys[self.numbers(keys) == NONE]
        numbers = range(self.node_count, self.node_count + len(joined))
        self._later_keys.update(zip(joined.tolist(), numbers, strict=True))
        self.keys[numbers], self.node_count = joined, numbers.stop
        nodes = self.numbers(keys)
        np.add.at(self.entities, side_of(joined), 1)
        np.add.at(self.total_sizes, side_of(keys), sizes - self.sizes[nodes])
        self.sizes[nodes] = sizes

        edges = edges[edges.stands | (self._find(edges.touched) != NONE)]
        touched, found = edges.touched, self._find(edges.touched)
        new, first = found == NONE, self.edge_count
        self.edge_count += int(new.sum())
        found[new] = np.arange(first, self.edge_count)
        self.left[found], self.right[found] = (
            self.numbers(touched.left),
            self.numbers(touched.right),
        )
        _thread(self.ends.ravel(), 2 * first, 2 * self.edge_count, self.first_end, self.next_end)
        self.sums[found], self.is_edge[found] = touched.values * edges.stands[:, None], edges.stands
        return np.sort(nodes), np.sort(found)

    def _find(self, edges: Edges) -> Ints:
        found, wanted = (
            np.full(len(edges), NONE),
            (self.numbers(edges.left), self.numbers(edges.right)),
        )
        _find(*wanted, self.ends.ravel(), self.first_end, self.next_end, found)
        return found


def _with_room(values: np.ndarray) -> np.ndarray:
    roomy = np.zeros((int(_ROOM * len(values)) + _LEAST_ROOM, *values.shape[1:]), values.dtype)
    roomy[: len(values)] = values
    return roomy


@kernel
def _thread(nodes: Ints, start: int, stop: int, first_end: Ints, next_end: Ints) -> None:
    for end in range(start, stop):
        next_end[end], first_end[nodes[end]] = first_end[nodes[end]], end


@kernel
def _list_edges(nodes: Ints, first_end: Ints, next_end: Ints, found: Ints) -> int:
    count = 0
    for node in nodes:
        end = first_end[node]
        while end != NONE:
            if count < len(found):
                found[count] = end >> 1
            count, end = count + 1, next_end[end]
    return count


@kernel
def _find(
    lefts: Ints, rights: Ints, nodes: Ints, first_end: Ints, next_end: Ints, found: Ints
) -> None:
    for pair in range(len(lefts)):
        end = NONE if lefts[pair] == NONE else first_end[lefts[pair]]
        while end != NONE and nodes[end + 1] != rights[pair]:
            end = next_end[end]
        found[pair] = end >> 1
