"""A round on shards that are all in one process, and so need no inbox between them."""

from collections.abc import Iterable, Sequence

from slim_stream.stages.shard import Effects, Shard


def hand_on(shards: Sequence[Shard], effects: Iterable[Effects]) -> list[Shard]:
    """Deliver what one stage said. Returns the shards that run the next, if there is one."""
    for each in effects:
        for number, chunk in each.chunks:
            shards[number].receive(chunk)
    return [shard for shard in shards if shard.ready() is not None]
