"""One pair's score, taken apart."""

import numpy as np

from slim_stream.geo.records import (
    Track,
)
from slim_stream.matching.explanation import Terms
from slim_stream.methods.likelihood.features import FEATURES, USUAL_SIZES, features
from slim_stream.methods.likelihood.model import Model
from slim_stream.methods.likelihood.sample import WHOLE_RECORDS
from slim_stream.methods.likelihood.sums import (
    RHYTHM,
    UNIT,
    WIDTH,
    trace,
)

_ALIBI_NATS = -4.0  # at the coarsest grain: a move that is fifty times too rare


def explain(model: Model, left: Track, right: Track, parameters: dict[str, float]) -> Terms:
    """A term for each record that bears on the score, then those of the pair as a whole.

    A feature is a curve of its column's sum, so its worth is shared out over that sum's terms.
    """
    terms = trace(model, left, right, max(len(left), len(right)) <= WHOLE_RECORDS)
    sums = terms.rows[:, :WIDTH].sum(axis=0)
    usual_sizes = np.array([parameters[name] for name in USUAL_SIZES])
    weights = np.array([parameters[name] for name in FEATURES])
    sizes = np.array([[len(left)], [len(right)]])
    worth = weights * features(sums[None], sizes[0], sizes[1], usual_sizes).ravel()
    rates = np.divide(worth[:WIDTH], sums, out=weights[:WIDTH] / UNIT, where=sums != 0)

    terms = terms[terms.rows[:, :RHYTHM].any(axis=1)]
    turned = terms.distance_m >= 0
    kinds = np.select(
        [terms.shared > 0, turned & (terms.coarse < _ALIBI_NATS * UNIT), turned],
        ["shared", "alibi", "step"],
        "place",
    )
    times_ms = terms.time_ms - model.clock.left_shift_ms
    end_ms = times_ms.max(initial=left.time.max(initial=0))
    overall = {"rhythm": worth[RHYTHM], "volume": worth[WIDTH:-1].sum(), "baseline": worth[-1]}
    return Terms(
        times_ms=np.append(times_ms, [end_ms] * len(overall)),
        weights=np.append(terms.rows[:, :RHYTHM] @ rates[:RHYTHM], list(overall.values())),
        kinds=np.append(kinds, list(overall)),
        distances_km=np.append(
            np.where(turned, terms.distance_m / 1000, np.nan), [np.nan] * len(overall)
        ),
    )
