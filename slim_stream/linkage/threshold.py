"""Where matched edges stop being links (paper section 3.2)."""

import numpy as np

from slim_stream.linkage.graph import Decision, Graph
from slim_stream.linkage.matching import greedy_matching
from slim_stream.linkage.records import Floats
from slim_stream.messages import Component, Matching


def decide(graph: Graph, scores: Floats, rule: str | float) -> Decision:
    """Match on the scores, and cut by the rule."""
    matched = greedy_matching(graph.left, graph.right, scores, scores > 0)
    matching = cut(scores[matched], "gmm" if rule == "auto" else rule)
    least = -np.inf if matching.threshold is None else matching.threshold
    return Decision(scores, None, matched, scores[matched] >= least, matching)


def cut(weights: Floats, rule: str | float) -> Matching:
    """The threshold on matched weights by any rule but auto."""
    if not isinstance(rule, str):
        return Matching(threshold=rule)
    if rule == "none" or len(np.unique(weights)) < 2:
        return Matching()
    from scipy.special import ndtr
    from sklearn.mixture import GaussianMixture

    fit = GaussianMixture(2, random_state=0).fit(weights[:, None])
    false, true = sorted(
        (
            Component(weight=w, mean=m, deviation=v**0.5)
            for w, m, v in zip(fit.weights_, fit.means_.flat, fit.covariances_.flat, strict=True)
        ),
        key=lambda c: c.mean,
    )
    grid = np.linspace(weights.min(), weights.max(), 1000)
    recall = ndtr((true.mean - grid) / true.deviation)
    passed = true.weight * recall + false.weight * ndtr((false.mean - grid) / false.deviation)
    best = np.argmax(true.weight * recall / (passed + true.weight))
    return Matching(threshold=grid[best], components=[false, true])
