"""How far event time has come, and which records are too old to keep.

Both depend only on the records seen and on when each arrived, never on the order of reading.
"""

import numpy as np

from slim_stream.linkage import rows as R
from slim_stream.linkage.records import ENTITY, TIME, Ints, Rows

WITNESSES = 3  # entities that must reach a time, so that one wrong clock expires nothing
STEPS = 12  # the horizon moves this often in a retention period

# A witness outlives its entity's erasure, so it keeps only enough of the key to be told from two
# others.
_TAG_BITS = (1 << 20) - 1


def witnesses(entities: Ints, times_ms: Ints, arrived_ms: Ints | int) -> Rows:
    """(tag, latest time) of the few entities seen latest. No record counts past its arrival."""
    tags, times_ms = entities & _TAG_BITS, np.minimum(times_ms, arrived_ms)
    found: list[tuple[int, int]] = []
    while len(tags) and len(found) < WITNESSES:
        latest_ms = times_ms.max()
        found.append((tags[times_ms == latest_ms].min(), latest_ms))
        others = tags != found[-1][0]
        tags, times_ms = tags[others], times_ms[others]
    return np.array(found, np.int64).reshape(-1, 2)


def joint_witnesses(parts: list[Rows]) -> Rows:
    """The witnesses of all the records that gave these."""
    rows = R.stack(parts, 2)
    return witnesses(rows[:, ENTITY], rows[:, TIME], R.HIGHEST)


def latest_records(records: Rows) -> Rows:
    """The last of each entity's sorted records."""
    return records[R.group_starts(records, 1)[1:] - 1]


def watermark_ms(latest: Rows) -> int | None:
    return int(latest[:, TIME].min()) if len(latest) == WITNESSES else None


def horizon_ms(watermark: int | None, retention_s: float | None, window_s: float) -> int:
    """Records before this window boundary are expired."""
    if watermark is None or retention_s is None:
        return R.LOWEST
    step_ms = round(window_s * 1000) * max(1, int(retention_s / window_s / STEPS))
    return (watermark - round(retention_s * 1000)) // step_ms * step_ms
