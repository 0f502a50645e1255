"""Which records a shard keeps: the new ones, less the erased and the expired."""

from dataclasses import dataclass, field

from slim_stream.linkage import rows as R
from slim_stream.linkage.records import ENTITY, TIME, Ints, Rows, split_sides
from slim_stream.settings import SIDES, Side
from slim_stream.stages import deltas, expiry
from slim_stream.stages.erasure import covered_by, raise_cutoffs
from slim_stream.stages.mail import Letters
from slim_stream.stages.start import Start
from slim_stream.stages.state import State


@dataclass(frozen=True)
class Kept:
    added: Rows
    removed: Rows
    erased: Ints  # entities
    expired: bool = False  # the horizon moved, on every shard alike
    refusals: list[tuple[Side, str, int]] = field(default_factory=list)  # reason, count


def keep_records(state: State, start: Start, intake: Letters) -> Kept:
    expired = expiry.move_horizon(state, start, intake)
    return admit(
        state,
        R.distinct(R.stack(intake["records"], 3), 3),
        R.stack(intake["erasures"], 3),
        R.stack(intake["early"], 4),
        expired,
    )


def admit(state: State, arrived: Rows, erasures: Rows, early: Rows, expired: bool) -> Kept:
    raised = raise_cutoffs(state, erasures, early)
    removed = state.records.select(covered_by(raised))
    if expired:
        removed = R.merge(removed, expiry.expire(state), 3)

    fresh = R.where(arrived, arrived[:, TIME] >= state.head.horizon_ms)
    cutoffs = state.cutoffs.of(R.unique(fresh[:, ENTITY]))
    allowed = R.without(fresh, R.select(fresh, covered_by(cutoffs)), 3)
    refusals = _lost(arrived, fresh, "too_old") + _lost(fresh, allowed, "erased")
    state.work.update({f"refused/{side}/{reason}": count for side, reason, count in refusals})

    added = R.without(allowed, state.records.select(extents(allowed)), 3)
    state.records.apply(R.merge(deltas.deletes(removed), deltas.puts(added), 3))
    return Kept(added, removed, raised[:, ENTITY].copy(), expired, refusals)


def extents(rows: Rows) -> Rows:
    """For each entity, the range from its first row to its last."""
    starts = R.group_starts(rows, 1)
    return R.table(rows[starts[:-1], :2], rows[starts[1:] - 1, 1])


def _lost(before: Rows, after: Rows, reason: str) -> list[tuple[Side, str, int]]:
    sides = zip(SIDES, split_sides(before), split_sides(after), strict=True)
    return [(side, reason, len(was) - len(now)) for side, was, now in sides if len(was) > len(now)]
