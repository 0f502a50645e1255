"""Evidence along time, for timed pairing: a log ratio for each turn from one side to the other.

It sets the turn's distance, under the learned disagreement of the two sources, against popularity.
Strangers who are near stay near, so a turn counts only as far as it is news: two cabs that stand in
one depot all day have met once.
"""

import math
from typing import NamedTuple

from slim_stream.methods.interface import LEFT_START, LEFT_STOP, RIGHT_START, RIGHT_STOP
from slim_stream.methods.likelihood.agreement import LONGEST_LAG_MS, square_m2_to_path
from slim_stream.methods.likelihood.fixes import Fixes, rarity, square_m2
from slim_stream.methods.likelihood.popularity import Popularity
from slim_stream.methods.likelihood.scales import gap_of, ring_of
from slim_stream.tables.arrays import Floats, Ints, Rows
from slim_stream.tables.compiled import inlined, kernel
from slim_stream.tables.table import Column, Ranges, value
from slim_stream.timed.runs import NAT, Turns

HORIZON_MS = 2 * 3_600_000  # a turn rests on no earlier fix

_LEAST_PATH_FIXES, _LEAST_PATH_RING = 5, 9  # nearer than 180 m, a lag is not worth looking for
_NEWS = 0.65  # the most that a turn after a track's first counts for
_JITTER_M = 50
_PACE_MS = 300_000  # over which a track's headway is measured
_SHAKE_OFF = 4  # times its distance, that a track must move to lose a stranger
_FOLLOW_MS_A_METRE, _FOLLOW_MS = 1000, 300_000  # for how long a stranger can keep so near
_YOUTH_MS = 30_000  # a new track's turns count for this over its age, to average out their noise
_ALIBI_MS = 90_000  # bad fixes come together, so those within this count as one


class Disagreement(NamedTuple):
    near: Floats  # [gap, ring]: the density there, over rarity
    roaming: Floats  # [gap]
    paths: Floats  # [ring, ring to the path]


class WeighedTurns(Turns):
    metres: Column = value()
    gap: Column = value()
    ring: Column = value()
    path_ring: Column = value()  # of the distance to the other track's path; -1 if not taken
    near: Column = value()  # the share of the density that is not roaming, in parts of NAT


_PAIR, _TIME, _EVIDENCE, _METRES, _GAP, _RING, _PATH_RING, _NEAR = range(len(WeighedTurns.COLUMNS))
_FIRST, _LOW, _HIGH = Ranges.first, Ranges.low, Ranges.high
Bounds = tuple[int, int]  # of a track among the fixes


@kernel
def narrow(fixes: Fixes, tracks: Rows, times: Rows, within: Rows) -> None:
    """Each comparison's fixes within its range of time."""
    for task in range(len(times)):
        for start, stop in ((LEFT_START, LEFT_STOP), (RIGHT_START, RIGHT_STOP)):
            track = tracks[task, start], tracks[task, stop]
            within[task, start] = _first_from(fixes, track, times[task, _LOW])
            within[task, stop] = _first_from(fixes, track, times[task, _HIGH] + 1)


@kernel
def weigh_turns(
    model: tuple[Disagreement, Popularity],
    fixes: Fixes,
    tasks: tuple[Rows, Rows, Rows],
    turns: Rows,
) -> int:
    """Walk each merged timeline, the left side first at a tie. Returns the number of turns."""
    (times, tracks, within), out = tasks, 0
    for task in range(len(times)):
        left_track = tracks[task, LEFT_START], tracks[task, LEFT_STOP]
        right_track = tracks[task, RIGHT_START], tracks[task, RIGHT_STOP]
        left, left_stop = within[task, LEFT_START], within[task, LEFT_STOP]
        right, right_stop = within[task, RIGHT_START], within[task, RIGHT_STOP]
        while left < left_stop or right < right_stop:
            is_left = right == right_stop or (
                left < left_stop and fixes[left]["time_ms"] <= fixes[right]["time_ms"]
            )
            at, last = (left, right - 1) if is_left else (right, left - 1)
            own, other = (left_track, right_track) if is_left else (right_track, left_track)
            left, right = left + is_left, right + (not is_left)
            if last < other[0] or fixes[at]["time_ms"] - fixes[last]["time_ms"] > HORIZON_MS:
                continue
            if at == own[0] or fixes[at - 1]["time_ms"] < fixes[last]["time_ms"] + is_left:
                turns[out, _PAIR] = times[task, _FIRST]
                _weigh(model, fixes, at, last, own, other, turns[out])
                out += 1
    return out


