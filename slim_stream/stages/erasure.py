"""Which records an erasure covers.

An entity's *cutoff* is the time of its erasure, or that of the latest record that arrived before
the erasure, if that is later. Records dated up to the cutoff are dropped, whenever they come. It
depends on when things arrived and not on when they are read, so it is the same however the input
is cut into rounds. Only a record dated after its own arrival can raise it, so only the arrival of
such an *early* record is kept.
"""

import numpy as np

from slim_stream.stages.state import State
from slim_stream.stages.tables import Cutoffs, EarlyRecords, Erasures, VerdictLog
from slim_stream.tables.arrays import LOWEST, Mask, union, unique
from slim_stream.tables.delta import Delta
from slim_stream.tables.table import Ranges


def raise_cutoffs(state: State, erasures: Erasures, early: EarlyRecords) -> Cutoffs:
    """Take in new erasures and early records, unsorted. Returns the cutoffs that rose."""
    state.work["erasures"] += len(unique(erasures.entity))
    concerned = union(erasures.entity, early.entity)
    known = state.erasures.of(concerned)
    erasures = latest_erasures([known, erasures])
    state.erasures.apply(Delta.between(known, erasures))

    stored = erasures.entity if state.is_outdated else state.entities.of(erasures.entity).entity
    held = state.early.of(stored)
    early = EarlyRecords.stack([held, early]).distinct()
    covered, old = _arrived_before(early, erasures), state.cutoffs.of(concerned)
    reaches = [
        Cutoffs(entity=erasures.entity, time=erasures.arrival),
        Cutoffs(entity=covered.entity, time=covered.time),
    ]
    new = Cutoffs.stack([old, *reaches]).sorted(by=Cutoffs.time).last_of_each(Cutoffs.entity)
    raised = new.differing_from(old)
    state.cutoffs.put(raised)

    cutoffs_ms = np.append(new.time, LOWEST)[early.positions_in(new)]
    kept = (early.time > cutoffs_ms) & (early.time >= state.head.horizon_ms)
    state.early.apply(Delta.between(held, early[kept]))
    return raised


def latest_erasures(parts: list[Erasures]) -> Erasures:
    return Erasures.stack(parts).sorted(by=Erasures.position).last_of_each(Erasures.entity)


def came_before(items: EarlyRecords | VerdictLog, erasures: Erasures) -> Mask:
    """Row by row."""
    same_instant = (items.arrival == erasures.arrival) & (items.position <= erasures.position)
    return (items.arrival < erasures.arrival) | same_instant


def covered_by(cutoffs: Cutoffs) -> Ranges:
    """The records that these cutoffs drop."""
    return Ranges(first=cutoffs.entity, low=LOWEST, high=cutoffs.time)


def _arrived_before(early: EarlyRecords, erasures: Erasures) -> EarlyRecords:
    at = early.positions_in(erasures)
    early, erasures = early[at >= 0], erasures[at[at >= 0]]
    return early[came_before(early, erasures)]
