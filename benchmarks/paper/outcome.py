"""What one run found, and the paper's measures of it.

An outcome keeps the matched scores and not the cut, so cached results follow the threshold's code.
"""

from dataclasses import dataclass

import numpy as np

from benchmarks.paper.sampling import NOBODY, Sample
from slim_stream.matching import threshold
from slim_stream.matching.greedy import greedy_matching
from slim_stream.tables.arrays import Floats, Ints

HIT_RANKS = 40
NO_EDGE = -np.inf  # in a matrix of scores, which has a row for each left entity


@dataclass(frozen=True)
class Outcome:
    weights: list[float]  # of the matched pairs, heaviest first
    correct: list[bool]
    true_pairs: int
    rule: str  # the threshold that turns matched pairs into links
    hit_precision: float

    @classmethod
    def of_scores(cls, sample: Sample, scores: Floats) -> "Outcome":
        """By SLIM's matching and the paper's threshold."""
        left, right = np.nonzero(scores > NO_EDGE)
        matched = greedy_matching(left, right, scores[left, right], np.ones(len(left), np.bool_))
        return cls.of_pairs(sample, scores, left[matched], right[matched], "gmm")

    @classmethod
    def of_pairs(
        cls, sample: Sample, scores: Floats, left: Ints, right: Ints, rule: str = "none"
    ) -> "Outcome":
        order = np.argsort(-scores[left, right], kind="stable")
        return cls(
            scores[left, right][order].tolist(),
            (sample.partners[right] == left)[order].tolist(),
            int(np.count_nonzero(sample.partners != NOBODY)),
            rule,
            hit_precision(scores, sample.partners),
        )

    def measures(self) -> dict[str, float]:
        """``best_f1`` is that of the best threshold, chosen with the answers in hand."""
        weights = np.array(self.weights)
        least = threshold.cut(weights, self.rule).threshold
        links = len(weights) if least is None else int(np.count_nonzero(weights >= least))
        found = np.cumsum([0, *self.correct])
        f1 = 2 * found / np.maximum(1, np.arange(len(found)) + self.true_pairs)
        return {
            "precision": float(found[links] / max(1, links)),
            "recall": float(found[links] / max(1, self.true_pairs)),
            "f1": float(f1[links]),
            "best_f1": float(f1.max()),
            "hit_precision": self.hit_precision,
        }


def hit_precision(scores: Floats, partners: Ints) -> float:
    """The mean of 1 - min(rank / 40, 1) over right entities; one with no partner earns 0.

    Ranks count from 0, and equal scores share the mean of their ranks.
    """
    common = np.flatnonzero(partners != NOBODY)
    true, columns = scores[partners[common], common], scores[:, common]
    ranks = (columns > true).sum(axis=0) + ((columns == true).sum(axis=0) - 1) / 2
    hits = 1 - np.minimum(ranks / HIT_RANKS, 1)
    return float(hits[true > NO_EDGE].sum() / len(partners))
