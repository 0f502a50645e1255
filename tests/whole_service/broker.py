"""Input topics in memory, with the little of aiokafka's consumer that the reader uses."""

from dataclasses import dataclass, field

from aiokafka.errors import OffsetOutOfRangeError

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

    async def extents(self):
        return self.listed()


class Consumer:
    def __init__(self, broker, chance):
        self._broker, self._chance, self._positions = broker, chance, {}

    def assign(self, partitions):
        self._positions = dict.fromkeys(partitions)

    def assignment(self):
        return set(self._positions)

    def seek(self, at, offset):
        self._positions[at] = offset

    def pause(self, *partitions):
        pass

    resume = pause

    async def position(self, at):
        return self._positions[at]

    async def getmany(self, *partitions, **limits):
        at = self._chance.choice(partitions)
        (extent,) = (e for e in self._broker.listed() if (e.topic, e.partition) == at)
        first = self._positions[at]
        if not extent.start <= first <= extent.end:
            raise OffsetOutOfRangeError
        stop = self._positions[at] = min(extent.stable, first + self._chance.randint(1, 20))
        return {at: self._broker.topics[extent.side][at.partition].messages[first:stop]}
