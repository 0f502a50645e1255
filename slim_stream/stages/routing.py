"""Which shard holds an entity, a bucket or a bin. Input partitions go by ``Extent.shard``."""

from slim_stream.geo.records import S
from slim_stream.tables.arrays import Ints

MATCHER = 0  # the shard that starts rounds and matches


def shard_of(keys: Ints, shards: int) -> Ints:
    """Keys are hashes already. The two low bits are left out, as a bucket's give its kind."""
    return (keys >> 2) % shards


def bin_keys(windows: Ints, cells: Ints) -> Ints:
    """A hash to route each bin by."""
    return (windows + cells % 1_000_003) * 0x2545F4914F6CDD1D >> 24


def routed(table: S, keys: Ints, shards: int) -> list[S]:
    """For each shard, the rows of a table or delta whose key it holds, in their order."""
    owners = shard_of(keys, shards)
    return [table[owners == shard] for shard in range(shards)]
