"""SLIM's decision in a large population: the guard's rule, on leads that are kept up to date."""

import numpy as np

from slim_stream.matching import guard, threshold
from slim_stream.matching.board import NONE, Board
from slim_stream.matching.decoys import Contest, Counted
from slim_stream.matching.population import steady
from slim_stream.matching.referee import Referee, Tally, on_grid
from slim_stream.matching.repair import Greedy
from slim_stream.messages import Matching, Notice
from slim_stream.methods.slim.similarity import UNIT, length_norms
from slim_stream.tables.arrays import Floats, Ints, union


class SlimReferee(Referee):
    def __init__(self, board: Board, rule: str | float, length_weight: float) -> None:
        super().__init__(board, rule)
        self._length_weight, self.parameters = length_weight, self._means()
        self._decoys, self._is_tied, self._ties = Greedy(board), board.by_node(False), 0
        self._leads, self._decoy_leads = Tally(board), Tally(board)

    def is_current(self) -> bool:
        return self.parameters == self._means()

    def _means(self) -> dict[str, float]:
        left, right = (self.board.total_sizes / self.board.entities).tolist()
        return {"left_mean": steady(left), "right_mean": steady(right)}

    def _weigh(self, nodes: Ints, edges: Ints) -> Ints:
        board, b = self.board, self._length_weight
        edges = union(edges, board.edges_at(nodes))
        norms = length_norms(board.sizes[board.left[edges]], b, self.parameters["left_mean"])
        norms *= length_norms(board.sizes[board.right[edges]], b, self.parameters["right_mean"])
        self.scores[edges] = board.sums[edges].ravel() / UNIT / norms
        stirred = self.greedy.reweigh(edges, self.scores[edges])

        edges = board.edges_at(stirred)
        is_match = self.greedy.mates[board.left[edges]] == edges
        nodes = self._decoys.reweigh(edges, self.scores[edges] * ~is_match)
        decoys = self._decoys.mates[nodes]
        lefts = union(nodes[board.is_left(nodes)], board.left[decoys[decoys != NONE]])
        decoys = self._decoys.mates[lefts]
        self._decoy_leads.set(lefts, self._contest(self._decoys, decoys).leads, decoys != NONE)
        return stirred

    def _merits_of(self, lefts: Ints, edges: Ints) -> Floats:
        matches, is_match = self._contest(self.greedy, edges), edges != NONE
        is_tied = matches.tied & is_match
        self._ties += int(is_tied.sum() - self._is_tied[lefts].sum())
        self._is_tied[lefts] = is_tied
        self._leads.set(lefts, matches.leads, is_match)
        return np.where(is_tied, np.nan, on_grid(matches.leads))

    def _contest(self, greedy: Greedy, edges: Ints) -> Contest:
        ends, nodes = self.board.ends[edges].T, self.board.nodes_of(edges)
        rivals = greedy.best_others(nodes)[np.searchsorted(nodes, ends)]
        return Contest(edges, self.scores[edges], rivals)

    def _least_merit(self) -> float:
        entities = int(self.board.entities.min())
        self._cut_by = guard.cut_leads(self._leads.counted, self._decoy_leads.counted, entities)
        return self._cut_by.least_lead

    def _describe(self, matching: Matching, links: Counted, held_back: Counted) -> list[Notice]:
        notices = []
        if self.rule == "auto":
            cut = self._cut_by
            matching.expected_precision, matching.expected_recall = cut.precision, cut.recall
            matching.components = guard.components(held_back, links)
            notices = guard.notices(cut, self._ties, links.total + held_back.total)
        threshold.hide_unsure_recall(matching)
        return notices
