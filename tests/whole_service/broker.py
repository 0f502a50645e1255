"""Input topics in memory, as the reader sees them."""

from dataclasses import dataclass, field
from types import SimpleNamespace

from slim_stream.reading.packed import Packed
from slim_stream.runtime.kafka.extents import Extent
from slim_stream.settings import SIDES


@dataclass(frozen=True)
class Message:
    offset: int
    timestamp: int
    value: bytes
    sent: list  # as the oracle lists its items


@dataclass
class Partition:
    messages: list = field(default_factory=list)
    start: int = 0
    open_from: int | None = None  # another producer's transaction


class Broker:
    def __init__(self, settings, chance):
        self._settings, self._chance = settings, chance
        self.topics, self._ids = {}, {}
        for side in SIDES:
            self.make(side)

    def make(self, side):
        self.topics[side] = [Partition() for _ in range(self._chance.randint(1, 4))]
        self._ids[side] = f"{self._chance.getrandbits(64):x}"

    def listed(self):
        return [
            Extent(
                side,
                self._settings.records_topic(side),
                number,
                self._ids[side],
                log.start,
                len(log.messages) if log.open_from is None else max(log.start, log.open_from),
                len(log.messages),
            )
            for side, logs in self.topics.items()
            for number, log in enumerate(logs)
        ]

    async def fetch(self, extent, offset):
        if self._chance.random() < 0.02:  # its leader is changing
            return None
        stop = min(extent.stable, offset + self._chance.randint(1, 20))
        messages = self.topics[extent.side][extent.partition].messages[offset:stop]
        packed = Packed.of((each.offset, each.timestamp, None, each.value) for each in messages)
        return SimpleNamespace(unpack=lambda: (packed, stop))
