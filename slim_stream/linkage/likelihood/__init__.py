"""Linking by a likelihood ratio of motion and habit, learned from the unlabelled records."""

from slim_stream.linkage.buckets import Plan
from slim_stream.linkage.likelihood.decision import decide
from slim_stream.linkage.likelihood.evidence import WIDTH, score
from slim_stream.linkage.likelihood.explanation import explain
from slim_stream.linkage.likelihood.learning import fit
from slim_stream.linkage.likelihood.model import Model
from slim_stream.linkage.likelihood.sample import WHOLE_RECORDS, observe

PLAN = Plan(
    visits=(
        (15, 420),
        (13, 900),
        (11, 2400),
        (8, 900),
        (14, 4 * 86_400),
        (19, 0),
        (16, 0),
        (12, 0),
    ),
    budget=512,
    partners=24,
    least_share=0.05,
)

__all__ = [
    "PLAN",
    "WHOLE_RECORDS",
    "WIDTH",
    "Model",
    "decide",
    "explain",
    "fit",
    "observe",
    "score",
]
