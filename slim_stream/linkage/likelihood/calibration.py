"""How much each kind of evidence is worth on this data, learned without labels.

A pair's score is a weighted sum of features. The model's own log ratio is the starting point, but
it takes friends for one person, and it cannot know whether two sources share records or rhythm.
The one-to-one constraint tells: an edge that loses to a better one is an example of a false pair.
So belief propagation labels the edges, a logistic fit reweighs the features, and the two alternate.
"""

from dataclasses import dataclass

import numpy as np

from slim_stream.linkage.graph import Graph
from slim_stream.linkage.likelihood.belief import odds_of, propagate
from slim_stream.linkage.likelihood.evidence import RHYTHM, SHARED, UNIT
from slim_stream.linkage.likelihood.scales import GRAINS
from slim_stream.linkage.records import Floats, Ints, Rows

# The first features follow the columns of the sums. Each has the deviation of its weight's prior.
FEATURES = {
    "fine": 0.2,
    "middle": 0.2,
    "coarse": 0.2,
    "shared": 3.0,
    "rhythm": 0.2,
    "balance": 1.0,
    "length": 1.0,
    "baseline": 2.0,
}

_LINEAR_NATS = 20.0  # a long history's steps are not independent: beyond this they count for less
_EDGES_AN_ENTITY = 10
_FITTED_EDGES = 50_000
_WARM_ROUNDS, _ROUNDS = 3, 60
_SETTLED = 0.005  # prior deviations moved in a round


@dataclass(frozen=True)
class Calibration:
    weights: Floats  # a feature
    usual_sizes: tuple[float, float]  # the mean log of an entity's records, a side
    common: float  # how many entities both sides hold

    def scores(self, sums: Rows, left_sizes: Ints, right_sizes: Ints) -> Floats:
        return _weigh(self.weights, features(sums, left_sizes, right_sizes, self.usual_sizes))


def features(
    sums: Rows, left_sizes: Ints, right_sizes: Ints, usual_sizes: tuple[float, float]
) -> Floats:
    """A row a feature, a column a pair."""
    table = np.ones((len(FEATURES), len(sums)))
    table[: RHYTHM + 1] = _LINEAR_NATS * np.arcsinh(sums.T / (UNIT * _LINEAR_NATS))
    table[SHARED] = np.log1p(sums[:, SHARED] / UNIT)
    left, right = np.log(left_sizes) - usual_sizes[0], np.log(right_sizes) - usual_sizes[1]
    # One entity tends to be as busy on one side as on the other, to within counting noise.
    table[RHYTHM + 1] = np.log1p((left - right) ** 2 / (4 / left_sizes + 4 / right_sizes))
    table[RHYTHM + 2] = (left + right) / 2
    return table


def pairing_log_odds(graph: Graph, common: float) -> float:
    """The prior odds of one pair against both its ends staying single."""
    singles = (len(graph.left_sizes) - common + 1) * (len(graph.right_sizes) - common + 1)
    return float(np.log((common + 0.5) / singles))


def calibrate(graph: Graph) -> Calibration:
    lefts, rights = len(graph.left_sizes), len(graph.right_sizes)
    usual_sizes = float(np.log(graph.left_sizes).mean()), float(np.log(graph.right_sizes).mean())
    grain = max(range(len(GRAINS)), key=lambda column: _support(graph, column))
    edges = _strongest(graph.sums[:, grain], _EDGES_AN_ENTITY * (lefts + rights))
    left, right = graph.left[edges], graph.right[edges]
    table = features(
        graph.sums[edges], graph.left_sizes[left], graph.right_sizes[right], usual_sizes
    )
    fitted = slice(None, None, 1 + len(edges) // _FITTED_EDGES)
    examples = np.ascontiguousarray(table[:, fitted])

    prior = np.zeros(len(FEATURES))
    prior[[grain, SHARED]] = 1
    weights, common, free = prior, min(lefts, rights) / 2, np.ones(len(edges))
    for done in range(_ROUNDS):
        odds = odds_of(_weigh(weights, table) + pairing_log_odds(graph, common))
        chances = propagate(left, right, odds, free, sweeps=2)
        common = float(chances.sum())
        if done >= _WARM_ROUNDS:
            base_rate = np.log((common + 0.5) / (lefts * rights - common + 0.5))
            weights, moved = _refit(weights, prior, examples, chances[fitted], base_rate)
            if moved < _SETTLED:
                break
    return Calibration(weights, usual_sizes, common)


def _weigh(weights: Floats, table: Floats) -> Floats:
    """``weights @ table`` without BLAS, whose threads cost more than they save here."""
    return np.einsum("f,fe->e", weights, table)


def _support(graph: Graph, column: int) -> float:
    """By how much the left entities' best partners beat chance, at one grain."""
    best = np.zeros(len(graph.left_sizes))
    np.maximum.at(best, graph.left, graph.sums[:, column] / UNIT - np.log(len(graph.right_sizes)))
    return float(best.sum())


def _strongest(values: Ints, count: int) -> Ints:
    if len(values) <= count:
        return np.arange(len(values))
    return np.flatnonzero(values >= np.partition(values, -count)[-count])


def _refit(
    weights: Floats, prior: Floats, examples: Floats, labels: Floats, base_rate: float
) -> tuple[Floats, float]:
    """One damped Newton step of a logistic fit to soft labels, and how far it went."""
    deviations = np.array(list(FEATURES.values()))

    def loss(trial: Floats) -> float:
        log_odds = _weigh(trial, examples) + base_rate
        misfit = np.maximum(log_odds, 0) + np.log1p(np.exp(-np.abs(log_odds))) - labels * log_odds
        return float(misfit.sum() + (((trial - prior) / deviations) ** 2).sum() / 2)

    expected = (1 + np.tanh((_weigh(weights, examples) + base_rate) / 2)) / 2
    slope = np.einsum("fe,e->f", examples, labels - expected) - (weights - prior) / deviations**2
    curvature = np.einsum("fe,ge->fg", examples * (expected * (1 - expected)), examples)
    step = np.linalg.solve(curvature + np.diag(deviations**-2), slope)
    before = loss(weights)
    while (moved := float(np.abs(step / deviations).max())) > _SETTLED:
        if loss(weights + step) < before:
            break
        step /= 2
    return weights + step, moved
