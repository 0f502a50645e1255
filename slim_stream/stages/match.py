"""The match step, on one shard: edges in, link changes out."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from slim_stream.linkage import diagnostics
from slim_stream.linkage import rows as R
from slim_stream.linkage.evidence import RIVALS
from slim_stream.linkage.graph import Decision, Graph
from slim_stream.linkage.records import ENTITY, Ints, Rows
from slim_stream.linkage.roster import Roster, with_histogram
from slim_stream.messages import Link, Matching
from slim_stream.stages import codec, deltas, format_1, names, publishing
from slim_stream.stages.census import census, pause_needs_shards
from slim_stream.stages.codec import Body
from slim_stream.stages.mail import Letters, Mail, Step
from slim_stream.stages.report import Report, changeable_settings
from slim_stream.stages.start import Start
from slim_stream.stages.state import State


@dataclass(frozen=True)
class Outcome:
    changes: list[tuple[str, Link | None]]  # retractions first, so links are always one to one
    kinds: dict[str, int]  # how many were linked, updated and unlinked
    report: Report
    arrival_times: list[tuple[float, int]]


class Matcher:
    def __init__(self, state: State) -> None:
        self._state = state
        self.report = Report.stored_in(state.pages)
        self._roster: Roster | None = None
        self._decided: tuple[Graph, Decision] | None = None

    @cached_property
    def _ids(self) -> dict[int, str]:
        return names.from_rows(self._state.names.scan())

    def links(self) -> list[Link]:
        """As published."""
        state = self._state
        return self._as_links(
            format_1.links(state) if state.head.format == 1 else state.links.scan()
        )

    def match(self, mail: Mail, now: float) -> Outcome:
        """End a round."""
        history, scored = mail.read(Step.HISTORY), mail.read(Step.SCORING)
        intake, buckets = mail.read(Step.INTAKE), mail.read(Step.BUCKETS)
        report, phase = self.report.model_copy(deep=True), Start.of(mail).migration
        report.count_intake(intake, history, now)
        self._name({key: entity for some in history["ids"] for key, entity in some.items()})
        if phase == "salvage":
            return self._hold(report, 0)
        gone, totals = self._absorb(history, scored), census(mail)
        if mail.read(Step.RANKING)["model"] or phase:
            self._decided = self._roster = None
        if phase in ("reset", "rebuild"):
            share = min(0.99, sum(totals.records) / max(1, sum(report.records)))
            return self._hold(report, 1 if all(history["rebuilt"]) else share)
        if phase == "publish":
            gone = np.setdiff1d(np.fromiter(self._ids, np.int64), self._entities().keys)

        report.records, report.entities = totals.records, totals.entities
        report.forgot = totals.expired or len(totals.erased) > 0
        report.watermark_ms = self._state.head.watermark_ms
        report.candidates = sum(scored["candidates"])
        report.hot_buckets = sum(buckets["hot_buckets"])
        if surveys := buckets["survey"]:
            report.data_notices = diagnostics.diagnose(surveys, self._state.settings)
        arrival_times = [each for some in intake["times"] for each in some]
        outcome = self._publish(report, totals.paused, now, arrival_times)
        self._unname(gone)  # their names were needed to retract their links
        return outcome

    def can_close_alone(self) -> bool:
        """Whether publishing what was held back is all that a pause calls for."""
        state, report = self._state, self.report
        same_settings = report.changeable_settings == changeable_settings(state.settings)
        return same_settings and not pause_needs_shards(state, report.entities)

    def close(self, now: float) -> Outcome:
        report = self.report.model_copy(update={"forgot": False, "backlog": False})
        return self._publish(report, True, now, [])

    def partners(self, key: int) -> Body | None:
        """An entity's published link, if any, then its best rivals. None during a migration."""
        if self._state.is_outdated or self.report.migrating:
            return None
        graph, decision = self._decide()
        roster, known = self._entities(), decision.probabilities
        edges, _ = roster.edges_of(graph, decision, key, RIVALS + 1)
        links = self._state.links.scan()
        published = links[(links[:, :2] == key).any(axis=1), :2].tolist()
        pairs = [
            {
                "keys": keys,
                "left": self._ids[keys[0]],
                "right": self._ids[keys[1]],
                "score": float(decision.scores[edge]),
                "probability": None if known is None else float(known[edge]),
            }
            for edge, keys in zip(
                edges, roster.keys[roster.ends(graph, edges)].tolist(), strict=True
            )
        ]
        link = [pair for pair in pairs if pair["keys"] in published]
        rivals = [pair for pair in pairs if pair["keys"] not in published][:RIVALS]
        return {"pairs": link + rivals, "linked": bool(link), "parameters": decision.parameters}

    def _absorb(self, history: Letters, scored: Letters) -> Ints:
        """Take in changed entities and edges. Returns the entities that no longer take part."""
        state = self._state
        roster, edges = deltas.combined(history["roster"], 1), deltas.combined(scored["edges"], 2)
        gone = roster[roster[:, -1] == 0, ENTITY]
        state.roster.apply(roster)
        state.edges.apply(edges)
        if len(gone):
            self._roster = None
        if len(roster) or len(edges):
            self._decided = None
        return gone

    def _name(self, joined: dict[int, str]) -> None:
        self._ids.update(joined)
        self._state.names.apply(deltas.puts(names.to_rows(joined)))
        if joined:
            self._roster = None

    def _unname(self, gone: Ints) -> None:
        self._state.names.apply(deltas.deletes(self._state.names.of(gone)))
        for key in gone.tolist():
            del self._ids[key]

    def _publish(
        self, report: Report, exact: bool, now: float, arrival_times: list[tuple[float, int]]
    ) -> Outcome:
        state, (graph, decision) = self._state, self._decide()
        report.matchings += 1
        ends = self._entities().keys[self._entities().ends(graph, decision.matched)]
        old = state.links.scan()
        new = publishing.next_links(old, ends, decision, report.matchings, exact)
        state.links.apply(deltas.between(old, new, 1))
        ended = R.without(old, new, 2)[:, ENTITY].tolist()
        changes: list[tuple[str, Link | None]] = [(self._ids[left], None) for left in ended]
        changes += [(link.left, link) for link in self._as_links(R.without(new, old, 5))]
        kinds = {"linked": len(R.without(new, old, 2)), "unlinked": len(ended)}
        kinds["updated"] = len(changes) - sum(kinds.values())

        report.format, report.rebuilt = codec.FORMAT, None
        report.exact, report.matched_at = exact, now
        report.changeable_settings = changeable_settings(state.settings)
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

    def _as_links(self, rows: Rows) -> list[Link]:
        return publishing.as_links(rows, self._ids, self._state.settings.method)

    def _entities(self) -> Roster:
        if self._roster is None:
            keys = self._state.roster.scan()[:, ENTITY].copy()
            self._roster = Roster(keys, [self._ids[key] for key in keys.tolist()])
        return self._roster

    def _decide(self) -> tuple[Graph, Decision]:
        if self._decided is None:
            state = self._state
            graph = self._entities().graph(state.edges.scan(), state.roster.scan()[:, 1])
            if scorer := state.scorer():
                self._decided = graph, scorer.decide(graph)
            else:
                nothing = np.empty(0)
                self._decided = graph, Decision(nothing, None, graph.left, nothing > 0, Matching())
        return self._decided
