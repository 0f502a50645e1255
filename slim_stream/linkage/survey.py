"""A bounded sample of the records, taken shard by shard, and what it says of each side."""

from dataclasses import dataclass

import numpy as np

from slim_stream.linkage import clock
from slim_stream.linkage import rows as R
from slim_stream.linkage.records import (
    EARTH_RADIUS_KM,
    ENTITY,
    LEFT,
    PLACE,
    RIGHT,
    TIME,
    Arrays,
    Floats,
    Ints,
    Rows,
    side_of,
    unpack_places,
)
from slim_stream.settings import LinkageSettings

_PROBES = 6000  # a side
_SUSTAINED_MS = 300_000  # a speed counts once it is held this long
_OPENS_WINDOW, _METRES_AN_HOUR = 3, 4  # columns of a probe, after those of its record
_UNKNOWN = -1


@dataclass(frozen=True)
class Profile:
    """One side, which is not empty."""

    entities: int
    records: int
    mean_windows: float  # in which an entity has a record
    mean_span_windows: float  # from an entity's first record to its last
    times_ms: Ints  # of the sampled records, as are the places
    places: Ints
    speeds_kmh: Floats  # of those that start a move long enough to measure


def survey(records: Rows, totals: tuple[int, int], settings: LinkageSettings) -> Arrays:
    """Probe every so many records of each history, from a start that its key decides."""
    starts = R.group_starts(records, 1)
    first, stop = starts[:-1], starts[1:]
    keys = records[first, ENTITY]
    sides = side_of(keys)
    strides = np.array([total // _PROBES + 1 for total in totals])[sides]
    phases = keys % strides
    numbers, owner = R.expand(R.table(0 * keys, (stop - first - phases + strides - 1) // strides))
    at = (first + phases)[owner] + numbers * strides[owner]

    window_ms = round(settings.window * 1000)
    opens_window = records[at, TIME] // window_ms != records[at - 1, TIME] // window_ms
    opens_window |= at == first[owner]
    spans = records[stop - 1, TIME] // window_ms - records[first, TIME] // window_ms + 1
    sizes = R.table(np.ones_like(keys), stop - first, spans)
    return {
        "probes": R.table(records[at], opens_window, _metres_an_hour(records, at)),
        "sizes": np.array([sizes[sides == side].sum(axis=0) for side in (LEFT, RIGHT)]),
        **clock.sample_visits(records, totals),
    }


def profiles(parts: list[Arrays]) -> list[Profile | None]:
    """The left side's and the right's; None for a side with no records."""
    probes = R.stack([part["probes"] for part in parts], 5)
    sizes = sum((part["sizes"] for part in parts), np.zeros((2, 3), np.int64))
    sides = side_of(probes[:, ENTITY])
    return [_profile(probes[sides == side], *sizes[side].tolist()) for side in (LEFT, RIGHT)]


def _profile(probes: Rows, entities: int, records: int, spans: int) -> Profile | None:
    if not len(probes):
        return None
    moves = probes[probes[:, _METRES_AN_HOUR] != _UNKNOWN]
    return Profile(
        entities=entities,
        records=records,
        mean_windows=float(probes[:, _OPENS_WINDOW].mean()) * records / entities,
        mean_span_windows=spans / entities,
        times_ms=probes[:, TIME],
        places=probes[:, PLACE],
        speeds_kmh=moves[:, _METRES_AN_HOUR] / 1000,
    )


def _metres_an_hour(records: Rows, at: Ints) -> Ints:
    """The least speed from either of two records to either of two that come a while later.

    A bad fix is only one of the four, so it cannot raise the least.
    """
    speeds = np.full(len(at), _UNKNOWN)
    following = records[np.minimum(at + 1, len(records) - 1), TIME]
    later = R.spans(records, R.table(records[at, ENTITY], following + _SUSTAINED_MS, R.HIGHEST))
    known = (later[:, 1] - later[:, 0] >= 2) & (later[:, 0] > at + 1)
    origins = records[at[known, None] + np.array([0, 0, 1, 1])]
    ends = records[later[known, :1] + np.array([0, 1, 0, 1])]
    hours = (ends[..., TIME] - origins[..., TIME]) / 3_600_000
    kmh = _distances_km(origins[..., PLACE], ends[..., PLACE]) / hours
    speeds[known] = np.rint(1000 * kmh.min(axis=1))
    return speeds


def _distances_km(origins: Ints, ends: Ints) -> Floats:
    (lat, lon), (end_lat, end_lon) = (np.radians(unpack_places(at)) for at in (origins, ends))
    haversine = np.sin((end_lat - lat) / 2) ** 2
    haversine += np.cos(lat) * np.cos(end_lat) * np.sin((end_lon - lon) / 2) ** 2
    return 2 * EARTH_RADIUS_KM * np.arcsin(np.sqrt(np.minimum(1, haversine)))
