"""Document frequencies: a bin is a bucket of the entities that have it, and its df is its size."""

import numpy as np

from slim_stream.linkage import rows as R
from slim_stream.linkage.history import CELL, NODE, WEIGHT
from slim_stream.linkage.records import ENTITY, Rows, side_of
from slim_stream.stages import deltas
from slim_stream.stages.state import State

_EPOCH_WINDOW = 1 << 42  # a clock offset can put a window before 1970, and a key is never negative


def routed_bins(bins: Rows, shards: int) -> list[Rows]:
    """A delta of bins, rearranged as one of holders for the shard of each bin."""
    window = 2 * (bins[:, NODE] + _EPOCH_WINDOW) + side_of(bins[:, ENTITY])
    holders = R.table(window, bins[:, CELL], bins[:, ENTITY], bins[:, WEIGHT:])
    scattered = (window + bins[:, CELL] % 1_000_003) * 0x2545F4914F6CDD1D >> 24
    return deltas.routed(holders, scattered, shards)


def count_holders(state: State, changes: list[Rows]) -> list[Rows]:
    """For each shard, the delta of its tracks: changed bins, and bins whose df moved."""
    delta = deltas.combined(changes, 3)
    bins = delta[R.group_starts(delta, 2)[:-1], :2]
    old = state.holders.select(R.table(bins, bins[:, 1]))
    state.holders.apply(delta)
    moved = deltas.between(_with_df(old), _with_df(deltas.applied(old, delta, 3)), 3)
    track = R.table(moved[:, 2], (moved[:, 0] >> 1) - _EPOCH_WINDOW, moved[:, 1], moved[:, 3:])
    return deltas.routed(track, track[:, ENTITY], state.shards)


def _with_df(holders: Rows) -> Rows:
    sizes = np.diff(R.group_starts(holders, 2))
    return R.table(holders, np.repeat(sizes, sizes))
