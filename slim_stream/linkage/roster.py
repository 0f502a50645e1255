"""The entities that take part, numbered by id, and the step from keyed sums to links."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from slim_stream.linkage import rows as R
from slim_stream.linkage.graph import Decision, Graph
from slim_stream.linkage.records import Ints, Rows, side_of
from slim_stream.messages import Matching

HISTOGRAM_BARS = 40


@dataclass(frozen=True)
class Roster:
    keys: Ints  # sorted, so left entities first
    ids: list[str]  # of those keys

    @cached_property
    def left_count(self) -> int:
        return len(self.keys) - int(side_of(self.keys).sum())

    @cached_property
    def by_id(self) -> tuple[Ints, Ints]:
        """For each side, positions in ``keys`` in the order of their ids."""
        sides = range(self.left_count), range(self.left_count, len(self.keys))
        left, right = (np.array(sorted(s, key=self.ids.__getitem__), np.int64) for s in sides)
        return left, right

    def graph(self, edges: Rows, sizes: Ints) -> Graph:
        """From rows (left key, right key, sums...) and the track size of each key."""
        numbers = np.empty(len(self.keys), np.int64)
        for order in self.by_id:
            numbers[order] = np.arange(len(order))
        ends = [numbers[np.searchsorted(self.keys, edges[:, side])] for side in (0, 1)]
        edges = R.sort(R.table(*ends, edges[:, 2:]), 2)
        left, right = edges[:, 0].copy(), edges[:, 1].copy()
        return Graph(left, right, R.table(edges[:, 2:]), *(sizes[order] for order in self.by_id))

    def ends(self, graph: Graph, edges: Ints) -> Rows:
        """Positions in ``keys`` of both ends of these edges."""
        return R.table(self.by_id[0][graph.left[edges]], self.by_id[1][graph.right[edges]])

    def edges_of(
        self, graph: Graph, decision: Decision, key: int, rivals: int
    ) -> tuple[Ints, bool]:
        """An entity's link if it has one (and whether it has), then its best other edges."""
        position, side = int(np.searchsorted(self.keys, key)), int(side_of(np.array(key)))
        if position == len(self.keys) or self.keys[position] != key:
            return np.empty(0, np.int64), False
        number = np.flatnonzero(self.by_id[side] == position)
        edges = np.flatnonzero((graph.left, graph.right)[side] == number)
        linked = np.isin(edges, decision.matched[decision.linked])
        order = np.lexsort((-decision.scores[edges], ~linked))
        return edges[order[: rivals + int(linked.sum())]], bool(linked.any())


def with_histogram(decision: Decision) -> Matching:
    """The paper's figure 2."""
    if not len(decision.matched):
        return decision.matching
    scores = decision.scores[decision.matched]
    low, high = float(scores.min()), float(scores.max())
    pad = 0.5 if high - low < 1e-6 * max(1, abs(high)) else 0
    counts, edges = np.histogram(scores, HISTOGRAM_BARS, (low - pad, high + pad))
    bars = {"histogram_edges": edges.tolist(), "histogram_counts": counts.tolist()}
    return decision.matching.model_copy(update=bars)
