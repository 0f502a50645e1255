"""What one service sees, and the plane geometry that both shapes share.

A position is ``lon + lat * 1j`` in degrees, and an offset is ``east + north * 1j`` in km.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

Points = NDArray[np.complex128]

_KM_PER_DEGREE = 111.195


@dataclass(frozen=True)
class Sightings:
    individual: NDArray[np.int64]
    time_s: NDArray[np.int64]
    position: Points


def scatter(rng: np.random.Generator, count: int) -> Points:
    """Offsets with a standard normal on each axis."""
    return rng.standard_normal(2 * count).view(np.complex128)


def displace(position: Points | complex, offset_km: Points) -> Points:
    east_km = offset_km.real / np.cos(np.radians(position.imag))
    return np.asarray(position + (east_km + 1j * offset_km.imag) / _KM_PER_DEGREE, np.complex128)
