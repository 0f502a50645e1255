"""Many Kafka messages in one buffer, so that none needs an object of its own."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from slim_stream.tables.arrays import Ints
from slim_stream.tables.table import Column, Table, value

NULL = -1  # in place of the start of a key or value


class Places(Table):
    """A row for each message."""

    offset: Column = value()
    timestamp: Column = value()
    key_start: Column = value()
    key_stop: Column = value()
    value_start: Column = value()
    value_stop: Column = value()


@dataclass(frozen=True)
class Packed:
    data: bytes
    places: Places

    @classmethod
    def of(cls, messages: Iterable[tuple[int, int, bytes | None, bytes | None]]) -> "Packed":
        """From each one's offset, timestamp, key and value."""
        data, rows = bytearray(), []
        for offset, timestamp, *parts in messages:
            rows += [offset, timestamp]
            for part in parts:
                rows += [NULL if part is None else len(data), len(data) + len(part or b"")]
                data += part or b""
        return cls(
            bytes(data), Places.wrap(np.array(rows, np.int64).reshape(-1, len(Places.COLUMNS)))
        )

    def __len__(self) -> int:
        return len(self.places)

    def __getitem__(self, which: slice | np.ndarray) -> "Packed":
        return Packed(self.data, self.places[which])

    @property
    def keys(self) -> "Texts":
        return Texts(self.data, self.places.key_start, self.places.key_stop)

    @property
    def values(self) -> "Texts":
        return Texts(self.data, self.places.value_start, self.places.value_stop)


@dataclass(frozen=True)
class Texts(Sequence):
    """Parts of a buffer, each cut out only when it is asked for."""

    data: bytes
    starts: Ints
    stops: Ints

    def __len__(self) -> int:
        return len(self.starts)

    def __getitem__(self, at: Any) -> Any:
        return None if self.starts[at] == NULL else self.data[self.starts[at] : self.stops[at]]

    def listed(self) -> list[Any]:
        data, bounds = self.data, zip(self.starts.tolist(), self.stops.tolist(), strict=True)
        return [None if start == NULL else data[start:stop] for start, stop in bounds]
