"""The matcher's links under fixed pairing: edges in, link changes out.

A small population is decided whole. A large one is kept on a board, and only mended.
"""

from dataclasses import dataclass

import numpy as np

from slim_stream.candidates.nomination import Pairs
from slim_stream.geo.records import split_sides
from slim_stream.matching import population
from slim_stream.matching.board import NONE, Board
from slim_stream.matching.graph import Decision, Edges, Graph
from slim_stream.matching.referee import Referee
from slim_stream.matching.roster import Roster, ScoredPair, best_pairs, charted
from slim_stream.messages import Link
from slim_stream.settings import LinkageSettings
from slim_stream.stages import format_1, messages, publishing
from slim_stream.stages.inbox import Inbox
from slim_stream.stages.publishing import Published
from slim_stream.stages.report import Report
from slim_stream.stages.state import State
from slim_stream.stages.tables import Links, TrackSizes
from slim_stream.tables.arrays import Ints, union
from slim_stream.tables.delta import Delta


@dataclass(frozen=True)
class Standing:
    """An entity's published link and its best rivals."""

    link: ScoredPair | None
    rivals: list[ScoredPair]
    parameters: dict[str, float]  # of the decision that scored them


class _Whole:
    def __init__(self, state: State) -> None:
        entities, scorer = state.roster.scan(), state.scorer()
        keys = entities.entity.copy()
        self._roster = Roster(keys, [state.ids[key] for key in keys.tolist()])
        self._graph: Graph = self._roster.graph(state.edges.scan(), entities.size)
        self._decision = charted(scorer.decide(self._graph)) if scorer else Decision.of_nothing()

    def mend(self, roster: Delta[TrackSizes], edges: Delta[Edges]) -> bool:
        return not len(roster) and not len(edges)

    def take_unpublished(self, held_back: Ints) -> tuple[Ints | None, Pairs, Decision]:
        """The left entities whose link may differ (None for all), and their matches."""
        return None, self._roster.pairs(self._graph, self._decision.matched), self._decision

    def edges_of(self, key: int) -> tuple[Ints, Pairs, Decision]:
        edges = self._roster.edges_of(self._graph, key)
        return edges, self._roster.pairs(self._graph, edges), self._decision


class _Mended:
    def __init__(self, state: State, referee: Referee) -> None:
        self._referee, self._board = referee, referee.board
        self._unpublished: Ints | None = None
        referee.update(*self._board.everything())
        # What it has learned may be kept only where ``link`` would not learn it anew.
        self._lasts = not referee.learned or state.learns

    def mend(self, roster: Delta[TrackSizes], edges: Delta[Edges]) -> bool:
        """False if it has to be made anew, as it is when an entity leaves."""
        if not len(roster) and not len(edges):
            return True
        if not (
            self._lasts
            and roster.stands.all()
            and self._board.has_room_for(len(roster), len(edges))
        ):
            return False
        changed = self._board.change(roster.touched.entity, roster.touched.size, edges)
        if not self._referee.is_current():
            return False
        lefts = self._board.keys[self._referee.update(*changed)]
        if self._unpublished is not None:
            self._unpublished = union(self._unpublished, lefts)
        return True

    def take_unpublished(self, held_back: Ints) -> tuple[Ints | None, Pairs, Decision]:
        keys = None if self._unpublished is None else union(self._unpublished, held_back)
        nodes = self._board.everything()[0] if keys is None else self._board.numbers(keys)
        decision = self._referee.decision(nodes[self._board.is_left(nodes)])
        self._unpublished = np.empty(0, np.int64)
        return keys, self._pairs(decision.matched), decision

    def edges_of(self, key: int) -> tuple[Ints, Pairs, Decision]:
        nodes = self._board.numbers(np.array([key]))
        edges = self._board.edges_at(nodes[nodes != NONE])
        edges = edges[self._board.is_edge[edges]]
        return edges, self._pairs(edges), self._referee.decision(nodes[:0])

    def _pairs(self, edges: Ints) -> Pairs:
        return Pairs.wrap(self._board.keys[self._board.ends[edges]])


class FixedLinker:
    def __init__(self, state: State, settings: LinkageSettings) -> None:
        self._state, self._method_name = state, settings.method
        self._decided: _Whole | _Mended | None = None
        self._held_back = np.empty(0, np.int64)  # left entities whose published link is not exact

    def links(self) -> list[Link]:
        state = self._state
        return self._as_messages(
            format_1.links(state) if state.head.format == 1 else state.links.scan()
        )

    def absorb(self, inbox: Inbox) -> int:
        scored = inbox.read(messages.EdgeChanges)
        roster = Delta.combined(each.roster for each in inbox.read(messages.RosterChanges))
        edges = Delta.combined(each.edges for each in scored)
        self._state.edges.apply(edges)
        anew = inbox.read(messages.NewModel) or inbox.orders.migration
        if anew or not (self._decided and self._decided.mend(roster, edges)):
            self._decided = None
        return sum(each.candidates for each in scored)

    def publish(self, report: Report, exact: bool, afresh: bool) -> Published:
        state, decided = self._state, self._decide()
        lefts, ends, decision = decided.take_unpublished(self._held_back[: None if exact else 0])
        old = state.links.scan() if lefts is None else state.links.of(lefts)
        new = publishing.next_links(old, ends, decision, report.matchings, exact)
        state.links.apply(Delta.between(old, new))
        held_back = publishing.inexact(new, ends, decision)
        self._held_back = held_back if exact or lefts is None else union(self._held_back, held_back)

        ended = old.without(new, by=Links.right).left.tolist()
        changes: list[tuple[str, Link | None]] = [(state.ids[left], None) for left in ended]
        changes += [(link.left, link) for link in self._as_messages(new.differing_from(old))]
        report.links = len(new) + (0 if lefts is None else report.links - len(old))
        report.matching, report.match_notices = decision.matching, decision.notices
        return Published(changes, linked=len(new.without(old, by=Links.right)), unlinked=len(ended))

    def standing(self, key: int, at_ms: int | None) -> Standing:
        edges, ends, decision = self._decide().edges_of(key)
        links = Pairs.narrowing(self._state.links.of(union(ends.left)))
        link, rivals = best_pairs(edges, ends, decision, self._state.ids, links)
        return Standing(link, rivals, decision.parameters)

    def _as_messages(self, links: Links) -> list[Link]:
        return publishing.as_messages(links, self._state.ids, self._method_name)

    def _decide(self) -> _Whole | _Mended:
        if self._decided:
            return self._decided
        state, scorer, entities = self._state, self._state.scorer(), self._state.roster.scan()
        if scorer and population.is_large(*map(len, split_sides(entities))):
            referee = scorer.referee(
                Board(entities.entity.copy(), entities.size, state.edges.scan())
            )
            self._decided = _Mended(state, referee)
            if referee.learned and state.learns:
                state.adopt(referee.learned.to_arrays())
        else:
            self._decided = _Whole(state)
        return self._decided
