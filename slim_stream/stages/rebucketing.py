"""The buckets that entities leave and join as their histories change."""

from collections.abc import Callable
from dataclasses import dataclass

from slim_stream.candidates import memberships
from slim_stream.candidates.memberships import VISIT, Memberships, kind_of, size_classes
from slim_stream.candidates.signatures import Signatures
from slim_stream.geo.cells import leaf_cells
from slim_stream.geo.records import RIGHT, side_of, split_sides
from slim_stream.methods.histories import HistoryBuilder
from slim_stream.stages.inbox import Outbox
from slim_stream.stages.keeping import RecordChanges
from slim_stream.stages.state import State
from slim_stream.stages.touched import Touched
from slim_stream.tables.arrays import among
from slim_stream.tables.delta import Delta
from slim_stream.tables.table import Ranges


@dataclass(frozen=True)
class Rebuilt:
    """What the history stage has done so far."""

    builder: HistoryBuilder
    touched: Touched
    changes: RecordChanges
    queries: Ranges
    signatures: Signatures  # the new ones of those queries


Rebucket = Callable[[State, Rebuilt, Outbox], Delta[Memberships]]


def rebucket(state: State, rebuilt: Rebuilt, outbox: Outbox) -> Delta[Memberships]:
    builder, touched, changes = rebuilt.builder, rebuilt.touched, rebuilt.changes
    keys, moves = touched.keys, [_move_bands(state, builder, rebuilt.queries, rebuilt.signatures)]
    moves += [
        Delta.marking(builder.common_memberships(keys[touched.flipped & which]), stands)
        for which, stands in ((touched.takes_part, True), (touched.took_part, False))
    ]
    shifted = state.head.right_shift_ms != state.wanted_shift_ms
    state.head.right_shift_ms = state.wanted_shift_ms
    if builder.by_visits:
        visitors = touched.including(split_sides(state.entities.scan())[1]) if shifted else touched
        moves.append(_move_visits(state, builder, visitors, changes, shifted))
    moved = Delta.combined(moves)
    state.memberships.apply(moved)
    return moved


def _move_bands(
    state: State, builder: HistoryBuilder, queries: Ranges, signatures: Signatures
) -> Delta[Memberships]:
    """Leave and join a bucket for each band whose hash changes."""
    change = Delta.between(state.signatures.select(queries), signatures)
    rows_per_band = builder.banding.rows_per_band
    numbers = change.touched.query // rows_per_band
    bands = Ranges(first=change.touched.entity, low=numbers, high=numbers).coalesced()
    old = state.signatures.select(bands.finer(rows_per_band))
    state.signatures.apply(change)
    state.work["rebucketings"] += len(change.firsts())
    new = change.applied_to(old)
    return Delta.between(builder.band_memberships(old), builder.band_memberships(new))


def _move_visits(
    state: State, builder: HistoryBuilder, touched: Touched, changes: RecordChanges, shifted: bool
) -> Delta[Memberships]:
    """New records only add buckets, unless the size class or clock changes, or records go."""
    plan, keys, takes_part = state.method.plan, touched.keys, touched.takes_part
    was, classes = size_classes(touched.records_before), size_classes(touched.records_after)
    anew = touched.flipped | ((classes != was) & (was < plan.budget))  # its weight changes
    anew |= among(keys, changes.removed.firsts()) | (shifted & (side_of(keys) == RIGHT))
    thinned = ~anew & (classes != was)  # past the budget, it only keeps fewer of its buckets

    records = state.records.of(keys[anew & takes_part])
    records = records.merge(changes.added.of(keys[~anew & takes_part]))
    new = builder.visit_memberships(
        records, leaf_cells(records), touched.records_after[takes_part], state.head.right_shift_ms
    )

    asked = Ranges(first=new.entity, low=new.bucket, high=new.bucket).of(keys[~anew & ~thinned])
    old = state.memberships.select(asked.merge(Ranges.whole(keys[anew | thinned])))
    old = old[kind_of(old.bucket) == VISIT]
    bounds = memberships.key_bounds(classes[thinned], plan)
    still = old.select(Ranges(first=keys[thinned], low=0, high=bounds - 1))
    return Delta.between(old, still.merge(new))
