"""What the owner of a data set might do to it before sharing it."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from slim_stream.geo.places import pack_places, unpack_places
from slim_stream.geo.records import SIDE_BIT, Records
from slim_stream.tables.arrays import Ints

_HOUR_MS, _DAY_MS = 3_600_000, 86_400_000
_SCATTER = 0x1E3779B97F4A7C15

Change = Callable[[Records], Records]  # to a copy. It keeps the rows' order


def _unchanged(records: Records) -> Records:
    return records


@dataclass(frozen=True)
class Safeguard:
    name: str
    # Whoever holds the sample can see how the file was rounded, and does best to round alike.
    # Against a sample that is left exact the linker may find nobody, which would be false comfort.
    rounding: Change = _unchanged
    keeps_one_in: int = 1
    id_lifetime_ms: int | None = None

    def released(self, records: Records, rng: np.random.Generator) -> tuple[Records, Ints]:
        """The records as they would be shared, and the entity that each is truly of."""
        records = records[rng.integers(self.keeps_one_in, size=len(records)) == 0]
        shared = self.rounding(records.copy())
        if self.id_lifetime_ms:
            lifetimes = shared.time // self.id_lifetime_ms
            shared.entity = shared.entity + lifetimes * _SCATTER & (1 << SIDE_BIT) - 1
        return shared, records.entity


def _round_places(records: Records, decimals: int) -> Records:
    records.place = pack_places(*(each.round(decimals) for each in unpack_places(records.place)))
    return records


def _cut_times(records: Records, step_ms: int) -> Records:
    records.time = records.time // step_ms * step_ms
    return records


AS_IT_IS = Safeguard("as it is")
SAFEGUARDS = (
    Safeguard("places rounded to 0.01 degree (1 km)", partial(_round_places, decimals=2)),
    Safeguard("places rounded to 0.1 degree (11 km)", partial(_round_places, decimals=1)),
    Safeguard("times cut to the hour", partial(_cut_times, step_ms=_HOUR_MS)),
    Safeguard("times cut to the day", partial(_cut_times, step_ms=_DAY_MS)),
    Safeguard("one record in ten", keeps_one_in=10),
    Safeguard("a new id every day", id_lifetime_ms=_DAY_MS),
)
