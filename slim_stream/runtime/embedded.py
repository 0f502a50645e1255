"""The service in one process: one shard on RocksDB, fed over HTTP.

Posted records are synced to an inbox before they are acknowledged. A round runs in memory, then
one atomic write stores its state and empties what it took from the inbox.
"""

import asyncio
import logging
import time
from collections.abc import AsyncIterator, Iterator
from contextlib import asynccontextmanager, suppress
from functools import partial
from itertools import count, takewhile
from typing import Any

from slim_stream.errors import UnavailableError
from slim_stream.messages import EntityView, Receipt, Status
from slim_stream.runtime.engine import Engine
from slim_stream.runtime.feed import LinkFeed
from slim_stream.runtime.folder import Folder, open_database, scrub, write
from slim_stream.runtime.pacing import ROUND_RECORDS, Pacer
from slim_stream.runtime.posting import Door, erasure_message
from slim_stream.runtime.service import Meters
from slim_stream.runtime.status import status_of
from slim_stream.settings import Settings, Side
from slim_stream.stages import codec, questions
from slim_stream.stages.intake import Arrivals
from slim_stream.stages.pages import Writes
from slim_stream.stages.report import Report
from slim_stream.stages.shard import Shard, Taken
from slim_stream.stages.stamp import new_stamp

log = logging.getLogger(__name__)

_INBOX = b"inbox/"


def _weight(request: Arrivals) -> int:
    """Its part of the lag. One with only erasures or refusals needs a round too."""
    return max(1, request.count)


class EmbeddedService:
    def __init__(self, settings: Settings) -> None:
        self.settings, self.feed, self.meters = settings, LinkFeed(), Meters()
        self._engine = Engine(settings, self.meters)
        self._folder = Folder(settings)
        if self._folder.stamp is None:
            self._folder.write_stamp(new_stamp(settings))
        self._database = open_database(self._folder.path / "embedded")
        self._door, self._pacer = Door(settings, self._folder), Pacer(settings)
        items: Iterator[tuple[Any, Any]] = self._database.items(from_key=_INBOX)
        held = takewhile(lambda item: item[0].startswith(_INBOX), items)
        self._inbox = {key: Arrivals(**codec.decode(value)) for key, value in held}
        self._lag = sum(map(_weight, self._inbox.values()))
        self._numbers = count(int(max(self._inbox, default=_INBOX + b"0").removeprefix(_INBOX)) + 1)
        self._shard: Shard | None = None
        self._report = Report()
        self._wake, self._stopping = asyncio.Event(), False

    @asynccontextmanager
    async def running(self) -> AsyncIterator[asyncio.Future[None]]:
        """Yields a future that ends only by failing. Leaving finishes the round in hand."""
        await self._load()
        rounds = asyncio.create_task(self._run_rounds())
        try:
            yield rounds
        finally:
            self._stopping = True
            self._wake.set()
            await asyncio.wait([rounds])
            self._engine.close()
            with suppress(Exception):  # a full disk: what was acknowledged is in the log already
                self._database.close()
            self._folder.close()

    async def submit(self, side: Side, body: bytes) -> Receipt:
        async with self._door.admit(side, body, self._lag) as posted:
            arrivals = Arrivals()
            erasure_times = [int(posted.time_s * 1000) + self.settings.offset_ms(side)]
            arrivals.add(
                side, posted.parsed, posted.time_s, erasure_times * len(posted.parsed.erasures)
            )
            key = b"%s%020d" % (_INBOX, next(self._numbers))
            # A client that hangs up must not come between the disk and the list.
            await asyncio.shield(self._keep(key, arrivals))
            return posted.receipt()

    async def erase(self, side: Side, entity: str) -> None:
        await self.submit(side, erasure_message(entity))

    async def describe(self, side: Side, entity: str) -> EntityView | None:
        async def ask(_: int, question: codec.Body) -> Any:
            if (shard := self._shard) is None:
                raise UnavailableError("the state is being reloaded; ask again shortly")
            return await self._engine.run(lambda: questions.answer(shard, question))

        return await questions.describe(side, entity, 1, ask)

    async def status(self) -> Status:
        return status_of(self._report, self.settings, self._lag, self.feed.loaded, self.not_ready())

    def not_ready(self) -> str | None:
        if not self._folder.has_room():
            return str(self._folder.full())
        return None if self._shard else "loading the state"

    def stalled(self) -> str | None:
        return self._engine.stalled()

    async def _keep(self, key: bytes, arrivals: Arrivals) -> None:
        await self._write({key: codec.encode(vars(arrivals))})
        self._inbox[key] = arrivals
        self._lag += _weight(arrivals)
        self._engine.count_arrivals(arrivals)
        if self._lag >= ROUND_RECORDS:
            self._pacer.due = True
            self._wake.set()

    async def _write(self, writes: Writes) -> None:
        try:
            await asyncio.to_thread(write, self._database, writes, sync=True)
        except Exception as error:  # rocksdict raises nothing narrower
            if "No space left" in str(error) or "quota" in str(error):
                raise self._folder.full() from None
            raise

    async def _load(self) -> None:
        shard = await self._engine.open_shard(self._database.get, 0, 1)
        assert shard.matcher
        assert self._folder.stamp
        self._report, links = shard.matcher.report, await self._engine.run(shard.matcher.links)
        self.feed.load(self._folder.stamp["epoch"], self._report.link_position, links)
        self._shard = shard

    async def _run_rounds(self) -> None:
        next_tick = time.monotonic()
        while not self._stopping:
            if time.monotonic() >= next_tick:
                self._pacer.due, next_tick = True, time.monotonic() + self.settings.match_interval
            if self._pacer.wants_look(self._report):
                paused = self._pacer.next_round(self._report, self._lag)
                if paused is not None and await self._try_round(paused):
                    continue
            self._wake.clear()
            with suppress(TimeoutError):
                wait_s = 0 if self._stopping else next_tick - time.monotonic()
                await asyncio.wait_for(self._wake.wait(), wait_s)

    async def _try_round(self, paused: bool) -> bool:
        try:
            with self._engine.watching("a round"):
                await self._round(paused)
        except UnavailableError as error:
            log.error("%s", error)
            self._shard = None
            await self._load()  # the round is lost, and its input still waits in the inbox
            return False
        return True

    async def _round(self, paused: bool) -> None:
        shard, arrivals, keys = self._shard, Arrivals(), []
        assert shard
        for key, waiting in () if paused else self._inbox.items():
            arrivals.backlog = arrivals.count >= ROUND_RECORDS
            if arrivals.backlog:
                break
            arrivals.extend(waiting)
            keys.append(key)
        taken = await self._engine.run(partial(shard.start_round, paused, time.time()))
        while not taken.outcome:
            for _, parcel in taken.parcels:
                shard.receive(parcel)
            taken = await self._engine.take_step(shard, arrivals)
        await self._write(await self._engine.run(shard.take_writes) | dict.fromkeys(keys))
        if taken.scrub and self._folder.has_room():
            await asyncio.to_thread(scrub, self._database)
        self._lag -= sum(_weight(self._inbox.pop(key)) for key in keys)
        self._publish(shard, taken)

    def _publish(self, shard: Shard, taken: Taken) -> None:
        assert taken.outcome
        self._engine.count_committed(shard, taken.outcome)
        self._report, before = taken.outcome.report, self.feed.position
        for position, (left, link) in enumerate(taken.outcome.changes, before + 1):
            self.feed.apply(position, left, link)
        if self._report.erasures:
            self.feed.forget_soon()
