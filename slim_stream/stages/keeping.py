"""Which records a shard keeps: the new ones, less the erased and the expired."""

from dataclasses import dataclass

import numpy as np

from slim_stream.linkage import retention
from slim_stream.linkage import rows as R
from slim_stream.linkage.records import ENTITY, TIME, Ints, Rows, split_sides
from slim_stream.settings import SIDES, Side
from slim_stream.stages import deltas
from slim_stream.stages.mail import Letters
from slim_stream.stages.state import State


@dataclass(frozen=True)
class Kept:
    added: Rows
    removed: Rows
    erased: Ints  # entities
    expired: bool  # the horizon moved, on every shard alike
    refusals: list[tuple[Side, str, int]]  # reason, count


def keep_records(state: State, intake: Letters) -> Kept:
    arrived = R.distinct(R.stack(intake["records"], 3), 3)
    erasures = R.sort(R.stack(intake["erasures"], 2), 2)
    erased = R.unique(erasures[:, ENTITY])
    removed = state.records.of(erased)
    _note_erasures(state, R.stack([erasures, removed[:, :2], R.of(arrived, erased)[:, :2]], 2))

    expired = _move_horizon(state, intake["witnesses"])
    if expired:
        everyone = state.entities.scan()[:, ENTITY]
        old = state.records.select(R.table(everyone, R.LOWEST, state.head.horizon_ms - 1))
        removed = R.merge(removed, old, 3)
        state.work["records_expired"] += len(old)
        cutoffs = state.erased.scan()
        state.erased.apply(deltas.deletes(cutoffs[cutoffs[:, TIME] < state.head.horizon_ms]))

    fresh = R.where(arrived, arrived[:, TIME] >= state.head.horizon_ms)
    cutoffs = state.erased.of(R.unique(fresh[:, ENTITY]))
    allowed = R.without(fresh, R.select(fresh, R.table(cutoffs[:, 0], R.LOWEST, cutoffs[:, 1])), 3)
    refusals = _lost(arrived, fresh, "too_old") + _lost(fresh, allowed, "erased")
    state.work.update({f"refused/{side}/{reason}": count for side, reason, count in refusals})
    state.work["erasures"] += len(erased)

    added = R.without(allowed, state.records.select(extents(allowed)), 3)
    state.records.apply(R.merge(deltas.deletes(removed), deltas.puts(added), 3))
    return Kept(added, removed, erased, expired, refusals)


def extents(rows: Rows) -> Rows:
    """For each entity, the range from its first row to its last."""
    starts = R.group_starts(rows, 1)
    return R.table(rows[starts[:-1], :2], rows[starts[1:] - 1, 1])


def _lost(before: Rows, after: Rows, reason: str) -> list[tuple[Side, str, int]]:
    sides = zip(SIDES, split_sides(before), split_sides(after), strict=True)
    return [(side, reason, len(was) - len(now)) for side, was, now in sides if len(was) > len(now)]


def _note_erasures(state: State, times: Rows) -> None:
    """An erasure covers its own time, and any record already seen that is dated later still."""
    times = R.sort(R.stack([times, state.erased.of(R.unique(times[:, ENTITY]))], 2), 2)
    state.erased.apply(deltas.puts(times[R.group_starts(times, 1)[1:] - 1]))


def _move_horizon(state: State, witnesses: list[Rows]) -> bool:
    head = state.head
    known = np.array(head.witnesses, np.int64).reshape(-1, 2)
    latest = retention.witnesses(R.sort(R.stack([known, *witnesses], 2), 2))
    head.witnesses = latest.tolist()
    if (watermark := retention.watermark_ms(latest)) is not None:
        head.watermark_ms = max(watermark, head.watermark_ms or watermark)
    before = head.horizon_ms
    head.horizon_ms = max(before, retention.horizon_ms(head.watermark_ms, state.settings))
    return head.horizon_ms > before
