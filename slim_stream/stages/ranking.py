"""The ranking stage: entities whose buckets changed nominate their partners afresh.

When shards have sent samples, the matcher also learns the model here, in time for scoring.
"""

from slim_stream.candidates.buckets import Buckets
from slim_stream.candidates.nomination import Partners, nominate
from slim_stream.geo.records import LEFT, RIGHT, side_of
from slim_stream.stages.inbox import Inbox, Outbox
from slim_stream.stages.messages import (
    BucketChanges,
    NewModel,
    NominationChanges,
    Observations,
    Voters,
)
from slim_stream.stages.routing import routed, shard_of
from slim_stream.stages.state import State
from slim_stream.stages.tables import Nominations
from slim_stream.tables.arrays import Ints, among, union, unique
from slim_stream.tables.delta import Delta


def rank_partners(state: State, inbox: Inbox, outbox: Outbox) -> None:
    delta = Delta.combined(each.neighbours for each in inbox.read(BucketChanges))
    voters = union(*(each.voters for each in inbox.read(Voters)))
    if not inbox.orders.is_rebuilding:
        stirred = _stirred(state.neighbours.of(delta.firsts()), delta)
        voters = union(voters, stirred[shard_of(stirred, state.shards) == state.shard])
    state.neighbours.apply(delta)

    if 2 * len(voters) > sum(state.head.entities):  # in a close-knit fleet: looking up costs more
        buckets = state.neighbours.scan()
    else:
        buckets = state.neighbours.of(unique(state.memberships.of(voters).bucket))
    held = state.nominations.of(voters)
    old = Partners.narrowing(held[held.by == side_of(held.entity)])
    both = _at_both_ends(Delta.between(old, nominate(buckets, voters, state.method.plan)))
    outbox.send_each(map(NominationChanges, routed(both, both.touched.entity, state.shards)))
    learn(state, inbox, outbox)


def _stirred(old: Buckets, delta: Delta[Buckets]) -> Ints:
    """Who must count again. A member's new weight bears only on the other side's votes."""
    changed = delta.touched
    is_reweighed = delta.stands & (delta.positions_in(old) >= 0)
    stirred = among(old.bucket, unique(changed.bucket[~is_reweighed]))
    for side in (LEFT, RIGHT):
        buckets = unique(changed.bucket[is_reweighed & (side_of(changed.member) != side)])
        stirred |= (side_of(old.member) == side) & among(old.bucket, buckets)
    return union(old.member[stirred], changed.member)


def learn(state: State, inbox: Inbox, outbox: Outbox) -> None:
    if observations := inbox.read(Observations):  # only the matcher gets these
        model = state.method.learn([each.observed for each in observations])
        outbox.broadcast(NewModel(model.to_arrays()))


def _at_both_ends(delta: Delta[Partners]) -> Delta[Nominations]:
    voter, partner = delta.touched.entity, delta.touched.partner
    return Delta.combined(
        Delta.marking(Nominations(entity=one, partner=other, by=side_of(voter)), delta.stands)
        for one, other in ((voter, partner), (partner, voter))
    )
