"""The matcher's decision under fixed pairing, kept from round to round.

A small population is decided whole. A large one is kept on a board, and only mended.
"""

from functools import cached_property

import numpy as np

from slim_stream.candidates.nomination import Pairs
from slim_stream.geo.records import split_sides
from slim_stream.matching import population
from slim_stream.matching.board import NONE, Board
from slim_stream.matching.graph import Decide, Decision, Edges
from slim_stream.matching.referee import Referee
from slim_stream.matching.roster import Roster, charted
from slim_stream.methods.interface import Model
from slim_stream.stages.state import State
from slim_stream.stages.tables import TrackSizes
from slim_stream.tables.arrays import Ints, among, union
from slim_stream.tables.delta import Delta


class Whole:
    learned: Model | None = None

    def __init__(self, state: State, rule: Decide | None, sizes: TrackSizes, edges: Edges) -> None:
        keys, self._kind = sizes.entity.copy(), type(edges)
        self._roster = Roster(keys, [state.ids[key] for key in keys.tolist()])
        self._graph = self._roster.graph(edges, sizes.size)
        self._decision = charted(rule(self._graph)) if rule else Decision.of_nothing()
        self.again = self._decision.again

    def mend(self, roster: Delta[TrackSizes], edges: Delta[Edges]) -> bool:
        return not len(roster) and not len(edges)

    def take_unpublished(self, wanted: Ints) -> tuple[Ints | None, Pairs, Decision]:
        """The wanted left entities and any whose link may differ (None for all); their matches."""
        return None, self._roster.pairs(self._graph, self._decision.matched), self._decision

    def edges_of(self, keys: Ints) -> tuple[Ints, Pairs, Decision]:
        edges = np.flatnonzero(among(self._ends.left, keys) | among(self._ends.right, keys))
        return edges, self._ends[edges], self._decision

    def sums_of(self, keys: Ints) -> Edges:
        edges, ends, _ = self.edges_of(keys)
        return self._kind.extending(ends, self._graph.sums[edges]).sorted()

    @cached_property
    def _ends(self) -> Pairs:
        return self._roster.pairs(self._graph, np.arange(len(self._graph.left)))


class Mended:
    again: Decide | None = None  # what it has fitted is in ``learned``

    def __init__(self, state: State, referee: Referee) -> None:
        self._referee, self._board, self._kind = referee, referee.board, state.method.edges
        self._unpublished: Ints | None = None
        referee.update(*self._board.everything())
        self.learned: Model | None = referee.learned
        # What it has learned may be kept only where ``link`` would not learn it anew.
        self._lasts = not referee.learned or state.learns

    def mend(self, roster: Delta[TrackSizes], edges: Delta[Edges]) -> bool:
        """False if it has to be made anew, as it is when an entity leaves."""
        if not len(roster) and not len(edges):
            return True
        has_room = self._board.has_room_for(len(roster), len(edges))
        if not (self._lasts and roster.stands.all() and has_room):
            return False
        changed = self._board.change(roster.touched.entity, roster.touched.size, edges)
        if not self._referee.is_current():
            return False
        lefts = self._board.keys[self._referee.update(*changed)]
        if self._unpublished is not None:
            self._unpublished = union(self._unpublished, lefts)
        return True

    def take_unpublished(self, wanted: Ints) -> tuple[Ints | None, Pairs, Decision]:
        keys = None if self._unpublished is None else union(self._unpublished, wanted)
        nodes = self._board.everything()[0] if keys is None else self._nodes(keys)
        decision = self._referee.decision(nodes[self._board.is_left(nodes)])
        self._unpublished = np.empty(0, np.int64)
        return keys, self._pairs(decision.matched), decision

    def edges_of(self, keys: Ints) -> tuple[Ints, Pairs, Decision]:
        edges = self._board.edges_at(self._nodes(keys))
        edges = edges[self._board.is_edge[edges]]
        return edges, self._pairs(edges), self._referee.decision(edges[:0])

    def sums_of(self, keys: Ints) -> Edges:
        edges, ends, _ = self.edges_of(keys)
        return self._kind.extending(ends, self._board.sums[edges]).sorted()

    def _nodes(self, keys: Ints) -> Ints:
        nodes = self._board.numbers(keys)
        return nodes[nodes != NONE]

    def _pairs(self, edges: Ints) -> Pairs:
        return Pairs.wrap(self._board.keys[self._board.ends[edges]])


Decided = Whole | Mended


def decide(state: State, edges: Edges, like: Decided | None = None) -> Decided:
    """``like`` is a decision on more edges, whose fit is to be kept."""
    sizes, scorer = state.roster.scan(), state.scorer(like.learned if like else None)
    if scorer and population.is_large(*map(len, split_sides(sizes))):
        return Mended(state, scorer.referee(Board(sizes.entity.copy(), sizes.size, edges)))
    again = like.again if like else None
    return Whole(state, again or (scorer.decide if scorer else None), sizes, edges)
