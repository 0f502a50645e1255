"""A fetch's record batches as packed messages. No I/O.

aiokafka makes several objects of each message, which costs more than all that is then done with it.
The layout is that of https://kafka.apache.org/documentation/#recordbatch.
"""

import struct
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import takewhile

import numpy as np
from aiokafka import codec
from aiokafka.errors import CorruptRecordException
from aiokafka.record.memory_records import MemoryRecords
from aiokafka.record.util import calc_crc32c

from slim_stream.reading.packed import NULL, Packed, Places, varint
from slim_stream.tables.arrays import Rows
from slim_stream.tables.compiled import kernel
from slim_stream.tables.table import Column, Table, value

_HEADER = struct.Struct(">qi4xbIhiqqq6xi")
_START = struct.Struct(">qi4xb")  # of a batch of any version: its offset, length and version
_LENGTH_ENDS, _CHECKED_FROM = 12, 21
_CODEC, _LOG_APPEND_TIME, _TRANSACTIONAL, _CONTROL = 0x07, 0x08, 0x10, 0x20
_DECODERS = (bytes, codec.gzip_decode, codec.snappy_decode, codec.lz4_decode, codec.zstd_decode)


class _Batches(Table):
    offset: Column = value()
    timestamp: Column = value()
    is_logged: Column = value()  # the broker's time stands for all its records'
    count: Column = value()
    size: Column = value()


@dataclass(frozen=True)
class Fetched:
    """What a broker sent of one partition, from the batch that holds ``offset`` on."""

    offset: int
    data: bytes
    aborted: list[tuple[int, int]]  # each such transaction's producer and first offset

    def unpack(self) -> tuple[Packed, int]:
        """The committed messages from the offset on, and the offset to fetch next."""
        batches = list(self._batches())
        if old := list(takewhile(lambda batch: _START.unpack_from(batch)[-1] < 2, batches)):
            packed, next_offset = _from_before_kafka_0_11(b"".join(old))
        else:
            packed, next_offset = self._committed(batches)
        return packed[packed.places.offset >= self.offset], max(self.offset, next_offset)

    def _batches(self) -> Iterator[memoryview]:
        """The last may be cut short."""
        data, at = memoryview(self.data), 0
        while at + _START.size <= len(data):
            _, length, _ = _START.unpack_from(data, at)
            if at + _LENGTH_ENDS + length > len(data):
                return
            yield data[at : (at := at + _LENGTH_ENDS + length)]

    def _committed(self, batches: list[memoryview]) -> tuple[Packed, int]:
        to_come, aborting = sorted(self.aborted, key=lambda each: -each[1]), set[int]()
        heads, bodies, next_offset = [], [], 0
        for batch in batches:
            offset, _, _, crc, flags, last, first_ms, last_ms, producer, count = (
                _HEADER.unpack_from(batch)
            )
            if calc_crc32c(batch[_CHECKED_FROM:]) != crc:
                raise CorruptRecordException
            next_offset = offset + last + 1
            while to_come and to_come[-1][1] < next_offset:
                aborting.add(to_come.pop()[0])
            if flags & _CONTROL:  # which ends that producer's transaction
                aborting.discard(producer)
            elif count and not (flags & _TRANSACTIONAL and producer in aborting):
                bodies.append(_DECODERS[flags & _CODEC](batch[_HEADER.size :]))
                is_logged = flags & _LOG_APPEND_TIME
                heads.append(
                    (offset, last_ms if is_logged else first_ms, is_logged, count, len(bodies[-1]))
                )
        found = _Batches.wrap(np.array(heads, np.int64).reshape(-1, len(_Batches.COLUMNS)))
        data, places = b"".join(bodies), Places.blank(int(found.count.sum()))
        if not _find_records(np.frombuffer(data, np.uint8), found.rows, places.rows):
            raise CorruptRecordException
        return Packed(data, places), next_offset


def _from_before_kafka_0_11(data: bytes) -> tuple[Packed, int]:
    batches, messages = MemoryRecords(data), []
    while batch := batches.next_batch():
        if not batch.validate_crc():
            raise CorruptRecordException
        messages += [(each.offset, each.timestamp or -1, each.key, each.value) for each in batch]
    return Packed.of(messages), messages[-1][0] + 1 if messages else 0


@kernel
def _find_records(data: np.ndarray, batches: Rows, places: Rows) -> bool:
    row = end = 0
    for batch in range(len(batches)):
        first_offset, first_ms, is_logged, count, size = batches[batch]
        at, end = end, end + size
        for _ in range(count):
            at, length = varint(data, at, end)
            stop = at + length
            at, later_ms = varint(data, at + 1, end)
            at, later = varint(data, at, end)
            key_start, key_size = varint(data, at, end)
            key_stop = key_start + max(0, key_size)
            start, value_size = varint(data, key_stop, end)
            if not 0 <= key_stop <= start <= start + max(0, value_size) <= stop <= end:
                return False
            places[row] = (
                first_offset + later,
                first_ms + (0 if is_logged else later_ms),
                NULL if key_size < 0 else key_start,
                key_stop,
                NULL if value_size < 0 else start,
                start + max(0, value_size),
            )
            row, at = row + 1, stop
    return True
