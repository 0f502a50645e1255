"""Reading the input topics in bulk. A Faust stream costs some hundred times more a message."""

import logging
import time
from collections import Counter
from collections.abc import Awaitable, Callable, Iterator
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np
from aiokafka import TopicPartition

from slim_stream import limits
from slim_stream.messages import DeadLetter, Origin
from slim_stream.reading.framing import NO_SCHEMA, Schemas, schema_ids
from slim_stream.reading.messages import Parsed
from slim_stream.reading.packed import NULL, Packed
from slim_stream.reading.topics import TopicParser
from slim_stream.runtime.kafka import extents
from slim_stream.runtime.kafka.extents import Extent
from slim_stream.runtime.kafka.record_batches import Fetched
from slim_stream.runtime.registry import Registry
from slim_stream.runtime.status import log_now_and_then
from slim_stream.settings import SIDES, Settings
from slim_stream.stages.arrivals import Arrivals, Cursors, positions
from slim_stream.stages.shard import Shard
from slim_stream.tables.arrays import Ints

log = logging.getLogger(__name__)

_ROUND_DEAD_LETTERS = 20_000

Fetch = Callable[[Extent, int], Awaitable[Fetched | None]]  # None if it cannot be had for now
Aside = Callable[[Callable[[], Any]], Awaitable[Any]]  # runs something off the event loop


def offset_name(partition: TopicPartition) -> str:
    return f"{partition.topic}/{partition.partition}"


@dataclass(frozen=True)
class Wanted:
    """What has come to one shard's share of the partitions since it last read, up to a limit."""

    own: list[Extent]
    cursors: Cursors
    rows_each: int
    is_first_round: bool

    @classmethod
    def by(cls, shard: Shard, every: list[Extent], round_records: int) -> "Wanted":
        """Each partition has an equal part of the round, so that both sides advance together."""
        state = shard.state
        own = [extent for extent in every if extent.shard(state.shards) == state.shard]
        return cls(own, state.cursors, round_records // max(1, len(every)), shard.in_first_round)


@dataclass
class Reading:
    arrivals: Arrivals = field(default_factory=Arrivals)
    dead_letters: list[bytes] = field(default_factory=list)
    offsets: dict[TopicPartition, int] = field(default_factory=dict)  # for tools that show lag


class Reader:
    """It keeps no place of its own, so a reading can be made early and thrown away."""

    def __init__(
        self, fetch: Fetch, aside: Aside, settings: Settings, registry: Registry | None = None
    ) -> None:
        self._fetch, self._aside, self._registry = fetch, aside, registry
        self._parsers = {side: TopicParser(side, settings) for side in SIDES}

    async def read(self, wanted: Wanted) -> Reading:
        found = extents.resume(wanted.cursors, wanted.own, wanted.is_first_round)
        for side, count in found.lost.items():
            log.warning("Kafka deleted %d unread messages of the %s side", count, side)
        for side in set(found.replaced):
            log.warning("the %s side's topic was made again or cut back; reading it anew", side)
        reading = Reading(Arrivals(cursors=found.cursors, lost=found.lost, replaced=found.replaced))
        for extent in wanted.own:
            start = found.cursors.offsets[extent.name]
            stop = await self._read_partition(extent, start, wanted.rows_each, reading)
            found.cursors.offsets[extent.name] = stop
        return reading

    async def _read_partition(
        self, extent: Extent, offset: int, room: int, reading: Reading
    ) -> int:
        """Returns the offset to read next."""
        at, is_held = TopicPartition(extent.topic, extent.partition), False
        while offset < extent.stable and room > 0 and not is_held:
            if len(reading.dead_letters) >= _ROUND_DEAD_LETTERS:
                break
            if not (fetched := await self._fetch(extent, offset)):
                reading.offsets.pop(at, None)  # its topic may be gone, and the commit never end
                break
            messages, offset = await self._aside(fetched.unpack)
            schemas, readable = await self._schemas(extent, messages, reading)
            if is_held := readable < len(messages):
                messages, offset = messages[:readable], int(messages.places.offset[readable])
            room -= await self._aside(partial(self._parse, extent, messages, schemas, reading))
            reading.offsets[at] = offset
        reading.arrivals.backlog |= offset < extent.stable and not is_held
        reading.arrivals.is_blocked |= is_held or extent.stable < extent.end
        return offset

    async def _schemas(
        self, source: Extent, messages: Packed, reading: Reading
    ) -> tuple[Schemas, int]:
        """And how many messages come before the first whose schema cannot be had yet."""
        if not self._registry:
            return {}, len(messages)
        framed = [messages.values, *[messages.keys] * self._parsers[source.side].has_framed_keys]
        named = await self._aside(lambda: np.column_stack(list(map(schema_ids, framed))))
        ids = _in_order_of_need(named.ravel())
        trouble = await self._registry.fetch(ids)
        schemas = {n: self._registry.schemas[n] for n in ids if n in self._registry.schemas}
        if not (lacking := set(ids) - schemas.keys()):
            return schemas, len(messages)
        if trouble:
            reading.arrivals.held_by = trouble
            log_now_and_then(f"input waits: {trouble}")
        return schemas, int(np.isin(named, list(lacking)).any(axis=1).argmax())

    def _parse(self, source: Extent, messages: Packed, schemas: Schemas, reading: Reading) -> int:
        """Returns the work done, in rows."""
        count, now = len(messages), time.time()
        messages = messages[messages.places.value_start != NULL]
        reading.arrivals.count_tombstones(source.side, count - len(messages))
        rows, now_ms = 0, int(now * 1000)
        for parsed, places in self._parsers[source.side].parse_packed(messages, schemas, now_ms):
            for _, hint in parsed.hints:
                log_now_and_then(hint)
            offsets = places.offset
            sent_ms = np.where(places.timestamp > 0, places.timestamp, now_ms)
            in_message = np.arange(len(offsets)) - np.searchsorted(offsets, offsets)
            reading.arrivals.add(source.side, parsed, sent_ms, positions(offsets, in_message), now)
            reading.dead_letters += _dead_letters(source, parsed, offsets)
            rows += len(offsets)
        return max(count, rows)


def _in_order_of_need(named: Ints) -> list[int]:
    ids, firsts = np.unique(named[named != NO_SCHEMA], return_index=True)
    return ids[firsts.argsort()].tolist()


def _dead_letters(source: Extent, parsed: Parsed, offsets: Ints) -> Iterator[bytes]:
    written: Counter[int] = Counter()
    for refused in parsed.refused:
        offset = int(offsets[refused.index])
        written[offset] += 1
        if written[offset] <= limits.MAX_DEAD_LETTERS_PER_MESSAGE:
            payload = parsed.rows[refused.index][: limits.MAX_DEAD_LETTER_BYTES]
            letter = DeadLetter(
                reason=refused.reason,
                detail=refused.detail,
                origin=Origin(topic=source.topic, partition=source.partition, offset=offset),
                payload=payload.decode(errors="replace"),
            )
            yield letter.model_dump_json().encode()
