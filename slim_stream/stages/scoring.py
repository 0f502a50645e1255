"""The scoring step: bring the sums of this shard's pairs up to date.

A standing pair is scored only where a track changed: its sum moves by the score of those ranges
after the change, less their score before. Sums are integers, so this equals scoring it afresh.
"""

import numpy as np

from slim_stream.linkage import candidates
from slim_stream.linkage import rows as R
from slim_stream.linkage.methods import Scorer
from slim_stream.linkage.records import ENTITY, TIME, Ints, Mask, Rows, split_sides
from slim_stream.stages import deltas
from slim_stream.stages.codec import Body
from slim_stream.stages.mail import Mail, Step
from slim_stream.stages.sharing import own_track_changes, track_sizes
from slim_stream.stages.state import State


def score_pairs(state: State, mail: Mail) -> list[Body]:
    shared = mail.read(Step.SHARING)
    for model in mail.read(Step.RANKING)["model"]:
        state.adopt(model)
    own = own_track_changes(state, mail)
    changes = deltas.combined([own, *shared["track"]], 3)
    changed = R.unique(changes[:, ENTITY])
    dropped = R.unique(np.concatenate([changed[:0], *shared["drop"]]))

    (turnover,) = shared["pairs"]
    state.pairs.apply(deltas.combined([turnover, turnover[:, [1, 0, 2]]], 2))
    begun, ended = deltas.live(turnover), R.table(turnover[turnover[:, -1] == 0, :2])
    state.head.candidates += len(begun) - len(ended)
    (everything,) = mail.read(Step.BUCKETS)["rescore"]
    if everything:
        pairs = split_sides(state.pairs.scan())[0]
    else:
        pairs = R.distinct(R.stack([candidates.as_pairs(state.pairs.of(changed)), begun], 2), 2)

    was_short = _both_short(state, pairs)
    sizes = R.stack([track_sizes(state, own), *shared["sizes"], R.table(dropped, 0)], 2)
    state.sizes.apply(R.sort(R.table(sizes, sizes[:, 1] > 0), 1))
    is_short = _both_short(state, pairs)
    afresh = everything | was_short | is_short | (R.locate(begun, pairs, 2) >= 0)

    old_sums = state.sums.values(pairs)
    sums = old_sums * ~afresh[:, None]
    if len(pairs) and (scorer := state.scorer()):
        tasks = _tasks(pairs, afresh, changes, scorer.reach)
        sums += _gains(state, scorer, pairs, tasks, changes, afresh, is_short)
    state.work["pairs_scored"] += len(pairs)
    state.tracks.apply(R.merge(changes, deltas.deletes(state.tracks.of(dropped)), 3))

    moved = R.where(R.table(pairs, sums, sums.any(axis=1)), (sums != old_sums).any(axis=1))
    edges = R.merge(moved, deltas.deletes(R.table(ended, np.zeros((len(ended), sums.shape[1])))), 2)
    state.sums.apply(edges)
    return [{"edges": edges, "candidates": state.head.candidates}]


def _both_short(state: State, pairs: Rows) -> Mask:
    entities = R.unique(pairs.ravel())
    short = state.sizes.values(R.table(entities))[:, 0] <= state.layout.whole_rows
    if not short.any():
        return np.zeros(len(pairs), np.bool_)
    ends = short[np.searchsorted(entities, pairs)]
    return ends[:, 0] & ends[:, 1]


def _tasks(pairs: Rows, afresh: Mask, changes: Rows, reach: int) -> Rows:
    """(position of a pair, first time, last time) for each range that must be scored."""
    standing = np.flatnonzero(~afresh)
    tasks = [R.whole(np.flatnonzero(afresh))]
    if len(standing):
        times = changes[:, TIME]
        stirred = R.coalesce(R.table(changes[:, ENTITY], times - reach, times + reach))
        for side in (0, 1):
            ranges, pair = R.expand(R.spans(stirred, R.whole(pairs[standing, side])))
            tasks.append(R.table(standing[pair], stirred[ranges, 1:]))
    return R.coalesce(R.stack(tasks, 3))


def _gains(
    state: State, scorer: Scorer, pairs: Rows, tasks: Rows, changes: Rows, afresh: Mask, short: Mask
) -> Rows:
    """What each pair's tasks add to its sums."""
    pair = tasks[:, 0]
    starts = R.group_starts(tasks, 1)
    reach = R.table(tasks[starts[:-1], 1], tasks[starts[1:] - 1, 2])  # every pair has a task
    needed = R.coalesce(R.stack([R.table(pairs[:, side], reach) for side in (0, 1)], 3))
    before = state.tracks.select(needed)
    after = deltas.applied(before, R.select(changes, needed), 3)

    def score(track: Rows, which: Ints) -> Rows:
        ends = (R.table(pairs[pair[which], side], tasks[which, 1:]) for side in (0, 1))
        spans = R.table(*(R.spans(track, ranges) for ranges in ends))
        return scorer.score(track, spans, short[pair[which]], state.work)

    gains = score(after, np.arange(len(tasks)))
    standing = np.flatnonzero(~afresh[pair])
    if len(standing):
        gains[standing] -= score(before, standing)
    return np.add.reduceat(gains, starts[:-1])
