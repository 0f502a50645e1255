"""The paper's similarity score (section 3.1), as integer sums over windows.

A track has a row (entity, window, cell, weight, df) for each bin. Sums are kept without the length
norms, which move with every record and are applied when matching.
"""

import math
from dataclasses import dataclass

import numpy as np

from slim_stream.linkage import rows as R
from slim_stream.linkage.cells import cell_distance_km, mix
from slim_stream.linkage.compiled import chunks, in_parallel, inlined, kernel
from slim_stream.linkage.history import CELL, MAX_CELLS_PER_WINDOW, WEIGHT
from slim_stream.linkage.records import ENTITY, Floats, Ints, Rows, side_of
from slim_stream.linkage.regions import WHOLE

WINDOW, DF = 1, 4
UNIT = 1 << 24  # a score of 1

# Columns of a result. The last two are the rows of the bin pair that counted most.
SUM, WINDOWS, COMPARISONS, ALIBIS, LEFT_ROW, RIGHT_ROW = range(6)

# The paper's pairing, and the two that its ablation study compares.
NEAREST_AND_FURTHEST, NEAREST_ONLY, ALL_PAIRS = range(3)

_SAME_CELL = -1.0  # nearer than a neighbour, whose distance is 0


@dataclass(frozen=True)
class Similarity:
    level: int
    runaway_km: float
    floor: float
    entity_counts: tuple[int, int]
    pairing: int = NEAREST_AND_FURTHEST

    def sums(self, track: Rows, spans: Rows) -> Rows:
        """A result for each (left start, left stop, right start, right stop) in the track."""
        results = np.zeros((len(spans), 6), np.int64)
        logs = np.array([math.log(max(1, count)) for count in self.entity_counts])
        idfs = np.empty(len(track))
        _idfs(track, side_of(track[:, ENTITY]), logs, idfs)
        rows = int((spans[:, 1] - spans[:, 0]).sum()) + 1
        shape = (self.level, float(self.runaway_km), float(self.floor), self.pairing)

        def run(part: slice) -> None:
            known = np.full((1 << min(16, rows.bit_length() + 2), 4), -1, np.int64)
            grid = np.empty((2, MAX_CELLS_PER_WINDOW**2))
            marks = np.empty((3, MAX_CELLS_PER_WINDOW), np.int64)
            _sum_spans(track, idfs, spans[part], shape, known, grid, marks, results[part])

        in_parallel(run, chunks(len(spans), max(1, len(spans) * 100_000 // rows)))
        return results


def with_frequencies(bins: Rows) -> Rows:
    """Add each bin's df: how many entities of its side have it."""
    frequencies = np.empty(len(bins), np.int64)
    slots = np.full(1 << (2 * len(bins)).bit_length(), -1, np.int32)
    _count_holders(bins, side_of(bins[:, ENTITY]), slots, frequencies)
    return R.table(bins, frequencies)


def length_norms(sizes: Ints, b: float) -> Floats:
    """L(u) = (1 - b) + b |H_u| / mean |H|."""
    return (1 - b) + b * sizes * (len(sizes) / max(1, int(sizes.sum())))


@kernel
def proximity(distance_km: float, runaway_km: float, floor: float) -> float:
    """P = log2(2 - min(d / R, 2)), held above a floor so that one bad fix cannot end a pair."""
    room = 2 - distance_km / runaway_km
    return max(floor, math.log2(room)) if room > 0 else floor


@kernel
def _idfs(track: Rows, sides: Ints, log_entities: Floats, idfs: Floats) -> None:
    """idf = ln(entities / df), never negative, though the entity count may lag."""
    for i in range(len(track)):
        idfs[i] = max(0.0, log_entities[sides[i]] - math.log(track[i, DF]))


@kernel
def _count_holders(bins: Rows, sides: Ints, slots: np.ndarray, frequencies: Ints) -> None:
    for i in range(len(bins)):  # the first holder of a bin counts; the rest point to it
        slot = mix(mix(2 * bins[i, WINDOW] + sides[i]) + bins[i, CELL]) & len(slots) - 1
        while slots[slot] >= 0:
            first = slots[slot]
            same_bin = bins[first, WINDOW] == bins[i, WINDOW] and bins[first, CELL] == bins[i, CELL]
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


@inlined
def _pick(distances: Floats, marks: Rows, m: int, n: int, sign: float) -> tuple[int, int]:
    """The nearest (sign 1) or furthest (sign -1) pair of bins that are both still free."""
    best, best_e, best_i = np.inf, 0, 0
    for e in range(m):
        if not marks[0, e]:
            for i in range(n):
                if not marks[1, i] and sign * distances[e * n + i] < best:
                    best, best_e, best_i = sign * distances[e * n + i], e, i
    marks[0, best_e] = marks[1, best_i] = 1
    return best_e, best_i


@kernel
def _sum_spans(
    track: Rows,
    idfs: Floats,
    spans: Rows,
    shape: tuple[int, float, float, int],
    known: Rows,
    grid: Floats,
    marks: Rows,
    results: Rows,
) -> None:
    level, runaway_km, floor, pairing = shape
    distances, proximities = grid[0], grid[1]
    measured = known.view(np.float64)  # a cache: two cells, their distance and their proximity
    for span in range(len(spans)):
        a, a_stop, b, b_stop = spans[span, 0], spans[span, 1], spans[span, 2], spans[span, 3]
        strongest = -1
        while a < a_stop and b < b_stop:
            window = track[a, WINDOW]
            if window != track[b, WINDOW]:
                a, b = (a + 1, b) if window < track[b, WINDOW] else (a, b + 1)
                continue
            m = n = 1
            while a + m < a_stop and track[a + m, WINDOW] == window:
                m += 1
            while b + n < b_stop and track[b + n, WINDOW] == window:
                n += 1
            any_alibi = False
            for e in range(m):
                for i in range(n):
                    ours, theirs = track[a + e, CELL], track[b + i, CELL]
                    slot = mix(ours * 31 + theirs) & len(known) - 1
                    if known[slot, 0] != ours or known[slot, 1] != theirs:
                        km = cell_distance_km(ours, theirs, level)
                        known[slot, 0], known[slot, 1] = ours, theirs
                        measured[slot, 2] = _SAME_CELL if ours == theirs else km
                        measured[slot, 3] = proximity(km, runaway_km, floor)
                    distances[e * n + i] = measured[slot, 2]
                    proximities[e * n + i] = measured[slot, 3]
                    any_alibi |= measured[slot, 3] < 0
            for furthest in range(2 if any_alibi and pairing == NEAREST_AND_FURTHEST else 1):
                for at in range(max(m, n)):
                    marks[0, at] = marks[1, at] = 0
                    marks[2, at] = marks[2, at] if furthest else -1  # its nearest-pass partner
                for at in range(m * n if pairing == ALL_PAIRS else min(m, n)):
                    if pairing == ALL_PAIRS:
                        e, i = at // n, at % n
                    else:
                        e, i = _pick(distances, marks, m, n, 1.0 - 2 * furthest)
                    closeness = proximities[e * n + i]
                    if not furthest:
                        marks[2, e] = i
                    elif closeness >= 0 or marks[2, e] == i:
                        continue
                    share = min(track[a + e, WEIGHT], track[b + i, WEIGHT]) * (UNIT // WHOLE)
                    term = int(closeness * min(idfs[a + e], idfs[b + i]) * share)
                    results[span, SUM] += term
                    results[span, ALIBIS] += closeness < 0
                    if abs(term) > strongest:
                        strongest = abs(term)
                        results[span, LEFT_ROW], results[span, RIGHT_ROW] = a + e, b + i
            results[span, WINDOWS] += 1
            results[span, COMPARISONS] += m * n
            a, b = a + m, b + n
