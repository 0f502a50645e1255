"""The match stage, on one shard: edges in, link changes out."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from slim_stream.candidates.nomination import Pairs
from slim_stream.diagnostics.warnings import diagnose
from slim_stream.matching.graph import Decision, Graph
from slim_stream.matching.roster import Roster, ScoredPair, with_histogram
from slim_stream.messages import Link
from slim_stream.settings import LinkageSettings
from slim_stream.stages import format_1, messages, names, publishing
from slim_stream.stages.inbox import Inbox
from slim_stream.stages.report import Report, changeable_settings
from slim_stream.stages.state import State
from slim_stream.stages.tables import Links
from slim_stream.stages.totals import Totals, pause_needs_shards
from slim_stream.tables import codec
from slim_stream.tables.arrays import Ints
from slim_stream.tables.delta import Delta


@dataclass(frozen=True)
class Outcome:
    changes: list[tuple[str, Link | None]]  # retractions first, so links are always one to one
    kinds: dict[str, int]  # how many were linked, updated and unlinked
    report: Report
    arrival_times: list[tuple[float, int]]


@dataclass(frozen=True)
class Standing:
    """An entity's published link and its best rivals."""

    link: ScoredPair | None
    rivals: list[ScoredPair]
    parameters: dict[str, float]  # of the decision that scored them


