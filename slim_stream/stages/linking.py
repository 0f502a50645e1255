"""The matcher's links under fixed pairing: edges in, link changes out."""

from dataclasses import dataclass

from slim_stream.candidates.nomination import Pairs
from slim_stream.matching.graph import Decision, Graph
from slim_stream.matching.roster import Roster, ScoredPair, with_histogram
from slim_stream.messages import Link
from slim_stream.settings import LinkageSettings
from slim_stream.stages import format_1, messages, publishing
from slim_stream.stages.inbox import Inbox
from slim_stream.stages.publishing import Published
from slim_stream.stages.report import Report
from slim_stream.stages.state import State
from slim_stream.stages.tables import Links
from slim_stream.tables.delta import Delta


@dataclass(frozen=True)
class Standing:
    """An entity's published link and its best rivals."""

    link: ScoredPair | None
    rivals: list[ScoredPair]
    parameters: dict[str, float]  # of the decision that scored them


class FixedLinker:
    def __init__(self, state: State, settings: LinkageSettings) -> None:
        self._state, self._method_name = state, settings.method
        self._roster: Roster | None = None
        self._decided: tuple[Graph, Decision] | None = None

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
        if (
            anew
            or not roster.stands.all()
            or any(each.ids for each in inbox.read(messages.Admitted))
        ):
            self._roster = None
        if anew or len(roster) or len(edges):
            self._decided = None
        return sum(each.candidates for each in scored)

    def publish(self, report: Report, exact: bool, afresh: bool) -> Published:
        state, (graph, decision) = self._state, self._decide()
        old, ends = state.links.scan(), self._entities().pairs(graph, decision.matched)
        new = publishing.next_links(old, ends, decision, report.matchings, exact)
        state.links.apply(Delta.between(old, new))
        ended = old.without(new, by=Links.right).left.tolist()
        changes: list[tuple[str, Link | None]] = [(state.ids[left], None) for left in ended]
        changes += [(link.left, link) for link in self._as_messages(new.differing_from(old))]
        report.links = len(new)
        report.matching, report.match_notices = with_histogram(decision), decision.notices
        return Published(changes, linked=len(new.without(old, by=Links.right)), unlinked=len(ended))

    def standing(self, key: int, at_ms: int | None) -> Standing:
        graph, decision = self._decide()
        links = Pairs.narrowing(self._state.links.scan())
        link, rivals = self._entities().best_pairs(graph, decision, key, links)
        return Standing(link, rivals, decision.parameters)

    def _as_messages(self, links: Links) -> list[Link]:
        return publishing.as_messages(links, self._state.ids, self._method_name)

    def _entities(self) -> Roster:
        if self._roster is None:
            keys, ids = self._state.roster.scan().entity.copy(), self._state.ids
            self._roster = Roster(keys, [ids[key] for key in keys.tolist()])
        return self._roster

    def _decide(self) -> tuple[Graph, Decision]:
        if self._decided is None:
            state, scorer = self._state, self._state.scorer()
            graph = self._entities().graph(state.edges.scan(), state.roster.scan().size)
            self._decided = graph, scorer.decide(graph) if scorer else Decision.of_nothing()
        return self._decided
