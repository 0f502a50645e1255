"""Probabilities of edges under the one-to-one constraint, by belief propagation."""

import numpy as np

from slim_stream.tables.arrays import Floats, Ints
from slim_stream.tables.compiled import kernel

_MOST_LOG_ODDS = 300.0  # sums of odds stay finite
_LARGEST, _REST = range(2)  # of the claims on an entity


def propagate(left: Ints, right: Ints, log_odds: Floats, free: Floats, sweeps: int) -> Floats:
    """Each edge's probability, given its log odds against both ends staying single.

    ``free`` holds the messages, by edge: how free its right end is of its other edges. It is
    updated in place, so a later call goes on from here.
    """
    odds, left_free = np.exp(np.minimum(log_odds, _MOST_LOG_ODDS)), np.empty(len(free))
    left_claims, right_claims = (np.empty((ends.max(initial=0) + 1, 2)) for ends in (left, right))
    for _ in range(sweeps):
        _send(left, odds, free, left_free, left_claims)
        _send(right, odds, left_free, free, right_claims)
    by_right = odds * left_free * free
    _send(left, odds, free, left_free, left_claims)
    # Until the messages settle the two ends disagree. The lesser view sums to at most 1 at both.
    posterior_odds = np.minimum(by_right, odds * left_free * free)
    return posterior_odds / (1 + posterior_odds)


@kernel
def _send(ends: Ints, odds: Floats, heard: Floats, sent: Floats, claims: Floats) -> None:
    """Tell each edge 1 / (1 + the other claims on its end).

    The largest claim is kept apart from the rest, which it would otherwise round away.
    """
    claims[:] = 0
    for edge in range(len(ends)):
        end, claim = ends[edge], odds[edge] * heard[edge]
        claims[end, _REST] += min(claim, claims[end, _LARGEST])
        claims[end, _LARGEST] = max(claim, claims[end, _LARGEST])
    for edge in range(len(ends)):
        end, claim = ends[edge], odds[edge] * heard[edge]
        sent[edge] = 1 / (1 + claims[end, _REST] + (claims[end, _LARGEST] - claim))
