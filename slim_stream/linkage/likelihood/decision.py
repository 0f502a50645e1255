"""From scored candidates to links, each with the probability that it is right."""

import numpy as np

from slim_stream.linkage.graph import Decision, Graph
from slim_stream.linkage.likelihood.belief import odds_of, propagate
from slim_stream.linkage.likelihood.calibration import FEATURES, calibrate, pairing_log_odds
from slim_stream.linkage.likelihood.model import Model
from slim_stream.linkage.matching import greedy_matching
from slim_stream.linkage.records import Floats, Mask
from slim_stream.messages import Matching, Notice

_SWEEPS = 20
_NEGLIGIBLE_SCORE = -5.0  # edges below it have no say in the others' probabilities
_LEAST_PROBABILITY = 0.25
_WEAK_F1 = 0.6


def decide(model: Model, graph: Graph, threshold: str | float) -> Decision:
    """``threshold`` is "none", a score, or any other rule's name to cut by probability."""
    if not len(graph.left):
        nothing = np.empty(0)
        return Decision(nothing, nothing, graph.left, nothing > 0, Matching())
    calibration = calibrate(graph)
    scores = calibration.scores(
        graph.sums, graph.left_sizes[graph.left], graph.right_sizes[graph.right]
    )
    live = np.flatnonzero(scores > _NEGLIGIBLE_SCORE)
    odds = odds_of(scores[live] + pairing_log_odds(graph, calibration.common))
    chances = np.zeros(len(scores))
    chances[live] = propagate(
        graph.left[live], graph.right[live], odds, np.ones(len(live)), _SWEEPS
    )
    common = float(chances.sum())

    matched = greedy_matching(graph.left, graph.right, chances, scores > 0)
    likely = _best_cut(chances[matched], common)
    if isinstance(threshold, str):
        linked = likely | (threshold == "none")
    else:
        linked = scores[matched] >= threshold
    links = matched[linked]
    matching = Matching()
    if len(links):
        matching = Matching(
            threshold=float(scores[links].min()),
            expected_precision=float(chances[links].mean()),
            expected_recall=float(chances[links].sum() / max(common, 1e-9)),
        )
    if threshold == "none" or not isinstance(threshold, str):
        matching.threshold = None if isinstance(threshold, str) else threshold
    parameters = dict(zip(FEATURES, calibration.weights.tolist(), strict=True))
    parameters["left_usual_size"], parameters["right_usual_size"] = calibration.usual_sizes
    notices = _notices(chances[matched[likely]], common)
    return Decision(scores, chances, matched, linked, matching, notices, parameters)


def _best_cut(chances: Floats, common: float) -> Mask:
    """The leading links that make the expected F1 greatest."""
    expected_f1 = 2 * np.cumsum(chances) / (np.arange(1, len(chances) + 1) + common)
    return chances >= max(_LEAST_PROBABILITY, expected_f1.max(initial=0) / 2)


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
