"""The entities that take part, numbered by id, and the way from keyed edges to a graph."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from slim_stream.candidates.nomination import Pairs
from slim_stream.geo.records import side_of
from slim_stream.matching import population
from slim_stream.matching.graph import Decision, Edges, Graph
from slim_stream.messages import Matching
from slim_stream.tables.arrays import Floats, Ints

HISTOGRAM_BARS = 40
RIVALS = 5  # shown beside an entity's link


@dataclass(frozen=True)
class ScoredPair:
    keys: tuple[int, int]
    left: str
    right: str
    score: float
    probability: float | None
    confirmed: bool = False
    is_edge: bool = True  # a confirmed pair need not be


@dataclass(frozen=True)
class Roster:
    keys: Ints  # sorted, so left entities first
    ids: list[str]  # of those keys

    @cached_property
    def left_count(self) -> int:
        return len(self.keys) - int(side_of(self.keys).sum())

    @property
    def counts(self) -> tuple[int, int]:
        return self.left_count, len(self.keys) - self.left_count

    @cached_property
    def names(self) -> dict[int, str]:
        return dict(zip(self.keys.tolist(), self.ids, strict=True))

    @cached_property
    def by_id(self) -> tuple[Ints, Ints]:
        """For each side, positions in ``keys`` in the order of their ids, or if many, of keys."""
        if population.is_large(*self.counts):
            return np.arange(self.left_count), np.arange(self.left_count, len(self.keys))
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

    def edges_of(self, graph: Graph, key: int) -> Ints:
        position, side = int(np.searchsorted(self.keys, key)), int(side_of(np.array(key)))
        if position == len(self.keys) or self.keys[position] != key:
            return np.empty(0, np.int64)
        number = np.flatnonzero(self.by_id[side] == position)
        return np.flatnonzero((graph.left, graph.right)[side] == number)


def best_pairs(
    key: int,
    edges: Ints,
    ends: Pairs,
    decision: Decision,
    ids: Mapping[int, str],
    links: Pairs,
    confirmed: Pairs,
) -> tuple[ScoredPair | None, list[ScoredPair]]:
    """Of one entity's edges: the one that is among ``links``, if any, and the best others."""
    for left, right in confirmed[(confirmed.left == key) | (confirmed.right == key)].rows.tolist():
        score = float(decision.scores[edges].sum())  # the verdict has left it no other edge
        chance = None if decision.probabilities is None else 1.0
        pair = ScoredPair((left, right), ids[left], ids[right], score, chance)
        return replace(pair, confirmed=True, is_edge=len(edges) > 0), []
    pairs = [
        ScoredPair(
            (left, right),
            ids[left],
            ids[right],
            float(decision.scores[edge]),
            decision.probability(edge),
        )
        for edge, (left, right) in zip(edges.tolist(), ends.rows.tolist(), strict=True)
    ]
    pairs.sort(key=lambda pair: (-pair.score, pair.left, pair.right))
    own = set(map(tuple, links[np.isin(links.left, ends.left)].rows.tolist()))
    link = next((pair for pair in pairs if pair.keys in own), None)
    return link, [pair for pair in pairs if pair is not link][:RIVALS]


def charted(decision: Decision) -> Decision:
    return replace(
        decision, matching=with_histogram(decision.matching, decision.scores[decision.matched])
    )


def with_histogram(matching: Matching, scores: Floats, counts: Ints | None = None) -> Matching:
    """The paper's figure 2."""
    if not len(scores):
        return matching
    low, high = float(scores.min()), float(scores.max())
    pad = 0.5 if high - low < 1e-6 * max(1, abs(high)) else 0
    bars, edges = np.histogram(scores, HISTOGRAM_BARS, (low - pad, high + pad), weights=counts)
    chart = {"histogram_edges": edges.tolist(), "histogram_counts": bars.tolist()}
    return matching.model_copy(update=chart)
