"""One pair's score, taken apart."""

import numpy as np

from slim_stream.linkage.graph import Terms
from slim_stream.linkage.likelihood.evidence import (
    DISTANCE_M,
    RHYTHM,
    SHARED,
    TIME_MS,
    UNIT,
    WIDTH,
    trace,
)
from slim_stream.linkage.likelihood.features import FEATURES, USUAL_SIZES, features
from slim_stream.linkage.likelihood.model import Model
from slim_stream.linkage.likelihood.sample import WHOLE_RECORDS
from slim_stream.linkage.records import TIME, Rows

_ALIBI_NATS = -4.0  # at the coarsest grain: a move that is fifty times too rare


def explain(model: Model, left: Rows, right: Rows, parameters: dict[str, float]) -> Terms:
    """A term for each record that bears on the score, then those of the pair as a whole.

    A feature is a curve of its column's sum, so its worth is shared out over that sum's terms.
    """
    terms = trace(model, left, right, max(len(left), len(right)) <= WHOLE_RECORDS)
    sums = terms[:, :WIDTH].sum(axis=0)
    usual_sizes = np.array([parameters[name] for name in USUAL_SIZES])
    weights = np.array([parameters[name] for name in FEATURES])
    sizes = np.array([[len(left)], [len(right)]])
    worth = weights * features(sums[None], sizes[0], sizes[1], usual_sizes)[:, 0]
    rates = np.divide(worth[:WIDTH], sums, out=weights[:WIDTH] / UNIT, where=sums != 0)

    terms = terms[terms[:, :RHYTHM].any(axis=1)]
    turned = terms[:, DISTANCE_M] >= 0
    kinds = np.select(
        [terms[:, SHARED] > 0, turned & (terms[:, SHARED - 1] < _ALIBI_NATS * UNIT), turned],
        ["shared", "alibi", "step"],
        "place",
    )
    times_ms = terms[:, TIME_MS] - model.clock.left_shift_ms
    end_ms = times_ms.max(initial=left[:, TIME].max(initial=0))
    overall = {"rhythm": worth[RHYTHM], "volume": worth[WIDTH:-1].sum(), "baseline": worth[-1]}
    return Terms(
        times_ms=np.append(times_ms, [end_ms] * len(overall)),
        weights=np.append(terms[:, :RHYTHM] @ rates[:RHYTHM], list(overall.values())),
        kinds=np.append(kinds, list(overall)),
        distances_km=np.append(
            np.where(turned, terms[:, DISTANCE_M] / 1000, np.nan), [np.nan] * len(overall)
        ),
    )
