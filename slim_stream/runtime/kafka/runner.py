"""One shard on one worker, from its assignment until it is taken away."""

import asyncio
import logging
import time
from contextlib import AsyncExitStack
from dataclasses import dataclass
from functools import partial

from aiokafka import AIOKafkaProducer, TopicPartition
from aiokafka.admin import AIOKafkaAdminClient, RecordsToDelete
from aiokafka.errors import KafkaError

from slim_stream.runtime.engine import Engine
from slim_stream.runtime.folder import Folder, write
from slim_stream.runtime.kafka import clients, repair
from slim_stream.runtime.kafka.commit import TIMEOUT_S, Committer
from slim_stream.runtime.kafka.faust_internals import RECOVERED_OFFSET_KEY, ShardStore
from slim_stream.runtime.kafka.reader import InputEnds, Reader
from slim_stream.runtime.kafka.topics import Topics
from slim_stream.runtime.pacing import Pacer
from slim_stream.settings import Settings
from slim_stream.stages import codec
from slim_stream.stages.intake import Arrivals
from slim_stream.stages.mail import round_of
from slim_stream.stages.shard import Shard, Taken

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Shared:
    """What a worker's shards have in common."""

    settings: Settings
    engine: Engine
    folder: Folder
    store: ShardStore
    admin: AIOKafkaAdminClient
    producer: AIOKafkaProducer
    ends: InputEnds


class ShardRunner:
    def __init__(self, shared: Shared, number: int) -> None:
        self._shared, self._settings, self._engine = shared, shared.settings, shared.engine
        self._number, self._topics = number, Topics.of(shared.settings)
        self._database = shared.store.database(number)
        self._clients, self._pacer = AsyncExitStack(), Pacer(shared.settings)
        self._unread: list[bytes] = []
        self._round_ends: dict[int, int] = {}  # the inbox offset after each round's last parcel
        self._claim_offset = 0
        self._wake, self._stopping = asyncio.Event(), False
        self._trimming: asyncio.Task[None] | None = None
        self._trim_failed = False
        self.shard: Shard | None = None  # once recovered
        self.moved_at = time.monotonic()

    @property
    def unrecovered(self) -> int:
        """Changelog messages still to read."""
        return max(0, self._claim_offset - int(self._database.get(RECOVERED_OFFSET_KEY) or -1))

    async def claim(self) -> None:
        """Fence the last owner, then mark the changelog's end, which recovery must reach."""
        settings = self._settings
        producer = clients.producer(
            settings,
            transactional_id=f"{settings.name}.shard.{self._number}",
            transaction_timeout_ms=(TIMEOUT_S + 60) * 1000,
            retry_backoff_ms=25,
        )
        await self._clients.enter_async_context(clients.started(producer, settings))
        self._committer = Committer(producer, self._database, settings, self._number)
        mark = self._shared.producer.send_and_wait(
            self._topics.changelog, codec.encode(None), b"claim", self._number
        )
        self._claim_offset = (await asyncio.wait_for(mark, TIMEOUT_S)).offset

    def deliver(self, offset: int, parcel: bytes) -> None:
        number = round_of(parcel)
        self._round_ends[number] = max(offset + 1, self._round_ends.get(number, 0))
        self._unread.append(parcel)
        self._wake.set()

    def tick(self) -> None:
        self._pacer.due = True
        self._wake.set()

    def stop(self) -> None:
        """``run`` returns once the step in hand is committed."""
        self._stopping = True
        self._wake.set()

    async def run(self) -> None:
        try:
            client = clients.consumer(
                self._settings, max_partition_fetch_bytes=2 << 20, fetch_max_wait_ms=50
            )
            await self._clients.enter_async_context(clients.started(client, self._settings))
            reader = Reader(client, self._shared.ends, self._settings, self._number)
            while self.unrecovered and not self._stopping:
                await asyncio.sleep(0.02)
            if not self._stopping:
                await self._serve(await self._open(), reader)
        finally:
            self.shard = None
            self._engine.forget_shard(self._number)
            await self._clients.aclose()

    async def _open(self) -> Shard:
        shard = await self._engine.open_shard(
            self._database.get, self._number, self._settings.partitions
        )
        write(self._database, dict.fromkeys(shard.state.pages.unused_keys()), sync=False)
        if shard.matcher:
            links = await self._engine.run(shard.matcher.links)
            if entries := await repair.corrections(self._settings, links):
                log.info("correcting %d entries of the links topic", len(entries))
                await self._committer.republish(entries)
        self.shard, self.moved_at = shard, time.monotonic()
        return shard

    async def _serve(self, shard: Shard, reader: Reader) -> None:
        while not self._stopping:
            self._wake.clear()
            unread, self._unread = self._unread, []
            for parcel in unread:
                shard.receive(parcel)
            del unread
            step = shard.ready()
            if step is not None and self._shared.folder.has_room():
                with self._engine.watching(f"the {step.name.lower()} step of shard {self._number}"):
                    await self._take_step(shard, reader)
            elif not await self._start_round(shard):
                if not shard.waiting:
                    self.moved_at = time.monotonic()
                await self._wake.wait()

    async def _start_round(self, shard: Shard) -> bool:
        if not (
            shard.matcher and shard.between_rounds and self._pacer.wants_look(shard.matcher.report)
        ):
            return False
        try:
            lag = await self._shared.ends.lag(shard.matcher.report.offsets)
        except KafkaError:
            return False  # the next tick asks again
        paused = self._pacer.next_round(shard.matcher.report, lag)
        if paused is not None:
            await self._commit(
                shard, await self._engine.run(partial(shard.start_round, paused, time.time())), []
            )
        return paused is not None

    async def _take_step(self, shard: Shard, reader: Reader) -> None:
        arrivals, dead_letters = Arrivals(), list[bytes]()
        if shard.wants_input():
            arrivals, dead_letters = await reader.read(shard.state.head.offsets)
        await self._commit(shard, await self._engine.take_step(shard, arrivals), dead_letters)
        self._engine.count_arrivals(arrivals)

    async def _commit(self, shard: Shard, taken: Taken, dead_letters: list[bytes]) -> None:
        inbox, offsets = TopicPartition(self._topics.inbox, self._number), {}
        if taken.ends_round:
            offsets[inbox] = self._round_ends[taken.round]
            self._round_ends = {n: end for n, end in self._round_ends.items() if n > taken.round}
            for name, offset in shard.state.head.offsets.items():  # only for tools that show lag
                topic, _, partition = name.rpartition("/")
                offsets[TopicPartition(topic, int(partition))] = offset
        await self._committer.commit(taken, shard.take_writes(), dead_letters, offsets)
        self._engine.count_committed(shard, taken.outcome)
        self.moved_at = time.monotonic()
        if taken.ends_round and (self._trimming is None or self._trimming.done()):
            self._trimming = asyncio.create_task(self._trim(inbox, offsets[inbox]))

    async def _trim(self, inbox: TopicPartition, before: int) -> None:
        try:
            await self._shared.admin.delete_records({inbox: RecordsToDelete(before)})
            self._trim_failed = False
        except (KafkaError, OSError) as error:
            if not self._trim_failed:
                cause = type(error).__name__
                log.warning("cannot trim %s (%s); it grows until this works", inbox.topic, cause)
            self._trim_failed = True
