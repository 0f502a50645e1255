"""How verdicts bind timed links.

A rejection bars its pair for its period, and a confirmation bars both its ids from all else. Barred
time is cut from the bouts before their contest, so that rivals can take it.
"""

from typing import TypeVar

import numpy as np

from slim_stream.matching.verdicts import DIFFERENT, SAME, Verdicts
from slim_stream.tables.arrays import Ints, Mask
from slim_stream.tables.table import Ranges
from slim_stream.timed import contest
from slim_stream.timed.contest import CHANCE_STEPS, SCORE_STEPS, TOP_SCORE, TimedLinks
from slim_stream.timed.offers import Couples
from slim_stream.timed.spells import Bouts

_Timed = TypeVar("_Timed", Bouts, TimedLinks)


def match(bouts: Bouts, verdicts: Verdicts) -> TimedLinks:
    """The links that are left to the evidence."""
    if not len(verdicts):
        return contest.match(bouts)
    bouts = free_bouts(bouts, verdicts)
    links, _ = _free_parts(contest.match(bouts), verdicts)  # a link goes on through silences
    return links[overlap(links, bouts)].sorted()


def free_bouts(bouts: Bouts, verdicts: Verdicts) -> Bouts:
    parts, which = _free_parts(bouts, verdicts)
    is_cut = parts.until < bouts.until[which]
    parts.through[is_cut] = parts.reach[is_cut] = parts.until[is_cut]
    return parts.sorted()


def confirmed_links(verdicts: Verdicts) -> TimedLinks:
    same = verdicts[verdicts.kind == SAME]
    times = _by_pair(same).coalesced()
    ends = Couples.joining(same.left, same.right).distinct().called(times.first)
    return TimedLinks(
        left=ends.left,
        since=times.low,
        until=times.high,
        right=ends.right,
        score=TOP_SCORE * SCORE_STEPS,
        chance=CHANCE_STEPS,
        confirmed=1,
    ).sorted()


def overlap(some: Verdicts | TimedLinks, others: Bouts | TimedLinks) -> Mask:
    """Which share time with one of the others of the same pair."""
    return _by_pair(some).overlaps(_by_pair(others).coalesced())


def _free_parts(whole: _Timed, verdicts: Verdicts) -> tuple[_Timed, Ints]:
    """And which row each is a part of."""
    same, rejected = verdicts[verdicts.kind == SAME], verdicts[verdicts.kind == DIFFERENT]
    barred = []
    for own, bars in (
        (_by_pair(whole), _by_pair(rejected)),
        (_during(whole.left, whole), _during(same.left, same)),
        (_during(whole.right, whole), _during(same.right, same)),
    ):
        times, which = own.within(bars.coalesced())
        barred.append(Ranges(first=which, low=times.low, high=times.high))
    free = _during(np.arange(len(whole)), whole).minus(Ranges.stack(barred).coalesced())
    parts = whole[free.first]
    parts.since, parts.until = free.low, free.high
    return parts, free.first


def _by_pair(periods: Verdicts | Bouts | TimedLinks) -> Ranges:
    return _during(Couples.joining(periods.left, periods.right).pair, periods)


def _during(keys: Ints, periods: Verdicts | Bouts | TimedLinks) -> Ranges:
    return Ranges(first=keys, low=periods.since, high=periods.until)
