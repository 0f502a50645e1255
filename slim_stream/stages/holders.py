"""Document frequencies across shards: each bin has one shard, which keeps who holds it."""

from slim_stream.geo.records import Track, side_of
from slim_stream.methods.frequencies import Bins, UncountedBins
from slim_stream.stages.messages import CountedTrackChanges, HolderChanges
from slim_stream.stages.routing import bin_keys, routed
from slim_stream.stages.state import State
from slim_stream.stages.tables import Holders
from slim_stream.tables.delta import Delta
from slim_stream.tables.table import Column, Ranges, value

_EPOCH_WINDOW = 1 << 42  # a clock offset can put a window before 1970, and a key is never negative


class _CountedHolders(Holders):
    df: Column = value()


def changes_by_shard(delta: Delta[Track], shards: int) -> list[HolderChanges]:
    bins = UncountedBins.wrap(delta.touched.rows)
    window = 2 * (bins.time + _EPOCH_WINDOW) + side_of(bins.entity)
    holders = Holders(
        window_and_side=window, cell=bins.place, entity=bins.entity, weight=bins.weight
    )
    keys = bin_keys(window, bins.place)
    return list(map(HolderChanges, routed(Delta.marking(holders, delta.stands), keys, shards)))


def count_holders(state: State, delta: Delta[Holders]) -> list[CountedTrackChanges]:
    """For each shard, the changes to its tracks."""
    bins = delta.first_of_each(Holders.cell).touched
    old = state.holders.select(Ranges(first=bins.window_and_side, low=bins.cell, high=bins.cell))
    state.holders.apply(delta)
    moved = Delta.between(_counted(old), _counted(delta.applied_to(old)))
    held = moved.touched
    window = (held.window_and_side >> 1) - _EPOCH_WINDOW
    track: Track = Bins(
        entity=held.entity, time=window, place=held.cell, weight=held.weight, df=held.df
    )
    by_shard = routed(Delta.marking(track, moved.stands), track.entity, state.shards)
    return list(map(CountedTrackChanges, by_shard))


def _counted(holders: Holders) -> _CountedHolders:
    bins = holders.groups(by=Holders.cell)
    return _CountedHolders.extending(holders, bins.spread(bins.sizes))
