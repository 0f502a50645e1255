"""Reading the input topics in bulk. A Faust stream costs some fifty times more a message."""

import logging
import time
from collections import Counter
from contextlib import suppress
from dataclasses import dataclass, field
from operator import attrgetter
from typing import Any

import numpy as np
from aiokafka import AIOKafkaConsumer, TopicPartition
from aiokafka.errors import OffsetOutOfRangeError

from slim_stream import limits
from slim_stream.messages import DeadLetter, Origin
from slim_stream.reading.framing import Schemas, TopicParser, schema_id, schema_ids
from slim_stream.runtime.kafka import extents
from slim_stream.runtime.kafka.extents import Extent
from slim_stream.runtime.kafka.input_topics import InputTopics
from slim_stream.runtime.pacing import ROUND_RECORDS
from slim_stream.runtime.registry import Registry
from slim_stream.runtime.status import log_now_and_then
from slim_stream.settings import SIDES, Settings
from slim_stream.stages.arrivals import Arrivals, Cursors, positions
from slim_stream.stages.shard import Shard

log = logging.getLogger(__name__)

_SILENCE_S = 10  # a round goes ahead without a partition that gives nothing for this long
_MESSAGES_AT_ONCE = 20_000
_ROUND_DEAD_LETTERS = 20_000


def offset_name(partition: TopicPartition) -> str:
    return f"{partition.topic}/{partition.partition}"


@dataclass
class Reading:
    arrivals: Arrivals = field(default_factory=Arrivals)
    dead_letters: list[bytes] = field(default_factory=list)
    offsets: dict[TopicPartition, int] = field(default_factory=dict)  # for tools that show lag
    held: set[TopicPartition] = field(default_factory=set)  # at a message that awaits its schema


