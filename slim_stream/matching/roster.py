"""The entities that take part, numbered by id, and the way from keyed edges to a graph."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from slim_stream.candidates.nomination import Pairs
from slim_stream.geo.records import side_of
from slim_stream.matching.graph import Decision, Edges, Graph
from slim_stream.messages import Matching
from slim_stream.tables.arrays import Ints

HISTOGRAM_BARS = 40
RIVALS = 5  # shown beside an entity's link


@dataclass(frozen=True)
class ScoredPair:
    keys: tuple[int, int]
    left: str
    right: str
    score: float
    probability: float | None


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

    def graph(self, edges: Edges, sizes: Ints) -> Graph:
        """``sizes`` holds the track size of each key."""
        numbers = np.empty(len(self.keys), np.int64)
        for order in self.by_id:
            numbers[order] = np.arange(len(order))
        edges = edges.copy()
        edges.left = numbers[np.searchsorted(self.keys, edges.left)]
        edges.right = numbers[np.searchsorted(self.keys, edges.right)]
        edges = edges.sorted()
        left_sizes, right_sizes = (sizes[order] for order in self.by_id)
        sums = np.ascontiguousarray(edges.values)
        return Graph(edges.left.copy(), edges.right.copy(), sums, left_sizes, right_sizes)

    def positions(self, graph: Graph, edges: Ints) -> tuple[Ints, Ints]:
        """Where the left and right ends of these edges stand in ``keys`` and ``ids``."""
        lefts, rights = self.by_id
        return lefts[graph.left[edges]], rights[graph.right[edges]]

    def pairs(self, graph: Graph, edges: Ints) -> Pairs:
        """In the order given."""
        left, right = self.positions(graph, edges)
        return Pairs(left=self.keys[left], right=self.keys[right])

    def best_pairs(
        self, graph: Graph, decision: Decision, key: int, links: Pairs
    ) -> tuple[ScoredPair | None, list[ScoredPair]]:
        """An entity's pair among the sorted ``links``, if any, and its best other edges."""
        position, side = int(np.searchsorted(self.keys, key)), int(side_of(np.array(key)))
        if position == len(self.keys) or self.keys[position] != key:
            return None, []
        number = np.flatnonzero(self.by_id[side] == position)
        edges = np.flatnonzero((graph.left, graph.right)[side] == number)
        edges = edges[np.argsort(-decision.scores[edges], kind="stable")]
        pairs = [
            ScoredPair(
                (int(self.keys[left]), int(self.keys[right])),
                self.ids[left],
                self.ids[right],
                float(decision.scores[edge]),
                decision.probability(int(edge)),
            )
            for edge, left, right in zip(edges, *self.positions(graph, edges), strict=True)
        ]
        own = set(map(tuple, links[(links.left == key) | (links.right == key)].rows.tolist()))
        link = next((pair for pair in pairs if pair.keys in own), None)
        return link, [pair for pair in pairs if pair is not link][:RIVALS]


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
