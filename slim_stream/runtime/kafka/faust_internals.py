"""Every use of Faust's private parts. pyproject.toml bounds its version.

Faust's own write path can commit an offset before its changelog, and drop a failed write. So the
table here is written by ``commit.py`` in Kafka transactions, and Faust keeps the rest: the group,
the agent's stream, the changelog's recovery into RocksDB, and the timer.
"""

import asyncio
import shutil
import time
from collections import defaultdict
from collections.abc import AsyncIterator, Awaitable, Callable, Iterable
from contextlib import suppress
from typing import Any

import faust
import rocksdict
from aiokafka import AIOKafkaConsumer
from aiokafka.errors import IllegalStateError
from faust.app.base import BootStrategy
from faust.stores.rocksdb import Store
from faust.tables.manager import TableManager
from faust.transport.drivers.aiokafka import AIOKafkaConsumerThread, Consumer, Transport

from slim_stream.runtime.folder import commit, open_database
from slim_stream.runtime.kafka.aiokafka_internals import ClusterClient
from slim_stream.tables.pages import Writes

# Of the last changelog message that a copy holds.
_OFFSET_KEY, _TIMESTAMP_KEY = Store.offset_key, b"__slim\0timestamp__"

_POLL_S = 0.2  # also the longest that a seek waits for a fetch


def last_taken(database: rocksdict.Rdict) -> tuple[int, int | None]:
    """The offset, or -1, and the timestamp if known, of the last changelog message in a copy."""
    timestamp_ms = database.get(_TIMESTAMP_KEY)
    return int(database.get(_OFFSET_KEY) or -1), int(timestamp_ms) if timestamp_ms else None


def take(database: rocksdict.Rdict, writes: Writes, offset: int, timestamp_ms: int) -> None:
    """Bring a copy up to the changelog message with this offset and timestamp."""
    last = {_OFFSET_KEY: b"%d" % offset, _TIMESTAMP_KEY: b"%d" % timestamp_ms}
    commit(database, writes | last, sync=False)


class ShardStore(Store):
    """Faust's RocksDB store, with our options, and databases that stay open across rebalances."""

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        self._open: dict[int, rocksdict.Rdict] = {}
        self.restored_at = 0.0  # when a changelog message was last applied

    def database(self, partition: int) -> rocksdict.Rdict:
        if partition not in self._open:
            self._open[partition] = open_database(self.partition_path(partition))
        return self._open[partition]

    def keep_only(self, partitions: set[int], of: int) -> None:
        """Delete the copies of shards that live elsewhere now: no erasure would reach them."""
        for partition in set(range(of)) - partitions:
            self.discard(partition)

    def discard(self, partition: int) -> None:
        self._dbs.pop(partition, None)
        if (database := self._open.pop(partition, None)) is not None:
            database.close()
        # The name goes first: half a database, left by a crash, would not open.
        path = self.partition_path(partition)
        doomed = path.with_suffix(".discarded")
        shutil.rmtree(doomed, ignore_errors=True)
        if path.exists():
            shutil.rmtree(path.rename(doomed))

    def apply_changelog_batch(self, batch: Iterable[Any], to_key: Any, to_value: Any) -> None:
        """Faust may flush a stale buffer late. It must undo no newer write, and revive no copy."""
        messages = defaultdict(list)
        for event in batch:
            messages[event.message.partition].append(event.message)
        for partition in messages.keys() & self._open.keys():
            database = self._open[partition]
            offset, _ = last_taken(database)
            if new := [message for message in messages[partition] if message.offset > offset]:
                writes = {message.key: message.value for message in new}
                take(database, writes, new[-1].offset, round(new[-1].timestamp * 1000))
                self.restored_at = time.monotonic()

    def _open_for_partition(self, partition: int) -> Any:
        return self.database(partition)


class ShardTable(faust.Table):
    def _new_store(self) -> ShardStore:
        return ShardStore(self.app.conf.store, self.app, self, table_name=self.name)