class Matcher:
    def __init__(self, state: State, settings: LinkageSettings) -> None:
        self._state, self.report = state, Report.stored_in(state.pages)
        self._method_name, self._right_offset_s = settings.method, settings.right_offset
        self._changeable = changeable_settings(settings)
        self._roster: Roster | None = None
        self._decided: tuple[Graph, Decision] | None = None

    @cached_property
    def _ids(self) -> dict[int, str]:
        return names.from_table(self._state.names.scan())

    def links(self) -> list[Link]:
        """As published."""
        state = self._state
        return self._as_messages(
            format_1.links(state) if state.head.format == 1 else state.links.scan()
        )

    def match(self, inbox: Inbox, now: float) -> Outcome:
        """End a round."""
        report, phase = self.report.model_copy(deep=True), inbox.orders.migration
        read, admitted = inbox.read(messages.InputRead), inbox.read(messages.Admitted)
        report.count_input(read, admitted, now)
        self._name({key: entity for each in admitted for key, entity in each.ids.items()})
        if phase == "salvage":
            return self._hold(report, 0)

        rosters, scored = inbox.read(messages.RosterChanges), inbox.read(messages.EdgeChanges)
        gone, totals = self._absorb(rosters, scored), Totals.of(inbox)
        if inbox.read(messages.NewModel) or phase:
            self._decided = self._roster = None
        if phase in ("reset", "rebuild"):
            share = min(0.99, sum(totals.records) / max(1, sum(report.records)))
            return self._hold(report, 1 if all(each.rebuilt for each in rosters) else share)
        if phase == "publish":
            gone = np.setdiff1d(np.fromiter(self._ids, np.int64), self._entities().keys)

        report.records, report.entities = totals.records, totals.entities
        report.forgot = totals.expired or len(totals.erased) > 0
        report.watermark_ms = self._state.head.watermark_ms
        report.candidates = sum(each.candidates for each in scored)
        report.hot_buckets = sum(each.count for each in inbox.read(messages.HotBuckets))
        if samples := [each.sample for each in inbox.read(messages.Sampled)]:
            report.data_notices = diagnose(samples, self._right_offset_s)
            report.data_notices += self._state.method.warnings(samples)
        arrival_times = [time for each in read for time in each.times]
        outcome = self._publish(report, totals.paused, now, arrival_times)
        self._unname(gone)  # their names were needed to retract their links
        return outcome

    def can_close_alone(self) -> bool:
        """Whether publishing what was held back is all that a pause calls for."""
        same_settings = self.report.changeable_settings == self._changeable
        return (
            same_settings
            and self._candidates_are_current
            and not pause_needs_shards(self._state, self.report.entities)
        )

    @property
    def _candidates_are_current(self) -> bool:
        """A model that brings a new clock offset moves them only in the round after."""
        return self._state.head.right_shift_ms == self._state.wanted_shift_ms

    def close(self, now: float) -> Outcome:
        report = self.report.model_copy(update={"forgot": False, "backlog": False})
        return self._publish(report, True, now, [])

    def standing(self, key: int) -> Standing | None:
        """None during a migration."""
        if self._state.is_outdated or self.report.migrating:
            return None
        graph, decision = self._decide()
        links = Pairs.narrowing(self._state.links.scan())
        link, rivals = self._entities().best_pairs(graph, decision, key, links)
        return Standing(link, rivals, decision.parameters)

    def _absorb(
        self, rosters: list[messages.RosterChanges], scored: list[messages.EdgeChanges]
    ) -> Ints:
        """Take in changed entities and edges. Returns the entities that no longer take part."""
        roster = Delta.combined(each.roster for each in rosters)
        edges = Delta.combined(each.edges for each in scored)
        gone = roster.deleted_rows().entity
        self._state.roster.apply(roster)
        self._state.edges.apply(edges)
        if len(gone):
            self._roster = None
        if len(roster) or len(edges):
            self._decided = None
        return gone

    def _name(self, joined: dict[int, str]) -> None:
        self._ids.update(joined)
        self._state.names.put(names.to_table(joined))
        if joined:
            self._roster = None

    def _unname(self, gone: Ints) -> None:
        self._state.names.delete(self._state.names.of(gone))
        for key in gone.tolist():
            del self._ids[key]

    def _publish(
        self, report: Report, exact: bool, now: float, arrival_times: list[tuple[float, int]]
    ) -> Outcome:
        state, (graph, decision) = self._state, self._decide()
        report.matchings += 1
        old, ends = state.links.scan(), self._entities().pairs(graph, decision.matched)
        new = publishing.next_links(old, ends, decision, report.matchings, exact)
        state.links.apply(Delta.between(old, new))
        ended = old.without(new, by=Links.right).left.tolist()
        changes: list[tuple[str, Link | None]] = [(self._ids[left], None) for left in ended]
        changes += [(link.left, link) for link in self._as_messages(new.differing_from(old))]
        kinds = {"linked": len(new.without(old, by=Links.right)), "unlinked": len(ended)}
        kinds["updated"] = len(changes) - sum(kinds.values())

        report.format, report.rebuilt = codec.FORMAT, None
        report.exact, report.matched_at = exact and self._candidates_are_current, now
        report.changeable_settings = self._changeable
        report.links, report.link_position = len(new), report.link_position + len(changes)
        report.matching, report.match_notices = with_histogram(decision), decision.notices
        self._store(report)
        return Outcome(changes, kinds, report, arrival_times)

    def _hold(self, report: Report, rebuilt: float) -> Outcome:
        """End a round of a migration, with the links as they stand."""
        report.rebuilt, report.backlog, report.forgot = rebuilt, True, False
        self._store(report)
        return Outcome([], {}, report, [])

    def _store(self, report: Report) -> None:
        self.report = report
        self._state.pages.put("report", report.model_dump())

    def _as_messages(self, links: Links) -> list[Link]:
        return publishing.as_messages(links, self._ids, self._method_name)

    def _entities(self) -> Roster:
        if self._roster is None:
            keys = self._state.roster.scan().entity.copy()
            self._roster = Roster(keys, [self._ids[key] for key in keys.tolist()])
        return self._roster

    def _decide(self) -> tuple[Graph, Decision]:
        if self._decided is None:
            state, scorer = self._state, self._state.scorer()
            graph = self._entities().graph(state.edges.scan(), state.roster.scan().size)
            self._decided = graph, scorer.decide(graph) if scorer else Decision.of_nothing()
        return self._decided
