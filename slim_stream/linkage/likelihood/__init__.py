"""Linking by a likelihood ratio of motion and habit, learned from the unlabelled records."""

from slim_stream.linkage.buckets import Plan
from slim_stream.linkage.likelihood.decision import decide
from slim_stream.linkage.likelihood.evidence import WIDTH, score
from slim_stream.linkage.likelihood.explanation import explain
from slim_stream.linkage.likelihood.learning import fit
from slim_stream.linkage.likelihood.model import Model
from slim_stream.linkage.likelihood.sample import WHOLE_RECORDS, observe

PLAN = Plan(
    visits=((16, 900), (16, 43_200), (14, 900), (13, 3600), (16, 0), (19, 0)),
    budget=512,
    partners=30,
    least_share=0.1,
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
