"""How far matches lead their rivals, and how far false matches do.

A score grows with the length of both histories, so a short true pair can score below a long false
one. Its *lead*, the score less that of its best rivals, does not mislead in this way. Matching
again without the matched edges gives *decoys*: matches that are false, and so show what false
leads look like in this data.
"""

from dataclasses import dataclass

import numpy as np

from slim_stream.matching.graph import Graph
from slim_stream.matching.greedy import greedy_matching
from slim_stream.tables.arrays import Floats, Ints

# Decoys are second choices, which lead by a little less than false first choices do; the more so
# where few entities have a second choice. Both figures are measured on sides with nobody in common.
_STRETCH, _STRETCH_WHEN_SCARCE = 1.15, 0.3


@dataclass(frozen=True)
class Contest:
    """A one-to-one matching, best first, and the best other score at each end of each match."""

    edges: Ints
    scores: Floats
    rivals: Floats  # a row for the left ends and one for the right; 0 where there is none

    @classmethod
    def of(cls, graph: Graph, scores: Floats) -> "Contest":
        edges = greedy_matching(graph.left, graph.right, scores, scores > 0)
        others = without(scores, edges)
        rivals = []
        for ends, sizes in ((graph.left, graph.left_sizes), (graph.right, graph.right_sizes)):
            best = np.zeros(len(sizes))
            np.maximum.at(best, ends, others)
            rivals.append(best[ends[edges]])
        return cls(edges, scores[edges], np.array(rivals))

    @property
    def leads(self) -> Floats:
        contested_ends = np.count_nonzero(self.rivals, axis=0)
        return self.scores - self.rivals.sum(axis=0) / np.maximum(1, contested_ends)


def without(scores: Floats, edges: Ints) -> Floats:
    """The scores with these edges put out of the running."""
    others = scores.copy()
    others[edges] = 0
    return others


def separation(leads: Floats, decoy_leads: Floats) -> float:
    """The evidence, in nats, that some matches lead by more than decoys do.

    It is the log-likelihood ratio of "a greater share of matches than of decoys passes the cut"
    to "the same share does", at the cut where that is highest.
    """
    matches, decoys = len(leads), len(decoy_leads)
    if not matches:
        return 0.0
    stretch = _STRETCH + _STRETCH_WHEN_SCARCE * max(0.0, 1 - decoys / matches)
    ours = _passing(leads, leads)
    theirs = _passing(np.maximum(decoy_leads, stretch * decoy_leads), leads)
    apart = _log_likelihood(ours, matches) + _log_likelihood(theirs, decoys)
    ratios = apart - _log_likelihood(ours + theirs, matches + decoys)
    return float(ratios[ours * decoys > theirs * matches].max(initial=0))


def true_links_passing(leads: Floats, decoy_leads: Floats) -> tuple[Floats, Ints]:
    """With each lead as the cut: how many true matches are expected to pass, and how many do.

    Half of the false matches, and few true ones, lead by less than the median decoy. That gives
    the number of false matches, and the decoys give the share of them that passes.
    """
    false = min(len(leads), 2 * int(np.count_nonzero(leads <= np.median(decoy_leads))))
    passing = _passing(leads, leads)
    return np.maximum(0, passing - false * _passing(decoy_leads, leads) / len(decoy_leads)), passing


def _passing(values: Floats, cuts: Floats) -> Ints:
    return len(values) - np.searchsorted(np.sort(values), cuts)


def _log_likelihood(successes: Ints, trials: int) -> Floats:
    counts = np.array([successes, trials - successes])
    return (counts * np.log(np.maximum(counts, 1) / trials)).sum(axis=0)
