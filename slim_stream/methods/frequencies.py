"""Document frequencies, for a method that asks for them: how many entities of a side have a bin."""

import numpy as np

from slim_stream.geo.records import PLACE, TIME, Track, side_of
from slim_stream.tables.arrays import Ints, Rows
from slim_stream.tables.compiled import kernel, mix
from slim_stream.tables.table import Column, value


class UncountedBins(Track):
    """A bin is a cell (its ``place``) in a window (its ``time``)."""

    weight: Column = value()


class Bins(UncountedBins):
    df: Column = value()


def count_frequencies(bins: UncountedBins) -> Bins:
    """Given the bins of every entity. The service counts by shard, in ``stages/holders.py``."""
    frequencies = np.empty(len(bins), np.int64)
    slots = np.full(1 << (2 * len(bins)).bit_length(), -1, np.int32)
    _count_holders(bins.rows, side_of(bins.entity), slots, frequencies)
    return Bins.extending(bins, frequencies)


@kernel
def _count_holders(bins: Rows, sides: Ints, slots: np.ndarray, frequencies: Ints) -> None:
    for i in range(len(bins)):  # the first holder of a bin counts; the rest point to it
        slot = mix(mix(2 * bins[i, TIME] + sides[i]) + bins[i, PLACE]) & len(slots) - 1
        while slots[slot] >= 0:
            first = slots[slot]
            same_bin = bins[first, TIME] == bins[i, TIME] and bins[first, PLACE] == bins[i, PLACE]
            if same_bin and sides[first] == sides[i]:
                break
            slot = slot + 1 & len(slots) - 1
        if slots[slot] < 0:
            slots[slot], frequencies[i] = i, 1
        else:
            frequencies[slots[slot]] += 1
            frequencies[i] = -slots[slot]
    for i in range(len(bins)):
        if frequencies[i] <= 0:
            frequencies[i] = frequencies[-frequencies[i]]
