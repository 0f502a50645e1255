"""One pair's score, taken apart."""

import numpy as np

from slim_stream.geo.records import Track
from slim_stream.matching.explanation import Terms
from slim_stream.messages import Overall
from slim_stream.methods.likelihood.agreement import Probes
from slim_stream.methods.likelihood.features import (
    PRIOR_PROBES,
    USUAL_SIZES,
    Feature,
    features,
)
from slim_stream.methods.likelihood.model import Model
from slim_stream.methods.likelihood.sample import WHOLE_RECORDS
from slim_stream.methods.likelihood.scales import UNIT
from slim_stream.methods.likelihood.sums import RHYTHM, Trace, trace
from slim_stream.tables.arrays import Floats

_ALIBI_NATS = -4.0  # at the coarsest grain: a move that is fifty times too rare
_OVERALL = {
    "coverage": ((Feature.COVERED, Feature.BOTH_COVERED), "How much of the time both report"),
    "rhythm": ((Feature.RHYTHM,), "Whether the two take turns, as one timeline would"),
    "volume": ((Feature.IMBALANCE, Feature.LENGTH), "How many records each has"),
    "baseline": ((Feature.BASELINE,), "Where every pair of these two sources starts"),
}


def explain(model: Model, left: Track, right: Track, parameters: dict[str, float]) -> Terms:
    """A term for each instant that bears on the score, and those of the pair as a whole."""
    sums, steps, probes = trace(model, left, right, max(len(left), len(right)) <= WHOLE_RECORDS)
    usual_sizes = np.array([parameters[name] for name in USUAL_SIZES])
    weights = np.array([parameters[feature.name] for feature in Feature])
    sizes = np.array([len(left)]), np.array([len(right)])
    worth = weights * features(sums, *sizes, usual_sizes).ravel()

    # A feature is a curve of its sum, so its worth is shared out over that sum's terms.
    totals = sums.ravel()[:RHYTHM]
    rates = np.divide(worth[:RHYTHM], totals, out=weights[:RHYTHM] / UNIT, where=totals != 0)
    steps = steps[steps.rows[:, :RHYTHM].any(axis=1)]
    times_ms = np.append(steps.time_ms, probes.time_ms)
    order = np.argsort(times_ms, kind="stable")
    metres = np.append(steps.distance_m, probes.distance_m)
    return Terms(
        times_ms=times_ms[order] - model.clock.left_shift_ms,
        weights=np.append(steps.rows[:, :RHYTHM] @ rates, _worth_of(probes, weights))[order],
        kinds=np.append(_kinds_of(steps), np.full(len(probes), "near"))[order],
        distances_km=np.where(metres >= 0, metres / 1000, np.nan)[order],
        overall=[
            Overall(kind=kind, meaning=meaning, weight=worth[list(parts)].sum())
            for kind, (parts, meaning) in _OVERALL.items()
        ],
    )


def _kinds_of(steps: Trace) -> np.ndarray:
    turned = steps.distance_m >= 0
    cases = [steps.shared > 0, turned & (steps.coarse < _ALIBI_NATS * UNIT), turned]
    return np.select(cases, np.array(["shared", "alibi", "step"]), "place")


def _worth_of(probes: Probes, weights: Floats) -> Floats:
    worth = weights[Feature.NEAR_THEN] * (probes.near_then / UNIT - 1)
    worth += weights[Feature.NEAR_PATH] * (probes.near_path / UNIT - 1)
    return worth / (len(probes) + PRIOR_PROBES)
