"""Greedy matching on a board. It has one answer, so it can be repaired around a change."""

import numpy as np

from slim_stream.matching.board import NONE, Board
from slim_stream.matching.greedy import take_in_order
from slim_stream.tables.arrays import HIGHEST, Floats, Ints, Mask, union
from slim_stream.tables.table import Column, Table, key, value


class _Ranked(Table):
    lightness: Column = key()
    left: Column = key()
    right: Column = key()
    edge: Column = value()


class Greedy:
    """Of the edges with a positive weight. Ties go by the keys of their ends."""

    def __init__(self, board: Board) -> None:
        self._board, self.weights, self.mates = board, board.by_edge(0.0), board.by_node(NONE)
        self._is_free = board.by_node(False)

    def reweigh(self, edges: Ints, weights: Floats) -> Ints:
        """Returns the nodes whose match, or one of whose edges' weights, may have changed.

        Those nodes are set free and matched among themselves. If one would rather take a node from
        outside, and can, that and its mate are set free too, and it is done again.
        """
        board, weights = self._board, np.maximum(weights, 0)
        moved = edges[weights != self.weights[edges]]
        self.weights[edges] = weights
        free, joining = np.empty(0, np.int64), board.nodes_of(moved)
        taken = free
        while len(joining):
            mates = self.mates[joining]
            free = union(free, joining, board.nodes_of(mates[mates != NONE]))
            self._is_free[free], self.mates[free] = True, NONE
            taken = self._match_among(free)
            joining = board.nodes_of(taken)
            joining = joining[~self._is_free[joining]]
        self._is_free[free] = False
        self.mates[board.left[taken]] = self.mates[board.right[taken]] = taken
        return free

    def best_others(self, nodes: Ints) -> Floats:
        """For each of the sorted nodes, its heaviest weight but its mate's, or 0."""
        board, best = self._board, np.zeros(len(nodes) + 1)
        edges = board.edges_at(nodes)
        edges = edges[(self.weights[edges] > 0) & (self.mates[board.left[edges]] != edges)]
        for ends in (board.left[edges], board.right[edges]):
            at = ends if len(nodes) == board.node_count else np.searchsorted(nodes, ends)
            is_asked = np.append(nodes, NONE)[at] == ends
            np.maximum.at(best, at[is_asked], self.weights[edges[is_asked]])
        return best[:-1]

    def _match_among(self, free: Ints) -> Ints:
        board = self._board
        edges = board.edges_at(free)
        edges = edges[self.weights[edges] > 0]
        for ends in (board.left, board.right):
            mates, usable = self.mates[ends[edges]], np.ones(len(edges), np.bool_)
            usable[mates != NONE] = self._beats(edges[mates != NONE], mates[mates != NONE])
            edges = edges[usable]
        order = self._ranked(edges).sorted().edge
        return order[take_in_order(board.left[order], board.right[order])]

    def _ranked(self, edges: Ints) -> _Ranked:
        """The bits of positive floats sort as the floats do."""
        left, right = (
            self._board.keys[ends[edges]] for ends in (self._board.left, self._board.right)
        )
        lightness = HIGHEST - self.weights[edges].view(np.int64)
        return _Ranked(lightness=lightness, left=left, right=right, edge=edges)

    def _beats(self, edges: Ints, others: Ints) -> Mask:
        ours, theirs = self._ranked(edges), self._ranked(others)
        by_keys = np.where(
            ours.left == theirs.left, ours.right < theirs.right, ours.left < theirs.left
        )
        return np.where(
            ours.lightness == theirs.lightness, by_keys, ours.lightness < theirs.lightness
        )
