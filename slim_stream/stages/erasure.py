"""Which records an erasure covers.

An entity's *cutoff* is the time of its erasure, or that of the latest record that arrived before
the erasure, if that is later. Records dated up to the cutoff are dropped, whenever they come. It
depends on when things arrived and not on when they are read, so it is the same however the input
is cut into rounds. Only a record dated after its own arrival can raise it, so only the arrival of
such an *early* record is kept.
"""

import numpy as np

from slim_stream.linkage import rows as R
from slim_stream.linkage.records import ENTITY, Rows
from slim_stream.linkage.retention import latest_records
from slim_stream.stages import deltas
from slim_stream.stages.state import State

ARRIVAL, POSITION, DATED = 1, 2, 3
CUTOFF = 1


def raise_cutoffs(state: State, erasures: Rows, early: Rows) -> Rows:
    """Take in new erasures and early records. Returns (entity, cutoff) for the cutoffs raised."""
    asked = R.unique(erasures[:, ENTITY])
    state.work["erasures"] += len(asked)
    known = state.erasures.of(R.unique(np.append(asked, early[:, ENTITY])))
    erasures = latest_records(R.sort(R.stack([known, erasures], 3), 3))
    state.erasures.apply(deltas.between(known, erasures, 1))

    held = state.early.of(erasures[:, ENTITY])
    early = R.distinct(R.stack([held, early], 4), 4)
    old = state.cutoffs.of(R.unique(np.append(asked, early[:, ENTITY])))
    covered = _arrived_before(early, erasures)[:, [ENTITY, DATED]]
    new = latest_records(R.sort(R.stack([old, erasures[:, :POSITION], covered], 2), 2))
    raised = R.without(new, old, 2)
    state.cutoffs.apply(deltas.puts(raised))

    cutoffs_ms = np.append(new[:, CUTOFF], R.LOWEST)[R.locate(new, early, 1)]
    state.early.apply(deltas.between(held, R.where(early, early[:, DATED] > cutoffs_ms), 4))
    return raised


def covered_by(cutoffs: Rows) -> Rows:
    """The ranges of records that these cutoffs drop."""
    return R.table(cutoffs[:, ENTITY], R.LOWEST, cutoffs[:, CUTOFF])


def _arrived_before(early: Rows, erasures: Rows) -> Rows:
    at = R.locate(erasures, early, 1)
    early, erasures = early[at >= 0], erasures[at[at >= 0]]
    same_instant = early[:, ARRIVAL] == erasures[:, ARRIVAL]
    before = early[:, ARRIVAL] < erasures[:, ARRIVAL]
    return early[before | (same_instant & (early[:, POSITION] <= erasures[:, POSITION]))]
