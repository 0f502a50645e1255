"""Linking by a likelihood ratio of motion and habit, learned from the unlabelled records."""

from dataclasses import dataclass

from slim_stream.candidates.memberships import Plan
from slim_stream.geo.records import Records, Track
from slim_stream.matching.explanation import Terms
from slim_stream.matching.graph import Decision, Edges, Graph
from slim_stream.methods import interface
from slim_stream.methods.interface import Comparisons, Method, Work
from slim_stream.methods.likelihood import decision, explanation, learning, sample, sums
from slim_stream.methods.likelihood.model import Model
from slim_stream.tables.arrays import Arrays, Mask, Rows

_NEAR_IN_TIME = ((15, 300), (14, 420), (13, 660), (11, 2400), (8, 900))  # walkers to aircraft
_SAME_HABITS = ((14, 4 * 86_400), (19, 0), (16, 0), (12, 0), (1, 0))


@dataclass(frozen=True)
class LikelihoodScorer:
    model: Model
    threshold: str | float

    @property
    def reach(self) -> int:
        return self.model.reach_ms

    def score(self, track: Track, comparisons: Comparisons, whole: Mask, work: Work) -> Rows:
        work["comparisons"] += int(comparisons.left_sizes.sum() + comparisons.right_sizes.sum())
        return sums.score(self.model, track, comparisons, whole).rows

    def decide(self, graph: Graph) -> Decision:
        return decision.decide(graph, self.threshold)

    def explain(self, left: Track, right: Track, parameters: dict[str, float]) -> Terms:
        return explanation.explain(self.model, left, right, parameters)


class Likelihood(Method):
    # The model tells pairs apart where votes are few, so short histories get many candidates.
    plan = Plan(
        _NEAR_IN_TIME + _SAME_HABITS, budget=256, partners=36, least_share=0.13, long_partners=3
    )
    edges = Edges.with_values_of(sums.Sums)
    whole_rows = sample.WHOLE_RECORDS
    learns = True

    def scorer(
        self, entity_counts: tuple[int, int], model: interface.Model | None
    ) -> LikelihoodScorer | None:
        return (
            LikelihoodScorer(model, self.settings.threshold) if isinstance(model, Model) else None
        )

    def observe(self, records: Records, totals: tuple[int, int]) -> Arrays:
        return sample.observe(records, totals).to_arrays()

    def learn(self, observed: list[Arrays]) -> Model:
        return learning.fit([sample.Observed.from_arrays(each) for each in observed])

    def load_model(self, arrays: Arrays) -> Model:
        return Model.from_arrays(arrays)
