"""Linking by a likelihood ratio of motion and habit, learned from the unlabelled records."""

from slim_stream.linkage.buckets import Plan
from slim_stream.linkage.likelihood.decision import decide
from slim_stream.linkage.likelihood.evidence import WIDTH, score
from slim_stream.linkage.likelihood.explanation import explain
from slim_stream.linkage.likelihood.learning import fit
from slim_stream.linkage.likelihood.model import Model
from slim_stream.linkage.likelihood.sample import WHOLE_RECORDS, observe

_NEAR_IN_TIME = ((15, 300), (14, 420), (13, 660), (11, 2400), (8, 900))  # walkers to aircraft
_SAME_HABITS = ((14, 4 * 86_400), (19, 0), (16, 0), (12, 0), (1, 0))

# The model finds evidence where votes are few, so short histories get many candidates.
PLAN = Plan(
    _NEAR_IN_TIME + _SAME_HABITS, budget=256, partners=36, least_share=0.13, long_partners=3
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
