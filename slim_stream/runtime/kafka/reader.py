"""Reading the input topics in bulk. A Faust stream costs some fifty times more a message."""

import time
from collections import Counter
from typing import Any

from aiokafka import AIOKafkaConsumer, TopicPartition

from slim_stream import limits
from slim_stream.messages import DeadLetter, Origin
from slim_stream.runtime.pacing import ROUND_RECORDS
from slim_stream.settings import SIDES, Settings
from slim_stream.stages.intake import Arrivals
from slim_stream.stages.parsing import Parser
from slim_stream.stages.splitting import split_all

_SILENCE_S = 10  # a round goes ahead without a partition that gives nothing for this long
_MESSAGES_AT_ONCE = 20_000
_ROUND_DEAD_LETTERS = 20_000


def offset_name(partition: TopicPartition) -> str:
    return f"{partition.topic}/{partition.partition}"


class InputEnds:
    """Where the input topics end now."""

    def __init__(self, client: AIOKafkaConsumer, settings: Settings) -> None:
        """``client`` must fetch nothing, or each question would queue behind a long poll."""
        self._client, self._topics = client, [settings.records_topic(side) for side in SIDES]

    async def fetch(self) -> dict[TopicPartition, int]:
        partitions = [
            TopicPartition(topic, number)
            for topic in self._topics
            for number in sorted(self._client.partitions_for_topic(topic) or [0])
        ]
        return await self._client.end_offsets(partitions)

    async def lag(self, offsets: dict[str, int]) -> int:
        ends = await self.fetch()
        return sum(abs(end - offsets.get(offset_name(at), 0)) for at, end in ends.items())


class Reader:
    """One shard's share of the input partitions. It reads only when a round asks it to."""

    def __init__(
        self, client: AIOKafkaConsumer, ends: InputEnds, settings: Settings, shard: int
    ) -> None:
        self._client, self._ends, self._settings, self._shard = client, ends, settings, shard
        self._sides = {settings.records_topic(side): side for side in SIDES}
        self._parsers = {side: Parser(side, settings) for side in SIDES}

    async def read(self, offsets: dict[str, int]) -> tuple[Arrivals, list[bytes]]:
        """What has come since ``offsets``, up to this shard's part of a round, and dead letters."""
        every = await self._ends.fetch()
        ends = {at: end for at, end in every.items() if self._owns(at)}
        arrivals, dead_letters = Arrivals(), list[bytes]()
        if set(ends) != self._client.assignment():
            self._client.assign(list(ends))
            for at in ends:
                if offset_name(at) in offsets:
                    self._client.seek(at, offsets[offset_name(at)])
        room = ROUND_RECORDS // max(1, len(every))  # for each, so that both sides advance together
        taken: Counter[TopicPartition] = Counter()
        heard_at = time.monotonic()
        while time.monotonic() - heard_at < _SILENCE_S and len(dead_letters) < _ROUND_DEAD_LETTERS:
            positions = {at: await self._client.position(at) for at in ends}
            behind = [at for at, end in ends.items() if positions[at] < end and taken[at] < room]
            # A partition at its end would hold up the others' fetches with a long poll.
            self._client.pause(*(at for at, end in ends.items() if positions[at] >= end))
            self._client.resume(*behind)
            if not behind:
                break
            batches = await self._client.getmany(
                *behind, timeout_ms=50, max_records=_MESSAGES_AT_ONCE
            )
            for at, messages in batches.items():
                taken[at] += self._parse(at, messages, arrivals, dead_letters)
                heard_at = time.monotonic()
        for at, end in ends.items():
            position = arrivals.offsets[offset_name(at)] = await self._client.position(at)
            arrivals.backlog |= position < end
        return arrivals, dead_letters

    def _owns(self, at: TopicPartition) -> bool:
        """The right side counts down from the last shard, so that small topics do not pile up."""
        shards = self._settings.partitions
        number = at.partition if self._sides[at.topic] == "left" else -1 - at.partition
        return number % shards == self._shard

    def _parse(
        self, at: TopicPartition, messages: list[Any], arrivals: Arrivals, dead_letters: list[bytes]
    ) -> int:
        side = self._sides[at.topic]
        items, sources = split_all([message.value or b"" for message in messages])
        now = time.time()
        parsed = self._parsers[side].parse(items, int(now * 1000))
        sent_ms = [messages[sources[index]].timestamp for index, _ in parsed.erasures]
        erasure_times = [
            (ms if ms > 0 else int(now * 1000)) + self._settings.offset_ms(side) for ms in sent_ms
        ]
        middle_ms = messages[len(messages) // 2].timestamp
        arrivals.add(
            side, parsed, min(now, middle_ms / 1000) if middle_ms > 0 else now, erasure_times
        )
        written: Counter[int] = Counter()
        for refused in parsed.refused:
            offset = messages[sources[refused.index]].offset
            written[offset] += 1
            if written[offset] <= limits.MAX_DEAD_LETTERS_PER_MESSAGE:
                letter = DeadLetter(
                    reason=refused.reason,
                    detail=refused.detail,
                    origin=Origin(topic=at.topic, partition=at.partition, offset=offset),
                    payload=items[refused.index][: limits.MAX_DEAD_LETTER_BYTES].decode(
                        errors="replace"
                    ),
                )
                dead_letters.append(letter.model_dump_json().encode())
        return len(items)