@inlined
def _weigh(
    model: tuple[Disagreement, Popularity],
    fixes: Fixes,
    at: int,
    last: int,
    own: Bounds,
    other: Bounds,
    turn: Ints,
) -> None:
    (tables, popularity), fix, before = model, fixes[at], fixes[last]
    apart_m2 = scale_m2 = square_m2(fix, before)
    gap = gap_of(fix["time_ms"] - before["time_ms"])
    ring, path_ring = max(ring_of(apart_m2), fix["grain"], before["grain"]), -1
    near, roaming = (
        tables.near[gap, ring] * rarity(popularity, fix, before, ring),
        tables.roaming[gap],
    )
    evidence = math.log(near + roaming)
    if near > roaming and ring >= _LEAST_PATH_RING:
        first = min(last, _first_from(fixes, other, fix["time_ms"] - LONGEST_LAG_MS))
        stop = _first_from(fixes, other, fix["time_ms"] + LONGEST_LAG_MS + 1)
        if stop - first >= _LEAST_PATH_FIXES:
            path_m2 = min(apart_m2, square_m2_to_path(fix, fixes, first, stop - 1))
            path_ring = ring_of(path_m2)
            evidence += tables.paths[ring, path_ring]
            scale_m2 = path_m2 if tables.paths[ring, path_ring] > 0 else apart_m2

    elapsed_ms = fix["time_ms"] - fixes[max(own[0], at - 1)]["time_ms"]
    if at > own[0] and elapsed_ms <= HORIZON_MS:
        if evidence < 0:
            evidence *= _NEWS * min(1.0, elapsed_ms / _ALIBI_MS)
        else:
            evidence *= _news(fixes, at, own[0], math.sqrt(apart_m2), math.sqrt(scale_m2))
    turn[_TIME], turn[_EVIDENCE] = fix["time_ms"], round(NAT * evidence)
    turn[_METRES], turn[_GAP], turn[_RING] = math.sqrt(apart_m2), gap, ring
    turn[_PATH_RING], turn[_NEAR] = path_ring, round(NAT * near / (near + roaming))


@inlined
def _news(fixes: Fixes, at: int, start: int, apart_m: float, scale_m: float) -> float:
    """How far a stranger would have been lost since the track's last fix."""
    now_ms = fixes[at]["time_ms"]
    elapsed_ms = now_ms - fixes[at - 1]["time_ms"]
    earlier = _first_from(fixes, (start, at - 1), now_ms - _PACE_MS)
    age_ms = now_ms - fixes[earlier]["time_ms"]
    headway_m = max(0.0, math.sqrt(square_m2(fixes[at], fixes[earlier])) - _JITTER_M)
    by_distance = headway_m * elapsed_ms / max(1, age_ms) / (_SHAKE_OFF * (scale_m + _JITTER_M))
    by_time = elapsed_ms / min(_FOLLOW_MS, _FOLLOW_MS_A_METRE * (apart_m + _JITTER_M / 2))
    news = min(by_distance, by_time)
    if age_ms < _PACE_MS and (
        earlier == start or fixes[earlier - 1]["time_ms"] < now_ms - HORIZON_MS
    ):
        news = max(news, min(elapsed_ms, _YOUTH_MS) / (age_ms + _YOUTH_MS))
    return _NEWS * min(1.0, news)


@inlined
def _first_from(fixes: Fixes, track: Bounds, time_ms: int) -> int:
    start, stop = track
    while start < stop:
        middle = (start + stop) >> 1
        if fixes[middle]["time_ms"] < time_ms:
            start = middle + 1
        else:
            stop = middle
    return start
