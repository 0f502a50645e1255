"""The history step: fold new records into histories, and say which buckets and bins changed."""

from dataclasses import dataclass

import numpy as np

from slim_stream.linkage import buckets, history, signature
from slim_stream.linkage import rows as R
from slim_stream.linkage.cells import leaf_cells
from slim_stream.linkage.records import ENTITY, MIN_RECORDS, TIME, Ints, Mask, Rows, side_of
from slim_stream.stages import deltas, migration
from slim_stream.stages.codec import Body
from slim_stream.stages.frequencies import routed_bins
from slim_stream.stages.keeping import Kept, keep_records
from slim_stream.stages.mail import MATCHER, Mail, Step
from slim_stream.stages.start import Start
from slim_stream.stages.state import State


@dataclass(frozen=True)
class _Touched:
    """The entities whose records changed, and their record counts."""

    keys: Ints
    before: Ints
    after: Ints

    @property
    def took_part(self) -> Mask:
        return self.before >= MIN_RECORDS

    @property
    def takes_part(self) -> Mask:
        return self.after >= MIN_RECORDS

    @property
    def flipped(self) -> Mask:
        return self.took_part != self.takes_part


def update_histories(state: State, mail: Mail) -> list[Body]:
    start, intake = Start.of(mail), mail.read(Step.INTAKE)
    rebuilding = start.migration in ("reset", "rebuild")
    kept = migration.next_slice(state) if rebuilding else keep_records(state, start, intake)
    changed = R.merge(kept.added, kept.removed, 3)
    keys = R.unique(changed[:, ENTITY])
    before, old_sizes = state.entities.values(R.table(keys)).T
    after = before + deltas.counts_of(kept.added, keys) - deltas.counts_of(kept.removed, keys)
    touched = _Touched(keys, before, after)

    # The subtrees to rebuild: the queries with a changed record, or all of an entity that has
    # just begun or ceased to take part.
    banding = signature.Banding.of(state.settings)
    queries = R.table(changed[:, ENTITY], changed[:, TIME] // banding.query_ms)
    queries = queries[R.group_starts(queries, 2)[:-1]]
    queries = R.table(queries, queries[:, 1])
    forever = R.table(
        keys[touched.flipped], -(2**62) // banding.query_ms, 2**62 // banding.query_ms
    )
    queries = R.coalesce(R.stack([queries, forever], 3))
    records = state.records.select(
        _finer(R.of(queries, keys[touched.takes_part]), banding.query_ms)
    )
    cells = leaf_cells(records)

    if state.settings.method == "slim":
        old = R.table(state.tracks.select(_finer(queries, banding.windows_per_query))[:, :4])
        new, dropped = history.bins(records, cells, banding.window_ms, state.settings.level)
        state.work["cells_dropped"] += dropped
    else:
        old, new = state.tracks.select(_finer(queries, banding.query_ms)), records
    sizes = old_sizes + deltas.counts_of(new, keys) - deltas.counts_of(old, keys)
    state.entities.apply(R.table(keys, after, sizes, after > 0))

    if state.settings.candidates == "all":
        flipped = touched.flipped
        moves = [R.table(buckets.everyone_memberships(keys[flipped]), touched.takes_part[flipped])]
    else:
        moves = [
            _move_bands(state, queries, signature.signatures(records, cells, banding), banding)
        ]
    if state.settings.candidates == "auto":
        moves.append(_move_visits(state, touched, kept))
    moved = deltas.combined(moves, 2)
    state.memberships.apply(moved)

    changes = len(changed) + MIN_RECORDS * int(touched.flipped.sum())
    news = {
        "census": _count(state, touched) | {"changes": changes, "removed": len(kept.removed)},
        "erased": kept.erased,
        "expired": kept.expired,
    }
    letters = [
        news | {"moves": some} for some in deltas.routed(moved, moved[:, buckets.KEY], state.shards)
    ]
    track = deltas.between(old, new, 3)
    if state.settings.method == "slim":
        for letter, bins in zip(letters, routed_bins(track, state.shards), strict=True):
            letter["bins"] = bins
    else:
        letters[state.shard]["track"] = track
    ids = {key: entity for some in intake["ids"] for key, entity in some.items()}
    joined = [] if rebuilding else keys[touched.flipped & touched.takes_part].tolist()
    letters[MATCHER] |= {
        "rebuilt": state.head.rebuild_from is None,
        "refusals": kept.refusals,
        "roster": R.table(keys, sizes, touched.takes_part)[touched.flipped | (sizes != old_sizes)],
        "ids": {key: ids[key] for key in joined},
    }
    return letters


def _finer(ranges: Rows, factor: int) -> Rows:
    """The same ranges in a unit that is so many times smaller."""
    return R.table(ranges[:, 0], ranges[:, 1] * factor, (ranges[:, 2] + 1) * factor - 1)


def _move_bands(state: State, queries: Rows, dominating: Rows, banding: signature.Banding) -> Rows:
    """Leave and join a bucket for each band whose hash changes."""
    change = deltas.between(state.signatures.select(queries), dominating, 2)
    bands = change[:, 1] // banding.rows_per_band
    spans = _finer(R.coalesce(R.table(change[:, ENTITY], bands, bands)), banding.rows_per_band)
    old = state.signatures.select(spans)
    state.signatures.apply(change)
    left, joined = (
        buckets.band_memberships(signature.band_hashes(cells, banding))
        for cells in (old, deltas.applied(old, change, 2))
    )
    state.work["rebucketings"] += len(R.unique(change[:, ENTITY]))
    return deltas.between(left, joined, 2)


def _move_visits(state: State, touched: _Touched, kept: Kept) -> Rows:
    """New records only add keys, unless the entity changes size class or loses records."""
    plan, keys = state.layout.plan, touched.keys
    was, classes = buckets.size_classes(touched.before), buckets.size_classes(touched.after)
    anew = touched.flipped | ((classes != was) & (was < plan.budget))  # its weight changes
    anew |= R.among(keys, R.unique(kept.removed[:, ENTITY]))
    thinned = ~anew & (classes != was)  # past the budget, it only keeps fewer of its keys
    records = R.merge(
        state.records.of(keys[anew & touched.takes_part]),
        R.of(kept.added, keys[~anew & touched.takes_part]),
        3,
    )
    new = buckets.visit_memberships(records, leaf_cells(records), classes[touched.takes_part], plan)
    asked = R.of(R.table(new[:, :2], new[:, buckets.KEY]), keys[~anew & ~thinned])
    old = state.memberships.select(R.merge(asked, R.whole(keys[anew | thinned]), 2))
    old = R.where(old, old[:, buckets.KEY] & buckets.KIND_BITS == buckets.VISIT)
    still = R.select(old, R.table(keys[thinned], 0, buckets.key_bounds(classes[thinned], plan) - 1))
    return deltas.between(old, R.merge(still, new, 2), 2)


def _count(state: State, touched: _Touched) -> Body:
    head, sides = state.head, side_of(touched.keys)
    in_play = touched.after * touched.takes_part - touched.before * touched.took_part
    for totals, change in (
        (head.records, touched.after - touched.before),
        (head.records_in_play, in_play),
        (head.entities, touched.takes_part.astype(np.int64) - touched.took_part),
    ):
        totals[:] = [total + int(change[sides == side].sum()) for side, total in enumerate(totals)]
    return {
        "records": head.records,
        "records_in_play": head.records_in_play,
        "entities": head.entities,
    }
