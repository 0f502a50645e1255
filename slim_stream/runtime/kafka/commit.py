"""Making a stage durable. docs/guarantees.md says what a crash after each part does."""

import asyncio
import time
from collections.abc import Iterable

import rocksdict
from aiokafka import AIOKafkaProducer, TopicPartition
from aiokafka.structs import RecordMetadata

from slim_stream.messages import Link
from slim_stream.runtime.kafka.faust_internals import take
from slim_stream.runtime.kafka.producing import Entry
from slim_stream.runtime.kafka.topics import Topics
from slim_stream.settings import Settings
from slim_stream.stages.shard import Effects
from slim_stream.tables import codec
from slim_stream.tables.pages import Writes

REPORT_KEY = b"report"
TIMEOUT_S = 240


def link_entry(key: str, link: Link | None) -> tuple[bytes, bytes | None]:
    return key.encode(), link.model_dump_json().encode() if link else None


class Committer:
    """One shard's writer. Starting its producer fenced every earlier owner of the shard."""

    def __init__(
        self, producer: AIOKafkaProducer, database: rocksdict.Rdict, settings: Settings, shard: int
    ) -> None:
        self._producer, self._database, self._shard = producer, database, shard
        self._topics, self._group = Topics.of(settings), settings.name

    async def commit(
        self,
        effects: Effects,
        writes: Writes,
        dead_letters: list[bytes],
        offsets: dict[TopicPartition, int],
    ) -> None:
        topics = self._topics
        async with asyncio.timeout(TIMEOUT_S):
            # 1. Send the new state, the messages to other shards and the dead letters.
            await self._producer.begin_transaction()
            changelog, *_ = await asyncio.gather(
                self._send(topics.changelog, self._shard, writes.items()),
                self._send(topics.dead_letters, 0, [(None, letter) for letter in dead_letters]),
                *(
                    self._send(
                        topics.inbox, shard, [(None, p) for to, p in effects.chunks if to == shard]
                    )
                    for shard in {to for to, _ in effects.chunks}
                ),
            )
            # 2. Send the offsets that this stage has finished with.
            if offsets:
                await self._producer.send_offsets_to_transaction(offsets, self._group)
            # 3. Send link changes, last so that an abort seldom leaves any, and the report.
            if outcome := effects.outcome:
                last = await self._send(
                    topics.links, 0, [link_entry(*each) for each in outcome.changes]
                )
                report = codec.encode(
                    {
                        "report": outcome.report.model_dump(),
                        "links_end": last.offset + 1 if last else 0,
                    }
                )
                await self._send(topics.reports, 0, [(REPORT_KEY, report)])
            # 4. Commit: all of the above becomes visible, or none.
            await self._producer.commit_transaction()
        # 5. Bring the local copy up to the changelog.
        if changelog:
            take(self._database, writes, changelog.offset, changelog.timestamp)

    async def republish(self, entries: list[tuple[bytes, bytes | None]]) -> None:
        async with asyncio.timeout(TIMEOUT_S), self._producer.transaction():
            await self._send(self._topics.links, 0, entries)

    async def _send(
        self, topic: str, partition: int, entries: Iterable[Entry]
    ) -> RecordMetadata | None:
        """Wait for every delivery. Returns the last one's."""
        now_ms = int(time.time() * 1000)  # one for all: aiokafka reports a batch's first for each
        sent = [
            await self._producer.send(topic, value, key, partition, now_ms)
            for key, value in entries
        ]
        return (await asyncio.gather(*sent))[-1] if sent else None
