"""One shard on one worker, from its assignment until it is taken away."""

import asyncio
import logging
import time
from contextlib import AsyncExitStack
from dataclasses import dataclass
from functools import partial

from aiokafka import TopicPartition
from aiokafka.admin import AIOKafkaAdminClient, RecordsToDelete
from aiokafka.errors import KafkaError

from slim_stream.runtime.engine import Engine
from slim_stream.runtime.folder import Folder, scrub_if_behind, write
from slim_stream.runtime.kafka import clients, copies, extents, repair
from slim_stream.runtime.kafka.commit import TIMEOUT_S, Committer
from slim_stream.runtime.kafka.faust_internals import ShardStore, last_taken
from slim_stream.runtime.kafka.input_topics import InputTopics
from slim_stream.runtime.kafka.ledger import Ledger
from slim_stream.runtime.kafka.producing import SharedProducer
from slim_stream.runtime.kafka.reader import Reader, Reading
from slim_stream.runtime.kafka.topics import Topics
from slim_stream.runtime.pacing import Pacer
from slim_stream.runtime.registry import Registry
from slim_stream.settings import Settings
from slim_stream.stages.shard import Effects, Shard
from slim_stream.tables import codec

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Shared:
    """What a worker's shards have in common."""

    settings: Settings
    engine: Engine
    folder: Folder
    store: ShardStore
    admin: AIOKafkaAdminClient
    producer: SharedProducer
    inputs: InputTopics
    registry: Registry | None


class ShardRunner:
    def __init__(self, shared: Shared, number: int) -> None:
        self._shared, self._settings, self._engine = shared, shared.settings, shared.engine
        self._number, self._topics = number, Topics.of(shared.settings)
        self._database = shared.store.database(number)
        self._clients, self._pacer = AsyncExitStack(), Pacer(shared.settings, time.monotonic())
        self._ledger = Ledger()
        self._claim_offset = 0
        self._wake, self._stopping = asyncio.Event(), False
        self._trimming: asyncio.Task[None] | None = None
        self._trim_failed = self._links_in_doubt = False
        self.shard: Shard | None = None  # once recovered
        self.idle = False  # recovered, and with no step to take
        self.moved_at = time.monotonic()

    @property
    def unrecovered(self) -> int:
        """Changelog messages still to read."""
        return max(0, self._claim_offset - last_taken(self._database)[0])

    async def claim(self) -> None:
        """Fence the last owner, check the copy, and mark the end that recovery must reach."""
        settings = self._settings
        producer = clients.producer(
            settings,
            transactional_id=f"{settings.name}.shard.{self._number}",
            transaction_timeout_ms=(TIMEOUT_S + 60) * 1000,
            retry_backoff_ms=25,
        )
        await self._clients.enter_async_context(clients.started(producer, settings))
        changelog = TopicPartition(self._topics.changelog, self._number)
        if not await copies.follows_changelog(self._database, changelog, settings):
            log.warning(
                "discarding the copy of shard %d, which its changelog does not bear out; "
                "rebuilding it from Kafka",
                self._number,
            )
            self._shared.store.discard(self._number)
            self._database = self._shared.store.database(self._number)
        self._committer = Committer(producer, self._database, settings, self._number)
        _, self._claim_offset = await self._shared.producer.send(
            changelog.topic, [(b"claim", codec.encode(None))], self._number, patience_s=TIMEOUT_S
        )

    def deliver(self, offset: int, chunk: bytes) -> None:
        self._ledger.deliver(offset, chunk)
        self._wake.set()

    def tick(self) -> None:
        self._pacer.due = True
        self._wake.set()

    def hurry(self) -> None:
        self._pacer.hurry()
        self._wake.set()

    def doubt_links(self) -> None:
        """Have the matcher compare the links topic with its state again."""
        self._links_in_doubt = True
        self._wake.set()

    def stop(self) -> None:
        """``run`` returns once the stage in hand is committed."""
        self._stopping = True
        self._wake.set()

    async def run(self) -> None:
        try:
            client = clients.consumer(
                self._settings,
                max_partition_fetch_bytes=2 << 20,
                fetch_max_wait_ms=50,
                auto_offset_reset="none",
            )
            await self._clients.enter_async_context(clients.started(client, self._settings))
            reader = Reader(client, self._shared.inputs, self._settings, self._shared.registry)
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
        await self._scrub(shard)
        await self._correct_links(shard)
        self.shard, self.moved_at = shard, time.monotonic()
        return shard

    async def _correct_links(self, shard: Shard) -> None:
        self._links_in_doubt = False
        if shard.matcher:
            links = await self._engine.run(shard.matcher.links)
            if entries := await repair.corrections(self._settings, links):
                log.info("correcting %d entries of the links topic", len(entries))
                await self._committer.republish(entries)

    async def _serve(self, shard: Shard, reader: Reader) -> None:
        while not self._stopping:
            self._wake.clear()
            if self._links_in_doubt:
                await self._correct_links(shard)
            self._ledger.hand_to(shard)
            stage = shard.ready()
            if stage is not None and self._shared.folder.has_room():
                with self._engine.watching(
                    f"the {stage.name.lower()} stage of shard {self._number}"
                ):
                    await self._run_stage(shard, reader)
            elif not await self._start_round(shard):
                if not shard.waiting:
                    self.moved_at = time.monotonic()
                self.idle = True
                await self._wake.wait()
                self.idle = False

    async def _start_round(self, shard: Shard) -> bool:
        if not (
            shard.matcher and shard.between_rounds and self._pacer.wants_look(shard.matcher.report)
        ):
            return False
        report = shard.matcher.report
        try:
            input_waits = extents.can_advance(report, await self._shared.inputs.extents())
        except KafkaError:
            return False  # the next tick asks again
        paused = self._pacer.next_round(report, input_waits, time.monotonic())
        if paused is not None:
            effects = await self._engine.run(partial(shard.start_round, paused, time.time()))
            await self._commit(shard, effects, Reading())
        return paused is not None

    async def _run_stage(self, shard: Shard, reader: Reader) -> None:
        reading = await reader.read(shard) if shard.wants_input() else Reading()
        effects = await self._engine.run(partial(self._engine.run_stage, shard, reading.arrivals))
        await self._commit(shard, effects, reading)
        self._engine.count_arrivals(reading.arrivals)

    async def _commit(self, shard: Shard, effects: Effects, reading: Reading) -> None:
        inbox = TopicPartition(self._topics.inbox, self._number)
        finished = self._ledger.finished_with(effects)
        offsets = reading.offsets if finished is None else {inbox: finished}
        await self._committer.commit(effects, shard.take_writes(), reading.dead_letters, offsets)
        self._engine.count_committed(shard, effects.outcome)
        self.moved_at = time.monotonic()
        if finished is not None:
            await self._scrub(shard)
            if self._trimming is None or self._trimming.done():
                self._trimming = asyncio.create_task(self._trim(inbox, finished))

    async def _scrub(self, shard: Shard) -> None:
        if self._shared.folder.has_room():
            await asyncio.to_thread(scrub_if_behind, self._database, shard.state.head.forgettings)

    async def _trim(self, inbox: TopicPartition, before: int) -> None:
        try:
            await self._shared.admin.delete_records({inbox: RecordsToDelete(before)})
            self._trim_failed = False
        except (KafkaError, OSError) as error:
            if not self._trim_failed:
                cause = type(error).__name__
                log.warning("cannot trim %s (%s); it grows until this works", inbox.topic, cause)
            self._trim_failed = True
