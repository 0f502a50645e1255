"""The Faust app: an agent that feeds the shards, their table, and the matching timer."""

import asyncio
import logging
import time
from collections.abc import Callable, Coroutine
from contextlib import AsyncExitStack
from typing import Any

import faust

from slim_stream.messages import Notice
from slim_stream.runtime.engine import STALL_S
from slim_stream.runtime.kafka import clients
from slim_stream.runtime.kafka.commit import Committer
from slim_stream.runtime.kafka.faust_internals import ShardApp, ShardStore, ShardTable, ShardTables
from slim_stream.runtime.kafka.runner import ShardRunner, Shared
from slim_stream.runtime.kafka.sole_runner import SoleRunner
from slim_stream.runtime.kafka.topics import Topics
from slim_stream.settings import Settings

log = logging.getLogger(__name__)

Spawn = Callable[[Coroutine[Any, Any, None]], asyncio.Task[None]]  # its failure ends the worker

_READ_AGAIN_S = STALL_S / 10


def create_app(settings: Settings) -> tuple[ShardApp, ShardStore]:
    options = clients.connection(settings)
    credentials: faust.auth.Credentials | None = None
    if provider := options.get("sasl_oauth_token_provider"):
        credentials = faust.auth.OAuthCredentials(
            oauth_cb=provider, ssl_context=options["ssl_context"]
        )
    elif "sasl_mechanism" in options:
        credentials = faust.SASLCredentials(
            username=options["sasl_plain_username"],
            password=options["sasl_plain_password"],
            mechanism=settings.sasl_mechanism,
            ssl_context=options["ssl_context"],
        )
    app = ShardApp(
        settings.name,
        broker=[f"kafka://{broker}" for broker in clients.brokers(settings)],
        broker_credentials=credentials,
        ssl_context=None if credentials else options["ssl_context"],
        broker_session_timeout=settings.session_timeout,
        broker_heartbeat_interval=1,  # this is also how soon a rebalance is noticed
        broker_request_timeout=max(90, settings.session_timeout),
        broker_max_poll_interval=86_400,  # a stage may be long; liveness is the watchdog
        consumer_max_fetch_size=4 << 20,
        consumer_auto_offset_reset="earliest",
        datadir=settings.data_dir,
        store="rocksdb://",
        stream_buffer_maxsize=64,  # messages are up to half a megabyte
        stream_recovery_delay=0,
        stream_wait_empty=False,
        table_standby_replicas=0,
        topic_allow_declare=False,
        topic_disable_leader=True,
        topic_partitions=settings.partitions,
        web_enabled=False,
        Table=ShardTable,
        TableManager=ShardTables,
        loop=asyncio.get_running_loop(),
    )
    table = app.Table(
        "state",
        key_type=bytes,
        value_type=bytes,
        changelog_topic=_raw_topic(app, Topics.of(settings).changelog),
        recovery_buffer_size=32,
    )
    assert isinstance(table.data, ShardStore)
    return app, table.data


class Shards:
    """The shards that Kafka has assigned to this worker."""

    def __init__(self, app: ShardApp, shared: Shared, spawn: Spawn) -> None:
        self._app, self._shared, self._spawn = app, shared, spawn
        self.runners: dict[int, ShardRunner] = {}
        self.assigned = False
        self._tasks: list[asyncio.Task[None]] = []
        self._producers = AsyncExitStack()
        self._read_again_at = self._heard_at = self._assigned_at = time.monotonic()
        app.before_recovery = self._take
        app.on_partitions_revoked.connect(self._on_revoked)
        app.agent(_raw_topic(app, Topics.of(shared.settings).inbox), name="shards")(self._agent)
        app.timer(shared.settings.match_interval, name="match")(self._on_timer)

    @property
    def recovering(self) -> bool:
        return not self.assigned or any(runner.shard is None for runner in self.runners.values())

    def stalled(self) -> str | None:
        """Only what a restart of this worker could cure, which waiting for another is not.

        A shard that waits reads its round's chunks again and again, so silence is its own fault.
        """
        now = time.monotonic()
        if min(self._waited_s(), now - self._heard_at) > STALL_S:
            return f"the inbox has delivered nothing for {STALL_S} s"
        restoring_s = now - max(self._assigned_at, self._shared.store.restored_at)
        if restoring_s > STALL_S and any(runner.unrecovered for runner in self.runners.values()):
            return f"recovery has not moved for {STALL_S} s"
        return None

    def notices(self) -> list[Notice]:
        message = (
            f"a round has waited over {STALL_S} s for another worker; look for one that is "
            "recovering, stalled or out of disk"
        )
        return [Notice(code="round_waiting", message=message)] if self._waited_s() > STALL_S else []

    def doubt_links(self) -> None:
        for runner in self.runners.values():
            runner.doubt_links()

    async def release(self) -> None:
        """Let each shard commit the stage in hand."""
        runners, tasks, producers = self.runners, self._tasks, self._producers.pop_all()
        self.runners, self._tasks, self.assigned = {}, [], False
        for runner in runners.values():
            runner.stop()
        if tasks:
            await asyncio.wait(tasks)
        await producers.aclose()

    async def _on_revoked(self, *_: Any, **__: Any) -> None:
        await self.release()

    async def _take(self, numbers: set[int]) -> None:
        await self.release()
        self._shared.store.keep_only(numbers, of=self._shared.settings.partitions)
        self._assigned_at = time.monotonic()
        runners = [ShardRunner(self._shared, number) for number in sorted(numbers)]
        self.runners = dict(zip(sorted(numbers), runners, strict=True))
        committer = Committer(self._shared.settings, "all")
        if runners:  # starting it fences a worker that had every shard
            await self._producers.enter_async_context(committer.started())
        await asyncio.gather(*(runner.claim(self._producers) for runner in runners))
        if len(runners) == self._shared.settings.partitions:
            self._tasks = [self._spawn(SoleRunner(self._shared, runners, committer).run())]
        else:
            self._tasks = [self._spawn(runner.run()) for runner in runners]
        self.assigned = True
        log.info("assigned shards %s", sorted(numbers))

    async def _agent(self, stream: Any) -> None:
        async for event in stream.events():
            self._heard_at = time.monotonic()
            if runner := self.runners.get(event.message.partition):
                try:
                    runner.deliver(event.message.offset, event.message.value)
                except Exception as error:  # Faust would skip the message and carry on
                    await self._app.crash(error)

    async def _on_timer(self, *_: Any) -> None:
        for runner in self.runners.values():
            runner.tick()
        # Should Faust have dropped a chunk, this brings it back, even to a shard that has not
        # heard of the round. Reading one twice is harmless.
        quiet_s = time.monotonic() - max(self._heard_at, self._read_again_at)
        idle = all(runner.idle for runner in self.runners.values())
        if quiet_s > _READ_AGAIN_S and idle and not self._app.rebalancing:
            self._read_again_at = time.monotonic()
            await self._app.read_inbox_again()

    def _waited_s(self) -> float:
        waiting = [r for r in self.runners.values() if r.shard and r.shard.waiting]
        if self.recovering or not waiting or self._shared.engine.is_busy:
            return 0
        return time.monotonic() - max(runner.moved_at for runner in waiting)


def _raw_topic(app: ShardApp, name: str) -> Any:
    """With ``acks`` off, Faust commits no offsets: the shards' transactions do."""
    return app.topic(
        name, key_serializer="raw", value_serializer="raw", acks=False, allow_empty=True
    )
