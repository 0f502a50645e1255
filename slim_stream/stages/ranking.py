"""The ranking step: entities whose buckets changed nominate their partners afresh."""

from slim_stream.linkage import candidates, likelihood
from slim_stream.linkage import rows as R
from slim_stream.linkage.buckets import KEY
from slim_stream.linkage.records import ENTITY, side_of
from slim_stream.stages import deltas
from slim_stream.stages.codec import Body
from slim_stream.stages.mail import Mail, Step
from slim_stream.stages.state import State


def rank_partners(state: State, mail: Mail) -> list[Body]:
    news = mail.read(Step.BUCKETS)
    delta = deltas.combined(news["neighbours"], 2)
    beside = state.neighbours.of(R.unique(delta[:, 0]))
    state.neighbours.apply(delta)
    stirred = R.unique(R.stack([beside[:, 1:2], delta[:, 1:2]], 1)[:, 0])
    stirred = stirred[deltas.shard_of(stirred, state.shards) == state.shard]

    if 2 * len(stirred) > sum(state.head.entities):  # in a close-knit fleet: looking up costs more
        buckets = state.neighbours.scan()
    else:
        buckets = state.neighbours.of(R.unique(state.memberships.of(stirred)[:, KEY]))
    new = candidates.nominate(buckets, stirred, state.layout.plan)
    held = state.nominations.of(stirred)
    old = R.table(R.where(held, held[:, 2] == side_of(held[:, ENTITY]))[:, :2])
    entity, partner, stands = deltas.between(old, new, 2).T

    # Both ends keep a nomination: the left to score the pair, the right to share its track.
    by = side_of(entity)
    both = R.stack([R.table(entity, partner, by, stands), R.table(partner, entity, by, stands)], 4)
    letters: list[Body] = [
        {"nominations": some} for some in deltas.routed(both, both[:, ENTITY], state.shards)
    ]
    if observed := news["observed"]:  # only the matcher gets these
        model = likelihood.fit(observed).to_arrays()
        for letter in letters:
            letter["model"] = model
    return letters
