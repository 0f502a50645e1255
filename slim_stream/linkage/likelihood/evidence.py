"""A pair's evidence: how much likelier its records are as one timeline than as two.

Each record adds the log of its density given both histories so far, over that given its own.
"""

import math

import numpy as np

from slim_stream.linkage.compiled import in_parallel, kernel
from slim_stream.linkage.likelihood.mobility import ByGrain, Mobility, Recalled, density, recall
from slim_stream.linkage.likelihood.model import LOCAL, WHOLE, Model
from slim_stream.linkage.likelihood.rhythm import turn_odds
from slim_stream.linkage.likelihood.scales import gap_of
from slim_stream.linkage.likelihood.tracks import (
    Atlas,
    Fix,
    Fixes,
    make_tracks,
    precedes,
    rarity,
    square_m2,
    track_chunks,
)
from slim_stream.linkage.records import Floats, Ints, Mask, Rows

# Columns of the sums. The first three are the log ratio at each grain.
FINE, MIDDLE, COARSE, SHARED, MEETINGS, RHYTHM = range(6)
WIDTH = 6
UNIT = 1 << 12  # terms are rounded to 1 / UNIT, so that their sum is exact in any order

# A trace has a row a record: the columns above, then these. The distance is from the other side's
# record just before, or -1 if the record before is of the same side.
TIME_MS, DISTANCE_M = WIDTH, WIDTH + 1

_OWN_WIDTH = 7  # a fix's habit sums within its own history (4), and its density there (3)
_MEETING_MS, _MEETING_M, _QUIET_MS = 600_000, 250, 3_600_000


def score(model: Model, records: Rows, spans: Rows, whole: Mask) -> Rows:
    """The sums of each span ``(l0, l1, r0, r1)`` of ``records``."""
    sums = np.zeros((len(spans), WIDTH), np.int64)
    both = (spans[:, 1] > spans[:, 0]) & (spans[:, 3] > spans[:, 2])
    for way, chosen in ((WHOLE, both & whole), (LOCAL, both & ~whole)):
        if chosen.any():
            sums[chosen] = _score(model, way, records, spans[chosen], np.empty((0, 0), np.int64))
    return sums


def trace(model: Model, left: Rows, right: Rows, whole: bool) -> Rows:
    """The terms of one pair in time order, a row for each record that adds any."""
    records = np.concatenate((left, right))
    terms = np.zeros((len(records), DISTANCE_M + 1), np.int64)
    if len(left) and len(right):
        spans = np.array([[0, len(left), len(left), len(records)]])
        _score(model, WHOLE if whole else LOCAL, records, spans, terms)
    return terms[terms[:, :WIDTH].any(axis=1)]


def _score(model: Model, way: int, records: Rows, spans: Rows, terms: Rows) -> Rows:
    atlas, mobility = model.atlas, model.mobilities[way]
    ranges, tracks = _distinct_ranges(spans.reshape(-1, 2), len(records))
    fixes, bounds = make_tracks(records, ranges, model.visits, model.clock, int(model.slot_ms[way]))
    own = np.empty((len(fixes), _OWN_WIDTH))
    in_parallel(
        lambda part: _weigh_alone(mobility, atlas, fixes, bounds[part], own),
        track_chunks(len(bounds), len(fixes)),
    )
    pairs = bounds[tracks].reshape(-1, 4)
    sums = np.zeros((len(pairs), WIDTH), np.int64)
    stickiness = model.stickiness if way == WHOLE else np.empty(0)
    in_parallel(
        lambda part: _weigh_together(
            mobility, atlas, stickiness, fixes, own, pairs[part], sums[part], terms
        ),
        track_chunks(len(pairs), int((pairs[:, 1::2] - pairs[:, ::2]).sum())),
    )
    return sums


def _distinct_ranges(ranges: Rows, records: int) -> tuple[Rows, Ints]:
    """Each range once, and which one each given range is. Most entities are in many pairs."""
    keys, tracks = np.unique(ranges[:, 0] * (records + 1) + ranges[:, 1], return_inverse=True)
    return np.column_stack(np.divmod(keys, records + 1)), tracks


@kernel
def _weigh_alone(mobility: Mobility, atlas: Atlas, fixes: Fixes, bounds: Rows, own: Floats) -> None:
    for track in range(len(bounds)):
        start = bounds[track, 0]
        for row in range(start, bounds[track, 1]):
            recalled = recall(mobility, atlas, fixes[row], fixes, start, row)
            alone = (1.0, 1.0, 1.0)
            if row > start:
                before = fixes[row - 1]
                alone = density(mobility, atlas, fixes[row], before, recalled, before["grain"])
            own[row, 0], own[row, 1], own[row, 2], own[row, 3] = recalled
            own[row, 4], own[row, 5], own[row, 6] = alone


