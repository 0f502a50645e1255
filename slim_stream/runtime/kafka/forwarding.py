"""Posted records go to the input topics, like anyone else's."""

from collections.abc import Iterator

from slim_stream.runtime.kafka.producing import SharedProducer
from slim_stream.runtime.kafka.reader import offset_name
from slim_stream.runtime.posting import Posted, message_of

_MESSAGE_BYTES = 100_000


class Forwarder:
    def __init__(self, producer: SharedProducer) -> None:
        self._producer = producer
        self._sent: list[tuple[str, int, int]] = []  # partition, last offset, records
        self._offsets: dict[str, int] = {}
        self._pending = 0

    def pending(self, offsets: dict[str, int]) -> int:
        """Records forwarded by this worker that lie past these offsets."""
        if offsets != self._offsets:
            self._sent = [each for each in self._sent if each[1] >= offsets.get(each[0], 0)]
            self._offsets, self._pending = offsets, sum(count for _, _, count in self._sent)
        return self._pending

    async def forward(self, topic: str, posted: Posted) -> None:
        """A request stays whole: in one partition, in its order, and with one timestamp."""
        if messages := [(None, value) for value in _messages(posted)]:
            at, offset = await self._producer.send(topic, messages, time_s=posted.time_s)
            self._sent.append((offset_name(at), offset, len(posted.items)))
            self._pending += len(posted.items)


def _messages(posted: Posted) -> Iterator[bytes]:
    """Good items as arrays. Bad ones go singly, to be counted and dead-lettered at intake."""
    refused = {each.index for each in posted.parsed.refused}
    group: list[bytes] = []
    size = 0
    for index, item in enumerate(posted.items):
        if index not in refused:
            if group and size + len(item) > _MESSAGE_BYTES:
                yield message_of(group)
                group, size = [], 0
            group.append(item)
            size += len(item)
    if group:
        yield message_of(group)
    yield from posted.refused_messages()
