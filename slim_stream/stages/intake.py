"""The intake step: hand what has arrived since the last round to the shards of its entities."""

import numpy as np

from slim_stream.linkage import retention
from slim_stream.linkage import rows as R
from slim_stream.linkage.records import ENTITY, Rows, side_of
from slim_stream.stages import deltas
from slim_stream.stages.arrivals import Arrivals
from slim_stream.stages.codec import Body
from slim_stream.stages.expiry import held_witnesses
from slim_stream.stages.mail import MATCHER
from slim_stream.stages.start import Start
from slim_stream.stages.state import State

_LATENCY_SAMPLES = 100


def intake(state: State, start: Start, arrivals: Arrivals) -> list[Body]:
    def routed(rows: Rows) -> list[Rows]:
        return deltas.routed(rows, rows[:, ENTITY], state.shards)

    head = state.head
    if arrivals.cursors:
        head.offsets, head.topic_ids = arrivals.cursors.offsets, arrivals.cursors.topic_ids
    held = [] if start.rewind_to_ms is None else held_witnesses(state, start.rewind_to_ms)
    to_all = {
        "witnesses": retention.joint_witnesses(arrivals.witnesses + held),
        "floor_ms": head.floor_ms,
    }
    arrived = R.stack(arrivals.records, 3)
    letters: list[Body] = []
    for records, erasures, early in zip(
        routed(R.distinct(arrived, 3)),
        routed(R.stack(arrivals.erasures, 3)),
        routed(R.stack(arrivals.early, 4)),
        strict=True,
    ):
        keys = records[R.group_starts(records, 1)[:-1], ENTITY].tolist()
        ids = {key: arrivals.ids[key] for key in keys}
        letters.append(
            to_all | {"records": records, "ids": ids, "erasures": erasures, "early": early}
        )
    letters[MATCHER] |= {
        "offsets": head.offsets,
        "topic_ids": head.topic_ids,
        "accepted": np.bincount(side_of(arrived[:, ENTITY]), minlength=2),
        "refusals": arrivals.refusals,
        "times": _coarsened(arrivals.times),
        "backlog": arrivals.backlog,
        "lost": arrivals.lost,
        "replaced": arrivals.replaced,
    }
    return letters


def _coarsened(times: list[tuple[float, int]]) -> list[tuple[float, int]]:
    size = len(times) // _LATENCY_SAMPLES + 1
    groups = [times[start : start + size] for start in range(0, len(times), size)]
    return [(min(time for time, _ in group), sum(count for _, count in group)) for group in groups]
