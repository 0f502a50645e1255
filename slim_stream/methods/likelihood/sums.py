"""A pair's sums: how much likelier its records are as one timeline than as two.

Each record adds the log of its density given both histories so far, over that given its own.
"""

import math

import numpy as np

from slim_stream.geo.records import (
    Records,
    Track,
)
from slim_stream.methods.interface import (
    LEFT_START,
    LEFT_STOP,
    RIGHT_START,
    RIGHT_STOP,
    Comparisons,
)
from slim_stream.methods.likelihood.agreement import Agreement, Probes, add_agreement
from slim_stream.methods.likelihood.fixes import (
    Fix,
    Fixes,
    make_fixes,
    precedes,
    rarity,
    square_m2,
    track_chunks,
)
from slim_stream.methods.likelihood.mobility import ByGrain, Mobility, Recalled, density, recall
from slim_stream.methods.likelihood.model import LOCAL, WHOLE, Model
from slim_stream.methods.likelihood.popularity import (
    Popularity,
)
from slim_stream.methods.likelihood.rhythm import turn_odds
from slim_stream.methods.likelihood.scales import UNIT, gap_of
from slim_stream.tables.arrays import Floats, Ints, Mask, Rows
from slim_stream.tables.compiled import in_parallel, kernel
from slim_stream.tables.table import START, STOP, Column, Spans, Table, value


class Sums(Table):
    fine: Column = value()  # the log ratio at each grain
    middle: Column = value()
    coarse: Column = value()
    shared: Column = value()  # records that both sides have
    meetings: Column = value()
    rhythm: Column = value()


class Trace(Sums):
    """What each record of a pair adds to its sums."""

    time_ms: Column = value()
    distance_m: Column = value()  # from the record before if that is the other side's, else -1


WIDTH = len(Sums.COLUMNS)
COARSE, SHARED, MEETINGS, RHYTHM = Sums.coarse, Sums.shared, Sums.meetings, Sums.rhythm
_TIME_MS, _DISTANCE_M = Trace.time_ms, Trace.distance_m

# What a fix has from its own history alone: its habit sums, and its density at each grain.
_FINE_HABIT, _MIDDLE_HABIT, _COARSE_HABIT, _PULL, _FINE_ALONE, _MIDDLE_ALONE, _COARSE_ALONE = range(
    7
)
_MEETING_MS, _MEETING_M, _QUIET_MS = 600_000, 250, 3_600_000


def score(model: Model, records: Track, comparisons: Comparisons, whole: Mask) -> Rows:
    """The columns of ``Sums``, and then those of ``Agreement``."""
    sums = np.zeros((len(comparisons), WIDTH + len(Agreement.COLUMNS)), np.int64)
    both = (comparisons.left_sizes > 0) & (comparisons.right_sizes > 0)
    for way, chosen in ((WHOLE, both & whole), (LOCAL, both & ~whole)):
        if chosen.any():
            sums[chosen] = _score(
                model, way, records, comparisons[chosen], Trace.blank(), Probes.blank()
            )
    return sums


def trace(model: Model, left: Track, right: Track, whole: bool) -> tuple[Rows, Trace, Probes]:
    """One pair's sums, the terms of each record that adds any in time order, and its probes."""
    records = Records.stack([left, right])
    terms, probes = Trace.zeros(len(records)), Probes.zeros(len(records))
    probes.distance_m = -1
    comparison = Comparisons.wrap(np.array([[0, len(left), len(left), len(records)]]))
    sums = _score(model, WHOLE if whole else LOCAL, records, comparison, terms, probes)
    return sums, terms[terms.rows[:, :WIDTH].any(axis=1)], probes[probes.distance_m >= 0]


def _score(
    model: Model, way: int, records: Track, comparisons: Comparisons, terms: Trace, probes: Probes
) -> Rows:
    popularity, mobility = model.popularity, model.mobilities[way]
    tracks, which = _distinct_spans(Spans.wrap(comparisons.rows.reshape(-1, 2)), len(records))
    fixes, bounds = make_fixes(
        records, tracks, model.visits, model.clock, model.sieve, int(model.slot_ms[way])
    )
    own = np.empty((len(fixes), _COARSE_ALONE + 1))
    in_parallel(
        lambda part: _weigh_alone(mobility, popularity, fixes, bounds.rows[part], own),
        track_chunks(len(bounds), len(fixes)),
    )
    pairs = Comparisons.between(bounds[which[::2]], bounds[which[1::2]])
    sums, agreement = Sums.zeros(len(pairs)).rows, Agreement.zeros(len(pairs)).rows
    stickiness = model.stickiness if way == WHOLE else np.empty(0)

    def weigh(part: slice) -> None:
        some = pairs.rows[part]
        _weigh_together(mobility, popularity, stickiness, fixes, own, some, sums[part], terms.rows)
        add_agreement(popularity, fixes, some, agreement[part], probes.rows)

    in_parallel(weigh, track_chunks(len(pairs), int((pairs.left_sizes + pairs.right_sizes).sum())))
    return np.hstack((sums, agreement))


