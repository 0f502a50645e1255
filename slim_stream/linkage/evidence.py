"""A pair's score, told as the terms that counted most."""

import math

import numpy as np

from slim_stream.linkage.cells import outline
from slim_stream.linkage.graph import Terms
from slim_stream.linkage.records import Ints
from slim_stream.messages import Evidence, Step

RIVALS = 5
SHOWN_STEPS = 10
TIMELINE_POINTS = 200


def evidence(terms: Terms) -> Evidence:
    order = np.argsort(-terms.weights, kind="stable")
    supporting = [_step(terms, i) for i in order[:SHOWN_STEPS] if terms.weights[i] > 0]
    opposing = [_step(terms, i) for i in order[::-1][:SHOWN_STEPS] if terms.weights[i] < 0]
    score = float(terms.weights.sum())
    points = thinned(len(order), TIMELINE_POINTS)
    times, so_far = terms.times_ms[points] / 1000, np.cumsum(terms.weights)[points]
    return Evidence(
        score=score,
        supporting=supporting,
        opposing=opposing,
        rest=score - sum(step.weight for step in supporting + opposing),
        steps=len(order),
        alibis=int(np.count_nonzero(terms.kinds == "alibi")) if len(order) else 0,
        timeline=list(zip(times.tolist(), so_far.tolist(), strict=True)),
    )


def thinned(count: int, most: int) -> Ints:
    """Evenly spaced positions, the first and last among them."""
    return np.linspace(0, count - 1, min(count, most)).round().astype(np.int64)


def _step(terms: Terms, i: int) -> Step:
    distance = float(terms.distances_km[i])
    *cells, level = [0] if terms.cells is None else terms.cells[i].tolist()
    return Step(
        time=terms.times_ms[i] / 1000,
        kind=str(terms.kinds[i]),
        weight=terms.weights[i],
        distance_km=None if math.isnan(distance) else distance,
        cells=[outline(cell, level) for cell in cells],
    )
