"""Posted records go to the input topics, like anyone else's."""

import asyncio
from collections.abc import Iterator

from aiokafka import AIOKafkaProducer
from aiokafka.errors import KafkaError

from slim_stream import limits
from slim_stream.errors import UnavailableError
from slim_stream.runtime.kafka.reader import offset_name
from slim_stream.runtime.posting import Posted

_MESSAGE_BYTES = 100_000
_DELIVERY_S = 20


class Forwarder:
    def __init__(self, producer: AIOKafkaProducer) -> None:
        self._producer = producer
        self._sent: list[tuple[str, int, int]] = []  # partition, offset, records
        self._offsets: dict[str, int] = {}
        self._pending = 0

    def pending(self, offsets: dict[str, int]) -> int:
        """Records forwarded by this worker that lie past these offsets."""
        if offsets != self._offsets:
            self._sent = [each for each in self._sent if each[1] >= offsets.get(each[0], 0)]
            self._offsets, self._pending = offsets, sum(count for _, _, count in self._sent)
        return self._pending

    async def forward(self, topic: str, posted: Posted) -> None:
        messages = list(_messages(posted))
        try:
            async with asyncio.timeout(_DELIVERY_S):
                sent = [await self._producer.send(topic, value) for value, _ in messages]
                delivered = await asyncio.gather(*map(asyncio.shield, sent))
        except (TimeoutError, KafkaError) as error:
            raise UnavailableError(
                f"Kafka did not take the records ({type(error).__name__}); send them again"
            ) from None
        for (_, count), at in zip(messages, delivered, strict=True):
            self._sent.append((offset_name(at.topic_partition), at.offset, count))
            self._pending += count


def _messages(posted: Posted) -> Iterator[tuple[bytes, int]]:
    """Good items as arrays. Bad ones go singly, to be counted and dead-lettered at intake."""
    refused = {each.index for each in posted.parsed.refused}
    group: list[bytes] = []
    size = 0
    for index, item in enumerate(posted.items):
        if index not in refused:
            if group and size + len(item) > _MESSAGE_BYTES:
                yield _array(group), len(group)
                group, size = [], 0
            group.append(item)
            size += len(item)
    if group:
        yield _array(group), len(group)
    for each in posted.parsed.refused[: limits.MAX_DEAD_LETTERS_PER_MESSAGE]:
        item = posted.items[each.index][: limits.MAX_MESSAGE_BYTES + 1]
        yield item if each.reason == "too_large" else _array([item]), 1


def _array(items: list[bytes]) -> bytes:
    return b"[" + b",".join(items) + b"]" if len(items) > 1 or items[0][:1] == b"[" else items[0]
