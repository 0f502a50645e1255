"""The half-octave scales on which distances (rings) and time differences (gaps) are counted."""

import numpy as np

from slim_stream.tables.compiled import kernel

INNER_RING_M = 8.0
RINGS = 44  # ring r ends at 8 m * 2^(r/2); the last reaches across the Earth
GAPS = 56  # gap g ends at 1 s * 2^(g/2); the last holds four years and more

UNIT = 1 << 12  # terms are rounded to 1 / UNIT, so that their sum is exact in any order

# A grain is a ring within which distances are not told apart. Pairs are scored at a fine, a middle
# and a coarse one, since neither side alone shows how far the two sources disagree.
GRAINS = 3


@kernel
def bit_length(value: float) -> int:
    """The least k >= 0 with ``value < 2^k``, read from the exponent's bits."""
    return max(0, int(np.float64(value).view(np.int64) >> 52) - 1022)


@kernel
def ring_of(square_m2: float) -> int:
    return min(bit_length(square_m2 * INNER_RING_M**-2), RINGS - 1)


@kernel
def gap_of(elapsed_ms: int) -> int:
    seconds = elapsed_ms * 1e-3
    return min(bit_length(seconds * seconds), GAPS - 1)
