"""The buckets stage: keep each bucket's members, and tell their shards who is beside them.

It is also the first stage to know the round's totals, so it decides when the data is sampled anew
and when everything is rescored.
"""

import numpy as np

from slim_stream.candidates.buckets import Buckets, BucketSizes
from slim_stream.diagnostics.sample import take_sample
from slim_stream.geo.records import MIN_RECORDS
from slim_stream.stages import messages, migration
from slim_stream.stages.holders import count_holders
from slim_stream.stages.inbox import Inbox, Outbox
from slim_stream.stages.routing import MATCHER, shard_of
from slim_stream.stages.state import State
from slim_stream.stages.totals import Totals, renew
from slim_stream.tables.delta import Delta
from slim_stream.tables.table import Keys, Ranges

_CROWD = 128  # members


def update_buckets(
    state: State, inbox: Inbox, outbox: Outbox, bucket_limit: int, window_ms: int
) -> None:
    totals = Totals.of(inbox)
    moves = migration.due(state, totals, state.bucket_pile, _moves(inbox))
    outbox.send_each(_move_members(state, moves, bucket_limit))
    outbox.send(MATCHER, messages.HotBuckets(state.head.hot_buckets))
    if state.method.counts_frequencies:
        holders = Delta.combined(each.holders for each in inbox.read(messages.HolderChanges))
        holders = migration.due(state, totals, state.holder_pile, holders)
        outbox.send_each(count_holders(state, holders))
    migration.report_piles(state, outbox)

    renewal = renew(state, totals)
    outbox.send(state.shard, messages.Rescore(renewal.rescore))
    if renewal.sample:
        entities, (lefts, rights) = state.entities.scan(), totals.records_in_play
        records = state.records.of(entities.entity[entities.records >= MIN_RECORDS])
        outbox.send(MATCHER, messages.Sampled(take_sample(records, (lefts, rights), window_ms)))
        if state.learns:
            observed = state.method.observe(records, (lefts, rights))
            outbox.send(MATCHER, messages.Observations(observed))


def _moves(inbox: Inbox) -> Delta[Buckets]:
    moves = (each.moves for each in inbox.read(messages.MembershipChanges))
    return Delta.combined(
        Delta.marking(Buckets.of_memberships(each.touched), each.stands) for each in moves
    )


def _move_members(state: State, delta: Delta[Buckets], limit: int) -> list[messages.BucketChanges]:
    crowds = state.crowds.of(delta.firsts())
    still = _crowded(_recounted(state, crowds, delta), limit)
    others = delta.without(still)
    held = state.buckets.of(others.firsts())
    state.buckets.apply(delta)
    after = others.applied_to(held)
    (old, were_hot), (new, are_hot) = held.usable(limit), after.usable(limit)
    state.head.hot_buckets += are_hot + still.hot(limit) - were_hot - crowds.at(still).hot(limit)
    state.crowds.apply(Delta.between(crowds, still.merge(_crowded(after.sizes(), limit))))
    views = zip(_views(old, state.shards), _views(new, state.shards), strict=True)
    return [messages.BucketChanges(Delta.between(was, now)) for was, now in views]


def _crowded(sizes: BucketSizes, limit: int) -> BucketSizes:
    """Large buckets that are of no use. They are counted, so that joining one need not read it."""
    return sizes[(sizes.lefts + sizes.rights >= _CROWD) & ~sizes.are_usable(limit)]


def _recounted(state: State, crowds: BucketSizes, delta: Delta[Buckets]) -> BucketSizes:
    moves = delta.of(crowds.bucket)
    asked = moves.touched
    before = state.buckets.select(Ranges(first=asked.bucket, low=asked.member, high=asked.member))
    gains = moves.set_rows().sizes().at(crowds).values - before.sizes().at(crowds).values
    return BucketSizes.extending(Keys(first=crowds.bucket), crowds.values + gains)


def _views(buckets: Buckets, shards: int) -> list[Buckets]:
    """For each shard, the whole of every bucket in which it has a member."""
    groups = buckets.groups(by=Buckets.bucket)
    present = np.zeros((shards, len(groups)), np.bool_)
    present[shard_of(buckets.member, shards), groups.spread(np.arange(len(groups)))] = True
    return [buckets[groups.spread(here)] for here in present]
