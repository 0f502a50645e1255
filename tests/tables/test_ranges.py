import numpy as np
import pytest

from slim_stream.tables.table import Ranges


def some_ranges(rng, count):
    low = rng.integers(-20, 20, count)
    return Ranges(first=rng.integers(0, 4, count), low=low, high=low + rng.integers(0, 6, count))


def covered(ranges):
    return [(first, at) for first, low, high in ranges.rows.tolist() for at in range(low, high + 1)]


@pytest.mark.parametrize("seed", range(30))
def test_ranges_meet_and_subtract_as_sets_do(seed):
    rng = np.random.default_rng(seed)
    ours, theirs = some_ranges(rng, seed % 13), some_ranges(rng, seed % 11).coalesced()
    others = set(covered(theirs))
    assert covered(ours.within(theirs)[0]) == [each for each in covered(ours) if each in others]
    assert covered(ours.coalesced().minus(theirs)) == sorted(set(covered(ours)) - others)