def _distinct_spans(spans: Spans, records: int) -> tuple[Spans, Ints]:
    """Each span once, and which one each given span is. Most entities are in many pairs."""
    keys, which = np.unique(spans.start * (records + 1) + spans.stop, return_inverse=True)
    start, stop = np.divmod(keys, records + 1)
    return Spans(start=start, stop=stop), which


@kernel
def _weigh_alone(
    mobility: Mobility, popularity: Popularity, fixes: Fixes, bounds: Rows, own: Floats
) -> None:
    for track in range(len(bounds)):
        start = bounds[track, START]
        for row in range(start, bounds[track, STOP]):
            recalled = recall(mobility, popularity, fixes[row], fixes, start, row)
            alone = (1.0, 1.0, 1.0)
            if row > start:
                before = fixes[row - 1]
                alone = density(mobility, popularity, fixes[row], before, recalled, before["grain"])
            mine = own[row]
            mine[_FINE_HABIT], mine[_MIDDLE_HABIT], mine[_COARSE_HABIT], mine[_PULL] = recalled
            mine[_FINE_ALONE], mine[_MIDDLE_ALONE], mine[_COARSE_ALONE] = alone


@kernel
def _weigh_together(
    mobility: Mobility,
    popularity: Popularity,
    stickiness: Floats,
    fixes: Fixes,
    own: Floats,
    pairs: Rows,
    sums: Rows,
    terms: Rows,
) -> None:
    """Walk each merged timeline. ``a`` is the next row of the side whose turn it is."""
    for pair in range(len(pairs)):
        a_start, a_stop = pairs[pair, LEFT_START], pairs[pair, LEFT_STOP]
        b_start, b_stop = pairs[pair, RIGHT_START], pairs[pair, RIGHT_STOP]
        a, b, before = a_start, b_start, -1
        for step in range(a_stop - a_start + b_stop - b_start):
            if a == a_stop or b == b_stop:
                turned = a == a_stop
            elif a_start == pairs[pair, LEFT_START]:  # at a tie the left side goes first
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
                other = recall(mobility, popularity, fix, fixes, b_start, b)
                if turned or other[_PULL]:
                    mine = (
                        own[a, _FINE_HABIT],
                        own[a, _MIDDLE_HABIT],
                        own[a, _COARSE_HABIT],
                        own[a, _PULL],
                    )
                    alone = own[a, _FINE_ALONE], own[a, _MIDDLE_ALONE], own[a, _COARSE_ALONE]
                    if turned and last["grain"] > fix["grain"] and a > a_start:
                        # A region says less than the side's own last point: compare like with like.
                        alone = density(
                            mobility, popularity, fix, fixes[a - 1], mine, last["grain"]
                        )
                    together = _together(mobility, popularity, fix, last, mine, other, shared)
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
                    terms[step, _TIME_MS] = fix["time_ms"]
                    terms[step, _DISTANCE_M] = math.sqrt(square_m2(fix, last)) if turned else -1
            before = a
            a += 1


@kernel
def _together(
    mobility: Mobility,
    popularity: Popularity,
    fix: Fix,
    last: Fix,
    mine: Recalled,
    other: Recalled,
    shared: bool,
) -> ByGrain:
    """The density of a fix given both histories. A copy of the last record is all but certain."""
    both = mine[0] + other[0], mine[1] + other[1], mine[2] + other[2], mine[3] + other[3]
    fine, middle, coarse = density(mobility, popularity, fix, last, both, last["grain"])
    if shared:
        fine += rarity(popularity, fix, fix, mobility.grains[0])
        middle += rarity(popularity, fix, fix, mobility.grains[1])
        coarse += rarity(popularity, fix, fix, mobility.grains[2])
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
