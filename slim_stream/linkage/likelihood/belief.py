"""Probabilities of edges under the one-to-one constraint, by belief propagation."""

import numpy as np

from slim_stream.linkage.compiled import kernel
from slim_stream.linkage.records import Floats, Ints

_EXACT_LOG_ODDS = 100.0


def odds_of(log_odds: Floats) -> Floats:
    """Beyond e^100 the odds grow slowly: they keep their order, and their sums stay finite."""
    excess = np.maximum(log_odds - _EXACT_LOG_ODDS, 0)
    return np.exp(np.minimum(log_odds, _EXACT_LOG_ODDS) + 20 * np.log1p(excess / 20))


def propagate(left: Ints, right: Ints, odds: Floats, free: Floats, sweeps: int) -> Floats:
    """Each edge's probability, given its odds against both ends staying single.

    ``free`` holds the messages, by edge: how free its right end is of its other edges. It is
    updated in place, so a later call goes on from here.
    """
    left_free = np.empty(len(odds))
    left_claims, right_claims = (np.empty((ends.max(initial=0) + 1, 2)) for ends in (left, right))
    for _ in range(sweeps):
        _send(left, odds, free, left_free, left_claims)
        _send(right, odds, left_free, free, right_claims)
    claim = odds * left_free
    # Summed over a right end, and nearly so over a left end, these leave room for "single".
    by_right = claim / (claim + 1 / free)
    _send(left, odds, free, left_free, left_claims)
    claim = odds * free
    return np.minimum(by_right, claim / (claim + 1 / left_free))


@kernel
def _send(ends: Ints, odds: Floats, heard: Floats, sent: Floats, claims: Floats) -> None:
    """Tell each edge 1 / (1 + the other claims on its end).

    The largest claim is kept apart from the rest, which it would otherwise round away.
    """
    claims[:] = 0
    for edge in range(len(ends)):
        end, claim = ends[edge], odds[edge] * heard[edge]
        claims[end, 1] += min(claim, claims[end, 0])
        claims[end, 0] = max(claim, claims[end, 0])
    for edge in range(len(ends)):
        end, claim = ends[edge], odds[edge] * heard[edge]
        sent[edge] = 1 / (1 + claims[end, 1] + (claims[end, 0] - claim))
