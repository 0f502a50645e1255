"""From scored candidates to links, each with the probability that it is right."""

from dataclasses import replace

import numpy as np

from slim_stream.matching import threshold as thresholds
from slim_stream.matching.graph import Decision, Graph
from slim_stream.matching.greedy import greedy_matching
from slim_stream.messages import Matching, Notice
from slim_stream.methods.likelihood.belief import propagate
from slim_stream.methods.likelihood.calibration import calibrate
from slim_stream.methods.likelihood.features import FEATURES, USUAL_SIZES, features, weigh
from slim_stream.tables.arrays import Floats, Mask

_SWEEPS = 20
_NEGLIGIBLE_LOG_ODDS = -12.0
_LEAST_PRECISION = 2 / 3
_WEAK_F1 = 0.6


def decide(graph: Graph, threshold: str | float) -> Decision:
    decision = _by_probability(graph, threshold)
    if threshold not in thresholds.RULES:
        return decision
    scores = decision.scores[decision.matched]
    matching = thresholds.cut(scores, threshold)
    least = -np.inf if matching.threshold is None else matching.threshold
    return replace(decision, linked=scores >= least, matching=matching)


def _by_probability(graph: Graph, threshold: str | float) -> Decision:
    """``threshold`` is "none", a score, or any other rule's name to cut by probability."""
    if not len(graph.left):
        return replace(Decision.of_nothing(), probabilities=np.empty(0))
    calibration = calibrate(graph)
    sizes = graph.left_sizes[graph.left], graph.right_sizes[graph.right]
    scores = weigh(calibration.weights, features(graph.sums, *sizes, calibration.usual_sizes))
    log_odds = scores + calibration.priors
    live = np.flatnonzero(log_odds > _NEGLIGIBLE_LOG_ODDS)
    chances = np.zeros(len(scores))
    chances[live] = propagate(
        graph.left[live], graph.right[live], log_odds[live], np.ones(len(live)), _SWEEPS
    )
    common = float(chances.sum())

    matched = greedy_matching(graph.left, graph.right, chances, scores > 0)
    likely = _best_cut(chances[matched], common)
    cut: float | None
    if not isinstance(threshold, str):
        linked, cut = scores[matched] >= threshold, threshold
    elif threshold == "none":
        linked, cut = np.ones(len(matched), np.bool_), None
    else:
        linked, cut = likely, min(scores[matched[likely]].tolist(), default=None)
    matching = Matching(threshold=cut)
    if right := float(chances[matched[linked]].sum()):
        matching.expected_precision = right / int(linked.sum())
        matching.expected_recall = min(1.0, right / common)
    values = [*calibration.weights.tolist(), *calibration.usual_sizes.tolist()]
    parameters = dict(zip([*FEATURES, *USUAL_SIZES], values, strict=True))
    notices = _notices(chances[matched[likely]], common)
    return Decision(scores, chances, matched, linked, matching, notices, parameters)


def _best_cut(chances: Floats, common: float) -> Mask:
    """The leading links that make the expected F1 greatest.

    A link that is more likely wrong than right is taken only while most links are right.
    """
    right, count = np.cumsum(chances), np.arange(1, len(chances) + 1)
    helps = chances >= (right / (count + common)).max(initial=0)
    return helps & ((chances > 0.5) | (right >= _LEAST_PRECISION * count))


def _notices(chances: Floats, common: float) -> list[Notice]:
    if not len(chances):
        message = (
            "no pair is likely enough to link: the sides may hold no common entity, "
            "or too few records to show one"
        )
    elif 2 * chances.sum() < _WEAK_F1 * (len(chances) + common):
        message = (
            f"the evidence is weak: expect {chances.mean():.0%} of the links to be right, "
            "and many common entities to be missed; see each link's probability"
        )
    else:
        return []
    return [Notice(code="weak_evidence", message=message)]