class Reader:
    """One shard's share of the input partitions. It reads only when a round asks it to."""

    def __init__(
        self,
        client: AIOKafkaConsumer,
        topics: InputTopics,
        settings: Settings,
        registry: Registry | None = None,
    ) -> None:
        """``client`` must not reset its offsets by itself, which would hide a loss."""
        self._client, self._topics, self._settings = client, topics, settings
        self._registry = registry
        self._parsers = {side: TopicParser(side, settings) for side in SIDES}
        self._stands_at = Cursors()

    async def read(self, shard: Shard) -> Reading:
        """What has come since the shard last read, up to its part of a round."""
        state, every = shard.state, await self._topics.extents()
        own = {
            TopicPartition(extent.topic, extent.partition): extent
            for extent in every
            if extent.shard(state.shards) == state.shard
        }
        found = extents.resume(state.cursors, list(own.values()), shard.in_first_round)
        for side, count in found.lost.items():
            log.warning("Kafka deleted %d unread messages of the %s side", count, side)
        for side in set(found.replaced):
            log.warning("the %s side's topic was made again or cut back; reading it anew", side)
        self._seek(own, found.cursors)
        arrivals = Arrivals(cursors=found.cursors, lost=found.lost, replaced=found.replaced)
        reading = Reading(arrivals)
        room = ROUND_RECORDS // max(1, len(every))  # for each, so that both sides advance together
        self._stands_at = Cursors()  # unknown, should the fetch fail
        with suppress(OffsetOutOfRangeError):  # the log changed under us: the next round sees how
            await self._fetch(own, room, reading)
            self._stands_at = found.cursors
        arrivals.backlog = any(
            found.cursors.offsets[e.name] < e.stable
            for at, e in own.items()
            if at not in reading.held
        )
        return reading

    def _seek(self, own: dict[TopicPartition, Extent], cursors: Cursors) -> None:
        """Seeking drops what has been fetched ahead, so it is done only where need be."""
        if cursors != self._stands_at or set(own) != self._client.assignment():
            self._client.assign(list(own))
            for at, extent in own.items():
                self._client.seek(at, cursors.offsets[extent.name])

    async def _fetch(self, own: dict[TopicPartition, Extent], room: int, reading: Reading) -> None:
        assert reading.arrivals.cursors
        offsets, heard_at = reading.arrivals.cursors.offsets, time.monotonic()
        taken: Counter[TopicPartition] = Counter()
        moved: dict[TopicPartition, int] = {}
        while len(reading.dead_letters) < _ROUND_DEAD_LETTERS:
            done = [at for at, extent in own.items() if offsets[extent.name] >= extent.stable]
            done += reading.held
            behind = [at for at in own if at not in done and taken[at] < room]
            self._client.pause(*done)  # they would hold up the others' fetches with a long poll
            self._client.resume(*behind)
            if not behind:
                break
            if time.monotonic() - heard_at > _SILENCE_S:
                return  # its topic may be gone, and committing an offset there would never end
            batches = await self._client.getmany(
                *behind, timeout_ms=50, max_records=_MESSAGES_AT_ONCE
            )
            for at, messages in batches.items():
                taken[at] += await self._take(at, own[at], messages, reading)
                heard_at = time.monotonic()
            for at in behind:
                offsets[own[at].name] = moved[at] = await self._client.position(at)
        reading.offsets = moved

    async def _take(
        self, at: TopicPartition, source: Extent, messages: list[Any], reading: Reading
    ) -> int:
        """Stops at the first message whose schema cannot be had, to go on from there next time."""
        if not self._registry:
            return self._parse(source, messages, {}, reading)
        parts = ["value", *["key"] * self._parsers[source.side].has_framed_keys]
        ids = [n for part in parts for n in schema_ids(map(attrgetter(part), messages))]
        trouble = await self._registry.fetch(ids)
        schemas = {n: self._registry.schemas[n] for n in ids if n in self._registry.schemas}
        if lacking := set(ids) - schemas.keys():
            for number, message in enumerate(messages):
                if any(schema_id(getattr(message, part)) in lacking for part in parts):
                    self._client.seek(at, message.offset)
                    reading.held.add(at)
                    messages = messages[:number]
                    break
            if trouble and at in reading.held:
                reading.arrivals.held_by = trouble
                log_now_and_then(f"input waits: {trouble}")
        return self._parse(source, messages, schemas, reading)

    def _parse(
        self, source: Extent, messages: list[Any], schemas: Schemas, reading: Reading
    ) -> int:
        """Returns the work done, in rows."""
        values, count = list(map(attrgetter("value"), messages)), len(messages)
        if not all(values):
            messages = [message for message in messages if message.value is not None]
            values = [message.value for message in messages]
            reading.arrivals.count_tombstones(source.side, count - len(messages))
        parser, now = self._parsers[source.side], time.time()
        keys = list(map(attrgetter("key"), messages)) if parser.reads_keys else None
        parsed, sources = parser.parse(values, keys, schemas, int(now * 1000))
        for _, hint in parsed.hints:
            log_now_and_then(hint)
        items = parsed.rows
        of_item = (
            np.asarray(sources, np.int64) if isinstance(sources, list) else np.arange(len(items))
        )
        sent_ms, offsets = (
            np.fromiter(map(attrgetter(name), messages), np.int64, len(messages)).take(
                of_item.astype(np.intp)
            )
            for name in ("timestamp", "offset")
        )
        sent_ms[sent_ms <= 0] = int(now * 1000)
        in_message = np.arange(len(items)) - np.searchsorted(of_item, of_item)
        reading.arrivals.add(source.side, parsed, sent_ms, positions(offsets, in_message), now)
        written: Counter[int] = Counter()
        for refused in parsed.refused:
            offset = int(offsets[refused.index])
            written[offset] += 1
            if written[offset] <= limits.MAX_DEAD_LETTERS_PER_MESSAGE:
                letter = DeadLetter(
                    reason=refused.reason,
                    detail=refused.detail,
                    origin=Origin(topic=source.topic, partition=source.partition, offset=offset),
                    payload=items[refused.index][: limits.MAX_DEAD_LETTER_BYTES].decode(
                        errors="replace"
                    ),
                )
                reading.dead_letters.append(letter.model_dump_json().encode())
        return max(count, len(items))
