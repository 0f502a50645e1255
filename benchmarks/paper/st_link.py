"""ST-Link, written from its description in section 5.5 of the SLIM paper.

Two entities are linked if they have k co-occurring records in l different places and at most three
alibis, and neither has a second such partner. k and l are the elbows of their distributions.
"""

from dataclasses import dataclass
from itertools import product

import numpy as np

from benchmarks.paper.outcome import NO_EDGE, Outcome
from benchmarks.paper.sampling import Points, Sample
from slim_stream.geo.cells import leaf_cells, level_mask
from slim_stream.tables import rows as R
from slim_stream.tables.arrays import Ints, Rows
from slim_stream.tables.compiled import kernel

MAX_ALIBIS = 3
KM_PER_MINUTE = 2

WINDOWS_MIN = (1, 5, 15)
LEVELS = (12, 15, 18)
SHORTLISTS = (1, 2, 5, 1000)


@dataclass(frozen=True)
class Parameters:
    window_min: float  # records co-occur when at most this far apart in time ...
    level: int  # ... and in one cell of this level
    shortlist: int  # an elbow is sought among the highest values, so many for each entity


UNTUNED = Parameters(window_min=15, level=12, shortlist=max(SHORTLISTS))


def link(sample: Sample, parameters: Parameters) -> Outcome:
    counts = count(sample, parameters.window_min, parameters.level)
    return decide(sample, counts, parameters.shortlist)


def tune(labelled: Sample) -> Parameters:
    """The point of the grid with the best F1 on a sample whose answers are known."""
    f1 = {}
    for window_min, level in product(WINDOWS_MIN, LEVELS):
        counts = count(labelled, window_min, level)
        for shortlist in SHORTLISTS:
            outcome = decide(labelled, counts, shortlist)
            f1[Parameters(window_min, level, shortlist)] = outcome.measures()["f1"]
    return max(f1, key=f1.__getitem__)


def count(sample: Sample, window_min: float, level: int) -> Ints:
    """Two matrices, co-occurrences and their places. Both are 0 for a pair with too many alibis."""
    records = sample.both_sides()
    cells, places = np.unique(leaf_cells(records) & level_mask(level), return_inverse=True)
    starts = R.group_starts(sample.left, 1), R.group_starts(sample.right, 1) + len(sample.left)
    counts = np.zeros((2, *sample.shape), np.int64)
    _count_pairs(
        R.side_by_side(records.time, places),
        np.concatenate(sample.points),
        starts,
        round(window_min * 60_000),
        float(window_min * KM_PER_MINUTE),
        np.full(len(cells), -1),
        counts,
    )
    return counts


def decide(sample: Sample, counts: Ints, shortlist: int) -> Outcome:
    meetings, places = counts
    least_k, least_l = (elbow(values, shortlist * min(sample.shape)) for values in counts)
    fits = (meetings >= least_k) & (places >= least_l)
    unambiguous = fits & (fits.sum(axis=0) == 1) & (fits.sum(axis=1, keepdims=True) == 1)
    ranking = np.where(meetings > 0, meetings + places / (places.max() + 1), NO_EDGE)
    return Outcome.of_pairs(sample, ranking, *np.nonzero(unambiguous))


def elbow(values: Ints, most: int) -> int:
    """The least value above the bend in the curve of the ``most`` highest; 1 if there is none.

    The bend is the point that lies deepest under the line from the first value to the last.
    """
    curve = np.sort(values[values > 0])[::-1][:most]
    if len(curve) < 3 or curve[0] == curve[-1]:
        return 1
    depths = np.linspace(curve[0], curve[-1], len(curve)) - curve
    return int(curve[np.argmax(depths)]) + 1 if depths.max() > 0 else 1


@kernel
def _count_pairs(
    visits: Rows,
    points: Points,
    starts: tuple[Ints, Ints],
    window_ms: int,
    runaway_km: float,
    last_pair_in: Ints,
    counts: Ints,
) -> None:
    """Slide a window along each pair's (time, place) rows. A record co-occurs once at most."""
    for u in range(counts.shape[1]):
        for v in range(counts.shape[2]):
            pair, meetings, places, alibis = u * counts.shape[2] + v, 0, 0, 0
            first = unused = starts[0][u]
            stop = starts[0][u + 1]
            for i in range(starts[1][v], starts[1][v + 1]):
                while first < stop and visits[first, 0] < visits[i, 0] - window_ms:
                    first += 1
                e, met, too_far = first, False, False
                while e < stop and visits[e, 0] <= visits[i, 0] + window_ms:
                    gap = points[e] - points[i]
                    too_far |= gap.real**2 + gap.imag**2 > runaway_km**2
                    if not met and e >= unused and visits[e, 1] == visits[i, 1]:
                        met, unused = True, e + 1
                    e += 1
                if met:
                    meetings += 1
                    places += last_pair_in[visits[i, 1]] != pair
                    last_pair_in[visits[i, 1]] = pair
                alibis += too_far
                if alibis > MAX_ALIBIS:
                    meetings = places = 0
                    break
            counts[0, u, v], counts[1, u, v] = meetings, places
