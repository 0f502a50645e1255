"""Whether a shard's copy in the data folder is still a beginning of its changelog.

It is not once the broker has been restored from a backup: the changelog then ends before the copy
does, or has since grown past it with other messages. Two logs that hold the same message at the
same offset agree up to there, so it is enough to look up the last message that the copy took.
"""

import rocksdict
from aiokafka import TopicPartition

from slim_stream.runtime.kafka import clients
from slim_stream.runtime.kafka.faust_internals import last_taken
from slim_stream.settings import Settings


async def follows_changelog(
    database: rocksdict.Rdict, changelog: TopicPartition, settings: Settings
) -> bool:
    """Ask it once the shard's last owner is fenced, and before writing to the changelog.

    A message that compaction has removed proves nothing, and the answer is no.
    """
    offset, timestamp_ms = last_taken(database)
    if offset < 0:
        return True
    client = clients.consumer(settings, fetch_max_wait_ms=20, max_partition_fetch_bytes=1)
    async with clients.started(client, settings):
        client.assign([changelog])
        if offset < (await client.beginning_offsets([changelog]))[changelog]:
            return True  # retention has cut the changelog, and the copy is all that is left
        if offset >= (await client.end_offsets([changelog]))[changelog]:
            return False
        client.seek(changelog, offset)
        async for message in clients.read_to_end(client, changelog):
            return (
                message.offset == offset
                and timestamp_ms in (message.timestamp, None)
                and message.value == database.get(message.key)
            )
    return False
