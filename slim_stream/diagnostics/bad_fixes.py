"""Places that are not places: what a service writes when it has no fix.

Some write one default place, and some repeat the last. A depot or a mast is reported as often, but
entities get there and away at ordinary speeds. The false ones are left by a jump.
"""

from dataclasses import dataclass

import numpy as np

from slim_stream.geo.places import distances_km, points
from slim_stream.geo.records import LEFT, RIGHT, Records, side_of
from slim_stream.tables.arrays import Floats, Ints, Mask, among, unique
from slim_stream.tables.table import Column, Table, value

MOST_DEFAULT_PLACES = 16

_LEAST_SHARE = 0.005  # of a side's records
_LEAST_ENTITIES = 5  # so that a default place, which is named in a warning, is nobody's own
_LEAST_MOVES = 20
_ORDINARY = 0.98  # of other moves are slower than a jump
_JUMPS_AT_A_DEFAULT = 0.8
_JUMPS_WHEN_STUCK = 0.3  # fewer, since a fix that is stuck while parked ends with none
_CLOCK_ERROR_MS = 1000


class Moves(Table):
    """From a sampled record to the next in its history."""

    entity: Column = value()
    place: Column = value()
    next_place: Column = value()
    gap_ms: Column = value()
    repeats: Column = value()  # how many of the two records before it have its place

    @classmethod
    def leaving(cls, records: Records, at: Ints) -> "Moves":
        """From those of these rows that are not their entity's last."""
        at = at[at + 1 < len(records)]
        at = at[records.entity[at + 1] == records.entity[at]]
        repeats = sum(
            (at >= back)
            & (records.entity[at - back * (at >= back)] == records.entity[at])
            & (records.place[at - back * (at >= back)] == records.place[at])
            for back in (1, 2)
        )
        gaps_ms = records.time[at + 1] - records.time[at]
        return cls(
            entity=records.entity[at],
            place=records.place[at],
            next_place=records.place[at + 1],
            gap_ms=gaps_ms,
            repeats=repeats,
        )

    @property
    def speeds(self) -> Floats:
        return distances_km(self.place, self.next_place) / (self.gap_ms + _CLOCK_ERROR_MS)


@dataclass(frozen=True)
class BadFixes:
    """Of one side."""

    default_places: Ints  # sorted points
    default_share: float  # of the records
    stuck: bool  # a place that is repeated exactly is the last fix, and not a new one


def find_bad_fixes(moves: Moves) -> list[BadFixes]:
    """The left side's and the right's."""
    return [_of_side(moves[side_of(moves.entity) == side]) for side in (LEFT, RIGHT)]


def _of_side(moves: Moves) -> BadFixes:
    origins, ends = points(moves.place), points(moves.next_place)
    places, counts = np.unique(origins, return_counts=True)
    order = np.lexsort((places, -counts))[:MOST_DEFAULT_PLACES]
    crowded = np.sort(places[order][counts[order] >= _LEAST_SHARE * len(moves)])
    moving, speeds = origins != ends, moves.speeds
    elsewhere = moving & ~among(origins, crowded) & ~among(ends, crowded)

    def is_default(place: int) -> bool:
        shared = len(unique(moves.entity[origins == place])) >= _LEAST_ENTITIES
        there = moving & ((origins == place) | (ends == place))
        return shared and _share_of_jumps(speeds, there, elsewhere) >= _JUMPS_AT_A_DEFAULT

    defaults = np.array([place for place in crowded.tolist() if is_default(place)], np.int64)
    real = moving & ~among(origins, defaults) & ~among(ends, defaults)
    jumps = _share_of_jumps(speeds, real & (moves.repeats == 2), real & (moves.repeats == 0))
    share = float(among(origins, defaults).mean()) if len(defaults) else 0.0
    return BadFixes(defaults, share, stuck=jumps >= _JUMPS_WHEN_STUCK)


def _share_of_jumps(speeds: Floats, suspect: Mask, ordinary: Mask) -> float:
    if min(suspect.sum(), ordinary.sum()) < _LEAST_MOVES:
        return 0.0
    return float((speeds[suspect] > np.quantile(speeds[ordinary], _ORDINARY)).mean())