@kernel
def _weigh_together(
    mobility: Mobility,
    atlas: Atlas,
    stickiness: Floats,
    fixes: Fixes,
    own: Floats,
    pairs: Rows,
    sums: Rows,
    terms: Rows,
) -> None:
    """Walk each merged timeline. ``a`` is the next row of the side whose turn it is."""
    for pair in range(len(pairs)):
        a_start, a_stop = pairs[pair, 0], pairs[pair, 1]
        b_start, b_stop = pairs[pair, 2], pairs[pair, 3]
        a, b, before = a_start, b_start, -1
        for step in range(a_stop - a_start + b_stop - b_start):
            if a == a_stop or b == b_stop:
                turned = a == a_stop
            elif a_start == pairs[pair, 0]:  # at a tie the left side goes first
                turned = precedes(fixes[b], fixes[a])
            else:
                turned = not precedes(fixes[a], fixes[b])
            if turned:
                a_start, a, a_stop, b_start, b, b_stop = b_start, b, b_stop, a_start, a, a_stop
            if before >= 0 and (turned or mobility.memory):
                fix, last = fixes[a], fixes[before]
                elapsed_ms = fix["time_ms"] - last["time_ms"]
                shared = turned and not precedes(last, fix)
                fine = middle = coarse = met = rhythm = 0
                other = recall(mobility, atlas, fix, fixes, b_start, b)
                if turned or other[3]:
                    mine = own[a, 0], own[a, 1], own[a, 2], own[a, 3]
                    alone = own[a, 4], own[a, 5], own[a, 6]
                    if turned and last["grain"] > fix["grain"] and a > a_start:
                        # A region says less than the side's own last point: compare like with like.
                        alone = density(mobility, atlas, fix, fixes[a - 1], mine, last["grain"])
                    together = _together(mobility, atlas, fix, last, mine, other, shared)
                    fine = _fixed_log(together[0] / alone[0])
                    middle = _fixed_log(together[1] / alone[1])
                    coarse = _fixed_log(together[2] / alone[2])
                if turned and elapsed_ms <= mobility.horizon_ms:
                    quiet_ms = min(
                        _quiet_ms(fix, fixes, a_start, a), _quiet_ms(fix, fixes, b_start, before)
                    )
                    met = _meeting(fix, last, quiet_ms)
                if len(stickiness) and b < b_stop:
                    stuck = stickiness[gap_of(elapsed_ms)]
                    odds = turn_odds(not turned, a_stop - a, b_stop - b)
                    rhythm = -_fixed_log(stuck * odds + 1 - stuck)
                found = (fine, middle, coarse, shared * UNIT, met, rhythm)
                for column in range(WIDTH):
                    sums[pair, column] += found[column]
                if len(terms):
                    for column in range(WIDTH):
                        terms[step, column] = found[column]
                    terms[step, TIME_MS] = fix["time_ms"]
                    terms[step, DISTANCE_M] = math.sqrt(square_m2(fix, last)) if turned else -1
            before = a
            a += 1


@kernel
def _together(
    mobility: Mobility,
    atlas: Atlas,
    fix: Fix,
    last: Fix,
    mine: Recalled,
    other: Recalled,
    shared: bool,
) -> ByGrain:
    """The density of a fix given both histories. A copy of the last record is all but certain."""
    both = mine[0] + other[0], mine[1] + other[1], mine[2] + other[2], mine[3] + other[3]
    fine, middle, coarse = density(mobility, atlas, fix, last, both, last["grain"])
    if shared:
        fine += rarity(atlas, fix, fix, mobility.grains[0])
        middle += rarity(atlas, fix, fix, mobility.grains[1])
        coarse += rarity(atlas, fix, fix, mobility.grains[2])
    return fine, middle, coarse


@kernel
def _quiet_ms(fix: Fix, fixes: Fixes, start: int, stop: int) -> int:
    """The time from the last of ``fixes[start:stop]`` to a fix, up to an hour."""
    if stop == start:
        return _QUIET_MS
    return min(_QUIET_MS, fix["time_ms"] - fixes[stop - 1]["time_ms"])


@kernel
def _meeting(fix: Fix, last: Fix, quiet_ms: int) -> int:
    """Up to one unit for two records that could report one event, after both sides were quiet.

    The densities take times as given, so they do not see that such timing is itself a coincidence.
    """
    late = 1 + (fix["time_ms"] - last["time_ms"]) / _MEETING_MS
    far = 1 + square_m2(fix, last) / _MEETING_M**2
    return int(UNIT * quiet_ms / (_QUIET_MS * late * far))


@kernel
def _fixed_log(ratio: float) -> int:
    return round(math.log(ratio) * UNIT)
