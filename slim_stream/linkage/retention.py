"""How far event time has come, and which records are too old to keep.

Both depend only on the set of records seen, never on their order.
"""

import numpy as np

from slim_stream.linkage import rows as R
from slim_stream.linkage.records import ENTITY, TIME, Rows
from slim_stream.settings import LinkageSettings

WITNESSES = 3  # entities that must reach a time, so that one wrong clock expires nothing
STEPS = 12  # the horizon moves this often in a retention period


def witnesses(sightings: Rows) -> Rows:
    """(entity, its latest time) for the few entities seen latest, from sorted (entity, time)."""
    latest = sightings[R.group_starts(sightings, 1)[1:] - 1, : TIME + 1]
    return R.sort(latest[np.lexsort((latest[:, ENTITY], -latest[:, TIME]))[:WITNESSES]], 1)


def watermark_ms(latest: Rows) -> int | None:
    return int(latest[:, TIME].min()) if len(latest) == WITNESSES else None


def horizon_ms(watermark: int | None, settings: LinkageSettings) -> int:
    """Records before this window boundary are expired."""
    if watermark is None or settings.retention is None:
        return R.LOWEST
    step_ms = round(settings.window * 1000) * max(
        1, int(settings.retention / settings.window / STEPS)
    )
    return (watermark - round(settings.retention * 1000)) // step_ms * step_ms
