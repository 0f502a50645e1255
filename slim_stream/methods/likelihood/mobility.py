"""Where an entity goes next: near its last place, back to one of its own, or where anyone goes.

Every density is relative to popularity, so 1 means "as likely as for anyone". For a record whose
predecessor is a gap g and a ring r away, and whose earlier records j are (g_j, r_j) away:

    p = steps[g, r] * rarity
      + roaming[g] * (1 + sum habits[g_j, r_j] * rarity_j) / (1 + sum pull[g_j])

where ``roaming`` is what a row of ``steps`` leaves of 1, and ``pull`` is the sum of a row of
``habits``. ``rarity`` is one over the share of all visits within that distance of the two records;
a visit is one entity in one 14 m cell, however often it returns. ``roaming`` has a floor, which
bounds what one bad position costs. Both tables are divided by the share of a disc that lies in its
ring.
"""

from typing import NamedTuple

import numpy as np

from slim_stream.methods.likelihood.fixes import (
    Fix,
    Fixes,
    rarity,
    square_m2,
)
from slim_stream.methods.likelihood.popularity import (
    Popularity,
)
from slim_stream.methods.likelihood.scales import RINGS, gap_of, ring_of
from slim_stream.tables.arrays import Floats, Ints
from slim_stream.tables.compiled import kernel

ByGrain = tuple[float, float, float]
Recalled = tuple[float, float, float, float]  # habit sums: the pull towards a fix by grain, and all

_SPILL = (0.75, 0.2, 0.05)  # where a move within a grain is seen: in it, or one or two rings out


class Mobility(NamedTuple):
    steps: Floats  # [grain, gap, ring]
    habits: Floats  # [grain, gap, ring]
    roaming: Floats  # [gap]
    pull: Floats  # [gap]
    grains: tuple[int, int, int]
    memory: int  # how many earlier records of each side count as an entity's own places
    horizon_ms: int  # older records count for nothing


def make_mobility(
    steps: Floats, habits: Floats, ring_shares: Floats, grains: Ints, memory: int, horizon_ms: int
) -> Mobility:
    return Mobility(
        _at_every_grain(steps, ring_shares),
        _at_every_grain(habits, ring_shares),
        1 - steps.sum(axis=1),
        habits.sum(axis=1),
        tuple(grains.tolist()),
        memory,
        horizon_ms,
    )


def _at_every_grain(table: Floats, ring_shares: Floats) -> Floats:
    """For each grain, the table with the rings inside that grain merged into one disc."""
    tables = np.tile(table / ring_shares, (RINGS, 1, 1))
    within = np.cumsum(table, axis=1)
    for grain in range(1, RINGS):
        tables[grain, :, grain] = _SPILL[0] * within[:, grain]
        for ring, share in zip(range(grain + 1, RINGS), _SPILL[1:], strict=False):
            tables[grain, :, ring] += share * within[:, grain] / ring_shares[ring]
    return tables


@kernel
def _at_grain(
    table: Floats, popularity: Popularity, fix: Fix, earlier: Fix, gap: int, ring: int, grain: int
) -> float:
    grain = max(grain, fix["grain"], earlier["grain"])
    ring = max(ring, grain)
    return table[grain, gap, ring] * rarity(popularity, fix, earlier, ring)


@kernel
def _attraction(
    table: Floats,
    grains: tuple[int, int, int],
    popularity: Popularity,
    fix: Fix,
    earlier: Fix,
    gap: int,
) -> ByGrain:
    """The density that one earlier record lends to a fix."""
    ring = ring_of(square_m2(fix, earlier))
    return (
        _at_grain(table, popularity, fix, earlier, gap, ring, grains[0]),
        _at_grain(table, popularity, fix, earlier, gap, ring, grains[1]),
        _at_grain(table, popularity, fix, earlier, gap, ring, grains[2]),
    )


@kernel
def recall(
    mobility: Mobility, popularity: Popularity, fix: Fix, fixes: Fixes, start: int, stop: int
) -> Recalled:
    """The habit sums of a fix over the latest of ``fixes[start:stop]``."""
    fine = middle = coarse = pull = 0.0
    for row in range(stop - 1, max(start, stop - mobility.memory) - 1, -1):
        elapsed_ms = fix["time_ms"] - fixes[row]["time_ms"]
        if elapsed_ms > mobility.horizon_ms:
            break
        gap = gap_of(elapsed_ms)
        drawn = _attraction(mobility.habits, mobility.grains, popularity, fix, fixes[row], gap)
        fine, middle, coarse = fine + drawn[0], middle + drawn[1], coarse + drawn[2]
        pull += mobility.pull[gap]
    return fine, middle, coarse, pull


@kernel
def density(
    mobility: Mobility,
    popularity: Popularity,
    fix: Fix,
    last: Fix,
    recalled: Recalled,
    blur: int,
) -> ByGrain:
    """The density of a fix after ``last``, given its habit sums, at no grain under ``blur``."""
    elapsed_ms = fix["time_ms"] - last["time_ms"]
    if elapsed_ms > mobility.horizon_ms:
        return 1.0, 1.0, 1.0
    gap = gap_of(elapsed_ms)
    fine, middle, coarse = mobility.grains
    grains = max(fine, blur), max(middle, blur), max(coarse, blur)
    near = _attraction(mobility.steps, grains, popularity, fix, last, gap)
    share = mobility.roaming[gap] / (1 + recalled[3])
    return (
        near[0] + share * (1 + recalled[0]),
        near[1] + share * (1 + recalled[1]),
        near[2] + share * (1 + recalled[2]),
    )
