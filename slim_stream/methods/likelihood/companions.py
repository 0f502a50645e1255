"""Two who go about together, one on each side, look like one entity.

No pair shows that by itself. But companions are few, so they can account for the pairs that are
believed in only while those are few too.
"""

import math

import numpy as np

from slim_stream.tables.arrays import Floats

# The share of entities with no partner that have such a companion: among vehicles, and among
# people who check in at venues.
_ON_THE_ROAD, _AT_VENUES = 0.005, 0.045
_VENUE_RETURNS = 0.3  # the share of returns that are to the very same place, in check-ins
_PASSING_SCORE = 20.0  # up to which companions pass for one entity
_FALL_NATS = 2.0  # beyond it, in which the chance of that falls by a factor of e


def companion_share(exact_returns: float) -> float:
    return max(_ON_THE_ROAD, _AT_VENUES * min(1.0, exact_returns / _VENUE_RETURNS) ** 2)


def not_companions(
    entities: tuple[float, float], scores: Floats, believed: float, share: float
) -> Floats:
    """For each edge, the chance that it is one entity, given that it looks like one."""
    fewer, more = sorted(max(1, count - believed + 1) for count in entities)
    companions = share * min(math.sqrt(fewer * more), 2 * fewer)
    # The rest of the believed pairs, on a curve that never quite reaches none.
    true = believed - companions if believed > 2 * companions else believed**2 / (4 * companions)
    passing = companions * np.exp(-np.clip(scores - _PASSING_SCORE, 0, 100) / _FALL_NATS)
    return true / (true + passing)
