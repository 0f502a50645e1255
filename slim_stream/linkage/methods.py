"""The two ways to score a pair, behind one interface.

A scorer is frozen: it holds everything global that a score depends on. Its *track* is the table it
reads, whose first two columns are an entity and a time in the scorer's own unit.
"""

from collections import Counter
from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np

from slim_stream.linkage import likelihood, similarity, threshold
from slim_stream.linkage import rows as R
from slim_stream.linkage.buckets import Plan
from slim_stream.linkage.cells import cell_distance_km
from slim_stream.linkage.graph import Decision, Graph, Terms
from slim_stream.linkage.history import CELL
from slim_stream.linkage.records import TIME, Mask, Rows
from slim_stream.settings import LinkageSettings

SLIM_PLAN = Plan(
    visits=((16, 900), (14, 900), (14, 1800), (17, 0)),
    budget=512,
    partners=4,
    least_share=0.0,
)


@dataclass(frozen=True)
class Layout:
    """What can be known of a method before it has seen any data."""

    plan: Plan
    track_width: int
    sum_width: int
    whole_rows: int  # a pair of tracks both this short is scored as a whole, not range by range


def layout_of(settings: LinkageSettings) -> Layout:
    if settings.method == "slim":
        return Layout(SLIM_PLAN, 5, 1, -1)
    return Layout(likelihood.PLAN, 3, likelihood.WIDTH, likelihood.WHOLE_RECORDS)


class Scorer(Protocol):
    @property
    def reach(self) -> int:
        """How far from a changed row the terms of a sum can change."""

    def score(self, track: Rows, spans: Rows, whole: Mask, work: Counter[str]) -> Rows:
        """Sums for each (left start, left stop, right start, right stop). Adds to ``work``."""

    def decide(self, graph: Graph) -> Decision: ...

    def explain(self, left: Rows, right: Rows, parameters: dict[str, float]) -> Terms:
        """The terms of one pair's score, given both tracks and the decision's parameters."""


@dataclass(frozen=True)
class SlimScorer:
    settings: LinkageSettings
    entity_counts: tuple[int, int]
    reach: int = 0

    @property
    def similarity(self) -> similarity.Similarity:
        runaway_km = self.settings.max_speed * self.settings.window / 3600
        floor = self.settings.proximity_floor
        return similarity.Similarity(self.settings.level, runaway_km, floor, self.entity_counts)

    def score(self, track: Rows, spans: Rows, whole: Mask, work: Counter[str]) -> Rows:
        results = self.similarity.sums(track, spans)
        work["windows_scored"] += int(results[:, similarity.WINDOWS].sum())
        work["comparisons"] += int(results[:, similarity.COMPARISONS].sum())
        work["alibis"] += int(results[:, similarity.ALIBIS].sum())
        return R.table(results[:, similarity.SUM])

    def decide(self, graph: Graph) -> Decision:
        b = self.settings.length_weight
        norms = similarity.length_norms(graph.left_sizes, b)[graph.left]
        norms *= similarity.length_norms(graph.right_sizes, b)[graph.right]
        scores = graph.sums[:, 0] / similarity.UNIT / norms
        decision = threshold.decide(graph, scores, self.settings.threshold)
        means = {
            "left_mean": int(graph.left_sizes.sum()) / max(1, len(graph.left_sizes)),
            "right_mean": int(graph.right_sizes.sum()) / max(1, len(graph.right_sizes)),
        }
        return replace(decision, parameters=means)

    def explain(self, left: Rows, right: Rows, parameters: dict[str, float]) -> Terms:
        track, level, b = (
            R.stack([left, right], 5),
            self.settings.level,
            self.settings.length_weight,
        )
        windows = np.intersect1d(left[:, TIME], right[:, TIME])
        ends = [
            R.table(np.resize(side[:1, 0], len(windows)), windows, windows)
            for side in (left, right)
        ]
        results = self.similarity.sums(track, R.table(*(R.spans(track, end) for end in ends)))
        norm = 1 - b + b * len(left) / parameters["left_mean"]
        norm *= 1 - b + b * len(right) / parameters["right_mean"]
        cells = R.table(track[results[:, similarity.LEFT_ROW :], CELL], level)
        return Terms(
            times_ms=windows * round(self.settings.window * 1000),
            weights=results[:, similarity.SUM] / similarity.UNIT / norm,
            kinds=np.where(results[:, similarity.ALIBIS] > 0, "alibi", "window"),
            distances_km=np.array([cell_distance_km(*row) for row in cells.tolist()]),
            cells=cells,
        )


@dataclass(frozen=True)
class LikelihoodScorer:
    settings: LinkageSettings
    model: likelihood.Model

    @property
    def reach(self) -> int:
        return self.model.reach_ms

    def score(self, track: Rows, spans: Rows, whole: Mask, work: Counter[str]) -> Rows:
        work["comparisons"] += int((spans[:, 1::2] - spans[:, ::2]).sum())
        return likelihood.score(self.model, track, spans, whole)

    def decide(self, graph: Graph) -> Decision:
        rule = self.settings.threshold
        decision = likelihood.decide(self.model, graph, rule)
        if rule not in ("gmm", "otsu", "2means"):
            return decision
        scores = decision.scores[decision.matched]
        matching = threshold.cut(scores, rule)
        least = -np.inf if matching.threshold is None else matching.threshold
        return replace(decision, linked=scores >= least, matching=matching)

    def explain(self, left: Rows, right: Rows, parameters: dict[str, float]) -> Terms:
        return likelihood.explain(self.model, left, right, parameters)
