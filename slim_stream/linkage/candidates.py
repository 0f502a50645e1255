"""From buckets to candidate pairs.

A bucket is a run of rows (key, entity, weight), sorted, so its left members come first.
"""

import numpy as np

from slim_stream.linkage import rows as R
from slim_stream.linkage.buckets import EVERYONE, KIND_BITS, VISIT, Plan, vote_weights
from slim_stream.linkage.compiled import chunks, in_parallel, kernel
from slim_stream.linkage.records import Ints, Mask, Rows, side_of

MEMBER, WEIGHT = 1, 2

_VOTE = 1 << 16


def by_bucket(memberships: Rows) -> Rows:
    return R.sort(R.table(memberships[:, 1], memberships[:, 0], memberships[:, 2:]), 2)


def bucket_bounds(buckets: Rows) -> Rows:
    """(start, first right member, stop) of each bucket."""
    starts = R.group_starts(buckets, 1)
    if not len(buckets):
        return R.empty(3)
    rights = np.add.reduceat(side_of(buckets[:, MEMBER]), starts[:-1])
    return R.table(starts[:-1], starts[1:] - rights, starts[1:])


def usable_buckets(buckets: Rows, limit: int) -> tuple[Rows, int]:
    """The buckets with both sides in them and at most ``limit`` pairs, and how many had more."""
    start, middle, stop = bucket_bounds(buckets).T
    pairs = (middle - start) * (stop - middle)
    hot = (pairs > limit) & (buckets[start, 0] & KIND_BITS != EVERYONE)
    return R.where(buckets, np.repeat((pairs > 0) & ~hot, stop - start)), int(hot.sum())


def nominate(buckets: Rows, entities: Ints, plan: Plan) -> Rows:
    """(entity, partner) for each of the sorted entities, given all its usable buckets.

    A pair is a candidate when either end nominates the other. Left entities nominate everyone who
    shares a band; all nominate their best partners by visits.
    """
    voting = buckets[:, 0] & KIND_BITS == VISIT
    direct = _band_partners(R.where(buckets, ~voting), entities)
    ranked = _best_partners(R.where(buckets, voting), entities, plan)
    return R.distinct(R.stack([direct, ranked], 2), 2)


def as_pairs(nominations: Rows) -> Rows:
    """(left, right) of each nomination, in the order given."""
    first, second = nominations[:, 0], nominations[:, 1]
    return R.table(np.minimum(first, second), np.maximum(first, second))


def _band_partners(buckets: Rows, entities: Ints) -> Rows:
    bounds = bucket_bounds(buckets)
    lefts, bucket = R.expand(bounds[:, :2])
    asked = R.among(buckets[lefts, MEMBER], entities)
    rights, source = R.expand(bounds[bucket[asked], 1:])
    return R.table(buckets[lefts[asked][source], MEMBER], buckets[rights, MEMBER])


def _best_partners(buckets: Rows, entities: Ints, plan: Plan) -> Rows:
    if not len(buckets):
        return R.empty(2)
    members = R.unique(buckets[:, MEMBER])
    asked = R.among(members, entities)
    bounds = bucket_bounds(buckets)
    numbers, weights = np.empty(len(buckets), np.int32), np.empty(len(members), np.int64)
    starts = np.zeros(len(members) + 2, np.int64)
    _number_members(
        buckets, members, np.searchsorted(members, np.arange(1 << 16) << 47), numbers, weights
    )
    ballots = np.empty((int(np.count_nonzero(asked[numbers])), 3), np.int32)
    _list_ballots(bounds, numbers, asked, starts, ballots)
    voters = np.flatnonzero(asked)
    best = np.full((len(voters), plan.partners), -1, np.int64)

    def count(part: slice) -> None:
        tally = np.zeros((3, max(len(members), plan.partners)), np.int64)
        _count_votes(
            voters[part],
            starts,
            ballots,
            numbers,
            weights,
            float(plan.least_share),
            tally,
            best[part],
        )

    in_parallel(count, chunks(len(voters), max(1, len(voters) * 50_000 // max(1, len(ballots)))))
    if plan.long_partners is not None:
        long = weights[voters] <= vote_weights(np.array([plan.budget]), plan)
        best[long, plan.long_partners :] = -1
    voter, rank = np.nonzero(best >= 0)
    return R.table(members[voters[voter]], members[best[voter, rank]])


@kernel
def _number_members(
    buckets: Rows, members: Ints, first_with_prefix: Ints, numbers: np.ndarray, weights: Ints
) -> None:
    for i in range(len(buckets)):
        number = first_with_prefix[buckets[i, MEMBER] >> 47]
        while members[number] != buckets[i, MEMBER]:
            number += 1
        numbers[i], weights[number] = number, buckets[i, WEIGHT]


@kernel
def _list_ballots(
    bounds: Rows, numbers: np.ndarray, asked: Mask, starts: Ints, ballots: np.ndarray
) -> None:
    """For each voter and bucket: where the other side's members lie, and the bucket's vote."""
    for number in numbers:
        starts[number + 2] += asked[number]
    for number in range(1, len(starts)):
        starts[number] += starts[number - 1]
    for bucket in range(len(bounds)):
        start, middle, stop = bounds[bucket, 0], bounds[bucket, 1], bounds[bucket, 2]
        vote = int(_VOTE / np.sqrt((middle - start) * (stop - middle)))
        for i in range(start, stop):
            if asked[numbers[i]]:
                at = starts[numbers[i] + 1]
                ballots[at, 0], ballots[at, 1] = (middle, stop) if i < middle else (start, middle)
                ballots[at, 2] = vote + 1
                starts[numbers[i] + 1] += 1


@kernel
def _count_votes(
    voters: Ints,
    starts: Ints,
    ballots: np.ndarray,
    numbers: np.ndarray,
    weights: Ints,
    least_share: float,
    tally: Rows,
    best: Rows,
) -> None:
    votes, seen, totals = tally[0], tally[1], tally[2]
    for row in range(len(voters)):
        count = kept = 0
        for ballot in range(starts[voters[row]], starts[voters[row] + 1]):
            for i in range(ballots[ballot, 0], ballots[ballot, 1]):
                if not votes[numbers[i]]:
                    seen[count], count = numbers[i], count + 1
                votes[numbers[i]] += ballots[ballot, 2]
        for i in range(count):
            partner, at = seen[i], kept
            total, votes[partner] = votes[partner] * weights[partner], 0
            while at and (totals[at - 1], partner) < (total, best[row, at - 1]):
                if at < best.shape[1]:
                    totals[at], best[row, at] = totals[at - 1], best[row, at - 1]
                at -= 1
            if at < best.shape[1]:
                totals[at], best[row, at] = total, partner
                kept = min(kept + 1, best.shape[1])
        for at in range(2, kept):  # the runner-up always stays, as the rival to compare with
            if totals[at] < least_share * totals[0]:
                best[row, at] = -1
