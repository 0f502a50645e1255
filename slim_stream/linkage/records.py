"""Records as rows of three integers: entity key, time in milliseconds, packed place.

Files and streams both round to this form, which is why they give the same links.
"""

import hashlib
from bisect import bisect_left
from collections.abc import Iterable

import numpy as np
from numpy.typing import NDArray

from slim_stream.linkage.compiled import kernel

Rows = NDArray[np.int64]  # two dimensions, C order; sorted unless said otherwise
Ints = NDArray[np.int64]
Floats = NDArray[np.float64]
Mask = NDArray[np.bool_]
Arrays = dict[str, np.ndarray]

ENTITY, TIME, PLACE = 0, 1, 2
LEFT, RIGHT = 0, 1
MIN_RECORDS = 6  # the paper ignores entities with five records or fewer
EARTH_RADIUS_KM = 6371.0088

_SIDE_BIT = 62
_ACCURACY_STEPS_PER_OCTAVE = 3


def entity_keys(side: int, ids: Iterable[str]) -> Ints:
    """A 62-bit hash of each id below the side's bit, so left keys sort before right keys."""
    digests = b"".join(hashlib.blake2b(name.encode(), digest_size=8).digest() for name in ids)
    return (np.frombuffer(digests, "<u8") >> np.uint64(2)).astype(np.int64) | (side << _SIDE_BIT)


def side_of(keys: Ints) -> Ints:
    return keys >> _SIDE_BIT


def split_sides(rows: Rows) -> tuple[Rows, Rows]:
    """The left and right parts of rows that are sorted by an entity key."""
    cut = bisect_left(rows[:, ENTITY], 1 << _SIDE_BIT)
    return rows[:cut], rows[cut:]


def pack_places(lat: Floats, lon: Floats, accuracy_m: Floats | None = None) -> Ints:
    """28 bits of latitude and 29 of longitude in microdegrees (11 cm), and 6 of radius.

    The radius is kept to a third of an octave. Under a metre, or NaN, means a point.
    """
    places = (np.rint(lat * 1e6).astype(np.int64) + 90_000_000) << 35
    places |= (np.rint(lon * 1e6).astype(np.int64) + 180_000_000) << 6
    if accuracy_m is not None:
        region = accuracy_m >= 1
        steps = np.rint(np.log2(accuracy_m[region]) * _ACCURACY_STEPS_PER_OCTAVE)
        places[region] |= np.minimum(steps.astype(np.int64) + 1, 63)
    return places


def unpack_places(places: Ints) -> tuple[Floats, Floats]:
    """Latitudes and longitudes in degrees."""
    return ((places >> 35) - 90_000_000) / 1e6, ((places >> 6 & (1 << 29) - 1) - 180_000_000) / 1e6


@kernel
def lat_lon(place: int) -> tuple[float, float]:
    """One place in degrees, for kernels."""
    return ((place >> 35) - 90_000_000) / 1e6, ((place >> 6 & (1 << 29) - 1) - 180_000_000) / 1e6


@kernel
def radius_m(place: int) -> float:
    """A region's radius, or 0 for a point."""
    step = place & 63
    return 2.0 ** ((step - 1) / _ACCURACY_STEPS_PER_OCTAVE) if step else 0.0
