"""How far event time has come, and which records are too old to keep.

Both depend only on the records seen and on when each arrived, never on the order of reading.
"""

import numpy as np

from slim_stream.geo.records import Records
from slim_stream.tables.arrays import LOWEST, Ints
from slim_stream.tables.table import Column, Table, value

WITNESSES = 3  # entities that must reach a time, so that one wrong clock expires nothing
HORIZON_MOVES = 12  # in a retention period

# A witness outlives its entity's erasure, so it keeps only enough of the key to be told from two
# others.
_TAG_MASK = (1 << 20) - 1


class Witnesses(Table):
    """The few entities seen latest, latest first."""

    tag: Column = value()
    time: Column = value()

    @classmethod
    def among(cls, records: Records, arrived_ms: Ints | int) -> "Witnesses":
        """No record counts past its arrival. They need not be sorted."""
        return _latest(records.entity & _TAG_MASK, np.minimum(records.time, arrived_ms))

    @classmethod
    def joint(cls, parts: list["Witnesses"]) -> "Witnesses":
        """The witnesses of all the records that gave these."""
        every = cls.stack(parts)
        return _latest(every.tag, every.time)

    @classmethod
    def listed(cls, rows: list[list[int]]) -> "Witnesses":
        return cls.wrap(np.array(rows, np.int64).reshape(-1, len(cls.COLUMNS)))

    @property
    def watermark_ms(self) -> int | None:
        return int(self.time.min()) if len(self) == WITNESSES else None


def horizon_ms(watermark: int | None, retention_s: float | None, window_s: float) -> int:
    """Records before this window boundary are expired."""
    if watermark is None or retention_s is None:
        return LOWEST
    move_ms = round(window_s * 1000) * max(1, int(retention_s / window_s / HORIZON_MOVES))
    return (watermark - round(retention_s * 1000)) // move_ms * move_ms


def _latest(tags: Ints, times_ms: Ints) -> Witnesses:
    found: list[list[int]] = []
    while len(tags) and len(found) < WITNESSES:
        latest_ms = times_ms.max()
        tag = tags[times_ms == latest_ms].min()
        found.append([tag, latest_ms])
        tags, times_ms = tags[tags != tag], times_ms[tags != tag]
    return Witnesses.listed(found)