class _CommittedThread(AIOKafkaConsumerThread):
    def _create_worker_consumer(self, transport: Any) -> AIOKafkaConsumer:
        client = super()._create_worker_consumer(transport)
        ClusterClient.adopt(client._client)
        client._isolation_level = "read_committed"
        client._fetch_max_wait_ms = 200  # partitions resumed after recovery wait out a poll
        client._fetch_max_bytes = 16 << 20
        return client

    def verify_event_path(self, now: float, tp: Any) -> None:
        """Offsets are committed by transactions, which Faust would report as a livelock."""

    async def seek_to_committed(self) -> Any:
        return await self.call_thread(self._rewind_inbox)

    async def _rewind_inbox(self) -> dict[Any, int]:
        """aiokafka would leave a partition that has no committed offset wherever it stands."""
        client, changelogs = self._ensure_consumer(), self.app.tables.changelog_topics
        inbox = [tp for tp in client.assignment() if tp.topic not in changelogs]
        offsets = {tp: await client.committed(tp) or 0 for tp in inbox}
        for tp, offset in offsets.items():
            client.seek(tp, offset)
        return offsets


class _CommittedConsumer(Consumer):
    """Delivers every message after a seek.

    Faust drops what it has fetched or queued around a rebalance, and seeks afterwards to make up
    for it. That holds only if no fetch that began before the seek takes messages after it, and if
    the inbox is left alone until Faust has cleared its queues for the last time.
    """

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        self._fetch_or_seek = asyncio.Lock()

    async def getmany(self, timeout: float) -> AsyncIterator[Any]:
        async for tp, message in super().getmany(_POLL_S):
            self._read_offset.pop(tp, None)  # else Faust drops what it believes it has delivered
            yield tp, message

    async def seek_to_committed(self) -> Any:
        async with self._fetch_or_seek:
            return await super().seek_to_committed()

    async def seek_wait(self, partitions: Any) -> None:
        async with self._fetch_or_seek:
            await super().seek_wait(partitions)

    async def _getmany(self, active_partitions: Any, timeout: float) -> Any:
        async with self._fetch_or_seek:
            # A copy: a rebalance empties Faust's set, and to aiokafka none means all.
            if wanted := {
                tp
                for tp in active_partitions
                if self._is_changelog_tp(tp) or not self.app.rebalancing
            }:
                return await super()._getmany(wanted, timeout)
        await asyncio.sleep(_POLL_S / 10)
        return {}

    def _new_consumer_thread(self) -> _CommittedThread:
        return _CommittedThread(self, loop=self.loop, beacon=self.beacon)


class _CommittedTransport(Transport):
    Consumer = _CommittedConsumer


class _WithoutProducer(BootStrategy):
    enable_kafka_producer = False


class ShardApp(faust.App):
    """Reads only committed messages, and calls ``before_recovery`` with its shards."""

    BootStrategy = _WithoutProducer
    before_recovery: Callable[[set[int]], Awaitable[None]]

    def _new_transport(self) -> Transport:
        return _CommittedTransport(self.conf.broker_consumer, self, loop=self.loop)

    async def wait_for_crash(self) -> BaseException:
        await self._crashed.wait()
        return self._crash_reason or RuntimeError("Faust stopped")

    async def read_inbox_again(self) -> None:
        """From the committed offsets, which is from the start of the round in hand."""
        with suppress(IllegalStateError):  # a rebalance has begun, and ends with the same seek
            await self.consumer.perform_seek()


class ShardTables(TableManager):
    async def on_start(self) -> None:
        """As Faust's, less a second's sleep."""
        await self._update_channels()
        await self.recovery.start()

    async def on_rebalance(
        self, assigned: Any, revoked: Any, newly_assigned: Any, generation_id: int = 0
    ) -> None:
        assert isinstance(self.app, ShardApp)
        self.recovery.flush_buffers()
        await self.app.before_recovery(
            {tp.partition for tp in assigned if tp.topic in self.changelog_topics}
        )
        for tp in assigned:  # Faust would go on from the offset of a copy since discarded
            self.recovery.revoke(tp)
        await super().on_rebalance(assigned, revoked, newly_assigned, generation_id)
