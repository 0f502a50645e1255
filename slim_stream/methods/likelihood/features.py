"""What a pair's score is a weighted sum of."""

from enum import IntEnum

import numpy as np

from slim_stream.matching.graph import Graph
from slim_stream.methods.likelihood.agreement import Agreement
from slim_stream.methods.likelihood.scales import UNIT
from slim_stream.methods.likelihood.sums import WIDTH, Sums
from slim_stream.tables.arrays import Floats, Ints, Rows


class Feature(IntEnum):
    FINE = 0  # these six are curves of the ``Sums``, in their order
    MIDDLE = 1
    COARSE = 2
    SHARED = 3
    MEETINGS = 4
    RHYTHM = 5
    NEAR_THEN = 6  # the mean nearness of a probe, over that of strangers
    NEAR_PATH = 7
    COVERED = 8  # the share of its records made while the other was on the air: the greater of two
    BOTH_COVERED = 9  # and the lesser
    IMBALANCE = 10
    LENGTH = 11
    BASELINE = 12


USUAL_SIZES = ("left_usual_size", "right_usual_size")  # a decision's parameters, beside its weights
PRIOR_PROBES = 2  # of strangers' nearness, added to every pair's so that a lone probe says little

_LINEAR_NATS = 7.0
_MEETINGS_SCALE = 4


def temper(sums: np.ndarray) -> Floats:
    """Log ratios, flattened beyond a few nats: companions are far commoner than the model says."""
    return _LINEAR_NATS * np.arcsinh(sums * (1 / (UNIT * _LINEAR_NATS)))


def agreement_in(sums: Rows) -> Agreement:
    return Agreement.wrap(sums[:, WIDTH:])


def usual_sizes_in(graph: Graph) -> Floats:
    """Each side's mean log of records."""
    return np.array([np.log(graph.left_sizes).mean(), np.log(graph.right_sizes).mean()])


def features(sums: Rows, left_sizes: Ints, right_sizes: Ints, usual_sizes: Floats) -> Floats:
    """A row a feature, a column a pair."""
    motion, agreement = Sums.wrap(sums), agreement_in(sums)
    table = np.ones((len(Feature), len(sums)))
    table[:WIDTH] = temper(sums.T[:WIDTH])
    table[Feature.SHARED] = np.log1p(motion.shared / UNIT)
    table[Feature.MEETINGS] = np.log1p(motion.meetings * (_MEETINGS_SCALE / UNIT))

    probes = agreement.probes
    table[Feature.NEAR_THEN] = (agreement.near_then / UNIT - probes) / (probes + PRIOR_PROBES)
    table[Feature.NEAR_PATH] = (agreement.near_path / UNIT - probes) / (probes + PRIOR_PROBES)
    shares = agreement.left_covered / left_sizes, agreement.right_covered / right_sizes
    table[Feature.COVERED], table[Feature.BOTH_COVERED] = np.maximum(*shares), np.minimum(*shares)

    left, right = np.log(left_sizes) - usual_sizes[0], np.log(right_sizes) - usual_sizes[1]
    # One entity tends to be as busy on one side as on the other, to within counting noise.
    table[Feature.IMBALANCE] = np.log1p((left - right) ** 2 / (4 / left_sizes + 4 / right_sizes))
    table[Feature.LENGTH] = (left + right) / 2
    return table


def weigh(weights: Floats, table: Floats) -> Floats:
    """``weights @ table`` without BLAS, whose sums depend on its threads."""
    return np.einsum("f,fe->e", weights, table)
