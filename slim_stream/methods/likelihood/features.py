"""What a pair's score is a weighted sum of."""

import numpy as np

from slim_stream.methods.likelihood.sums import (
    MEETINGS,
    SHARED,
    UNIT,
    WIDTH,
)
from slim_stream.tables.arrays import Floats, Ints, Rows

# Name: the mean and deviation of its weight before any data. The first follow the sums' columns.
FEATURES = {
    "fine": (0.0, 0.2),
    "middle": (0.0, 0.2),
    "coarse": (0.0, 0.2),
    "shared": (1.0, 3.0),
    "meetings": (1.5, 0.5),
    "rhythm": (0.0, 0.2),
    "imbalance": (0.0, 1.0),
    "length": (0.0, 1.0),
    "baseline": (2.0, 1.0),
}

USUAL_SIZES = ("left_usual_size", "right_usual_size")  # a decision's other parameters

_LINEAR_NATS = 7.0
_MEETINGS_SCALE = 4


def temper(sums: np.ndarray) -> Floats:
    """Log ratios, flattened beyond a few nats: companions are far commoner than the model says."""
    return _LINEAR_NATS * np.arcsinh(sums * (1 / (UNIT * _LINEAR_NATS)))


def features(sums: Rows, left_sizes: Ints, right_sizes: Ints, usual_sizes: Floats) -> Floats:
    """A row a feature, a column a pair. ``usual_sizes`` is each side's mean log of records."""
    table = np.ones((len(FEATURES), len(sums)))
    table[:WIDTH] = temper(sums.T)
    table[SHARED] = np.log1p(sums[:, SHARED] / UNIT)
    table[MEETINGS] = np.log1p(sums[:, MEETINGS] * (_MEETINGS_SCALE / UNIT))
    left, right = np.log(left_sizes) - usual_sizes[0], np.log(right_sizes) - usual_sizes[1]
    # One entity tends to be as busy on one side as on the other, to within counting noise.
    table[WIDTH] = np.log1p((left - right) ** 2 / (4 / left_sizes + 4 / right_sizes))
    table[WIDTH + 1] = (left + right) / 2
    return table


def weigh(weights: Floats, table: Floats) -> Floats:
    """``weights @ table`` without BLAS, whose sums depend on its threads."""
    return np.einsum("f,fe->e", weights, table)
