"""Belief propagation on a board, redone only where it comes out differently.

It is ``belief.py`` with few sweeps, and with the claims on each node rounded. So a change too
slight to alter a node's rounded claims goes no further.
"""

import math

import numpy as np

from slim_stream.matching.board import NONE, Board
from slim_stream.tables.arrays import Floats, Ints, union
from slim_stream.tables.compiled import chunks, in_parallel, inlined, kernel

_SWEEPS = 4
_STEP = 0.02  # of the log of 1 + the claims
_MOST_LOG_ODDS = 300.0
_ALL, _REST, _LARGEST = range(3)  # the claims on a node; those but the largest; whose that is
_NODES_AT_ONCE = 20_000

Lists = tuple[Ints, Ints, Ints, Ints]  # each end's node, each node's key, and the linked lists


class NearBelief:
    def __init__(self, board: Board) -> None:
        self._board, self._odds = board, board.by_edge(0.0)
        self._claims = board.by_node(0.0, _SWEEPS, _LARGEST + 1)
        self._claims[..., _LARGEST] = NONE

    def update(self, edges: Ints, log_odds: Floats) -> tuple[Ints, Floats]:
        """Returns the edges whose probability may have changed, and their probabilities."""
        board, odds = self._board, np.exp(np.minimum(log_odds, _MOST_LOG_ODDS))
        stirred = edges[odds != self._odds[edges]]
        self._odds[edges] = odds
        for send in range(2 * _SWEEPS):
            near = board.edges_at(self._gather(union(board.ends[stirred, send % 2]), send))
            stirred = union(stirred, near[self._odds[near] > 0])
        chances = np.empty(len(stirred))
        _chances(board.ends.ravel(), self._odds, self._claims, stirred, chances)
        return stirred, chances

    def _gather(self, nodes: Ints, send: int) -> Ints:
        """Returns those whose claims changed."""
        board, before = self._board, self._claims[nodes, send // 2]
        lists = board.ends.ravel(), board.keys, board.first_end, board.next_end
        in_parallel(
            lambda part: _gather(lists, self._odds, self._claims, nodes[part], send),
            chunks(len(nodes), _NODES_AT_ONCE),
        )
        return nodes[(self._claims[nodes, send // 2] != before).any(axis=1)]


@kernel
def _gather(lists: Lists, odds: Floats, claims: Floats, nodes: Ints, send: int) -> None:
    ends, keys, first_end, next_end = lists
    for node in nodes:
        largest = rest = 0.0
        end, whose = first_end[node], NONE
        while end != NONE:
            if odds[end >> 1]:
                claim = odds[end >> 1] * _freedom(ends, odds, claims, end >> 1, send)[0]
                rest += min(claim, largest)
                if claim > largest or (
                    claim == largest and keys[ends[end ^ 1]] < keys[ends[whose ^ 1]]
                ):
                    largest, whose = claim, end
            end = next_end[end]
        own = claims[node, send >> 1]
        own[_ALL], own[_REST] = _rounded(largest + rest), _rounded(rest)
        own[_LARGEST] = NONE if own[_ALL] == own[_REST] else whose >> 1


@kernel
def _chances(ends: Ints, odds: Floats, claims: Floats, edges: Ints, chances: Floats) -> None:
    for at in range(len(edges)):
        at_right, at_left = _freedom(ends, odds, claims, edges[at], 2 * _SWEEPS)
        posterior_odds = odds[edges[at]] * at_left * at_right
        chances[at] = posterior_odds / (1 + posterior_odds)


@inlined
def _freedom(
    ends: Ints, odds: Floats, claims: Floats, edge: int, sends: int
) -> tuple[float, float]:
    """How free of their other edges its ends are, after the last send and after the one before."""
    free = before = 1.0
    for send in range(sends):
        node, sweep, claim = ends[2 * edge + (send & 1)], send >> 1, odds[edge] * free
        others = claims[node, sweep, _REST]
        if claims[node, sweep, _LARGEST] != edge:
            others = max(claims[node, sweep, _ALL] - claim, others)
        free, before = 1 / (1 + others), free
    return free, before


@inlined
def _rounded(claims: float) -> float:
    return math.expm1(_STEP * round(math.log1p(claims) / _STEP))
