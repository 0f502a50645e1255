"""The retention horizon: where it stands, and what passes out of it."""

import numpy as np

from slim_stream.limits import MAX_AHEAD_MS
from slim_stream.linkage import retention
from slim_stream.linkage import rows as R
from slim_stream.linkage.records import ENTITY, TIME, Rows
from slim_stream.stages import deltas
from slim_stream.stages.erasure import CUTOFF, DATED
from slim_stream.stages.mail import Letters
from slim_stream.stages.start import Start
from slim_stream.stages.state import State


def held_witnesses(state: State, limit_ms: int) -> list[Rows]:
    return [
        retention.witnesses(records[:, ENTITY], records[:, TIME], limit_ms)
        for records in state.records.slices()
    ]


def move_horizon(state: State, start: Start, intake: Letters) -> bool:
    """Returns whether it moved forward. It is the same on every shard."""
    head = state.head
    known = np.array(head.witnesses if start.rewind_to_ms is None else [], np.int64).reshape(-1, 2)
    latest = retention.joint_witnesses([known, *intake["witnesses"]])
    head.witnesses, head.watermark_ms = latest.tolist(), retention.watermark_ms(latest)
    head.retention_s, head.floor_ms = start.retention_s, max(intake["floor_ms"])
    horizon_ms = retention.horizon_ms(head.watermark_ms, start.retention_s, state.settings.window)
    before, head.horizon_ms = head.horizon_ms, max(horizon_ms, head.floor_ms)
    return head.horizon_ms > before


def expire(state: State) -> Rows:
    """The records behind the horizon. What is known of erasures and arrivals there is dropped."""
    head = state.head
    early, cutoffs = state.early.scan(), state.cutoffs.scan()
    state.early.apply(deltas.deletes(early[early[:, DATED] < head.horizon_ms]))
    # Until then, a record that arrived before the erasure could be dated past the horizon.
    spent = cutoffs[cutoffs[:, CUTOFF] < head.horizon_ms - MAX_AHEAD_MS]
    state.cutoffs.apply(deltas.deletes(spent))
    state.erasures.apply(deltas.deletes(state.erasures.of(spent[:, ENTITY])))
    head.floor_ms = int((spent[:, CUTOFF] + 1).max(initial=head.floor_ms))

    everyone = state.entities.scan()[:, ENTITY]
    old = state.records.select(R.table(everyone, R.LOWEST, head.horizon_ms - 1))
    state.work["records_expired"] += len(old)
    return old
