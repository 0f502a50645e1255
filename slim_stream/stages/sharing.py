"""The sharing step: bring each right entity's track to the shards that score it."""

import numpy as np

from slim_stream.linkage import rows as R
from slim_stream.linkage.records import ENTITY, Ints, Rows, split_sides
from slim_stream.stages import deltas
from slim_stream.stages.codec import Body
from slim_stream.stages.mail import Mail, Step
from slim_stream.stages.state import State


def own_track_changes(state: State, mail: Mail) -> Rows:
    """This round's delta to the tracks of the shard's own entities."""
    step = Step.BUCKETS if state.settings.method == "slim" else Step.HISTORY
    return deltas.combined(mail.read(step)["track"], 3)


def share_tracks(state: State, mail: Mail) -> list[Body]:
    delta = deltas.combined(mail.read(Step.RANKING)["nominations"], 3)
    changes = split_sides(own_track_changes(state, mail))[1]
    held = state.nominations.of(R.unique(np.append(delta[:, ENTITY], R.unique(changes[:, ENTITY]))))
    state.nominations.apply(delta)
    (old_lefts, old_rights), (new_lefts, new_rights) = (
        split_sides(_pairs(nominations)) for nominations in (held, deltas.applied(held, delta, 3))
    )

    letters: list[Body] = []
    for shard in range(state.shards):
        if shard == state.shard:
            letters.append({"pairs": deltas.between(old_lefts, new_lefts, 2)})
            continue
        had, needs = (
            _scored_on(rights, shard, state.shards) for rights in (old_rights, new_rights)
        )
        first_time = needs[~R.among(needs, had)]
        whole = deltas.applied(state.tracks.of(first_time), R.of(changes, first_time), 3)
        track = R.merge(deltas.puts(whole), R.of(changes, needs[R.among(needs, had)]), 3)
        letters.append(
            {"track": track, "sizes": track_sizes(state, track), "drop": had[~R.among(had, needs)]}
        )
    return letters


def track_sizes(state: State, changes: Rows) -> Rows:
    """(entity, rows in its whole track) for those of the shard's entities that changed."""
    entities = R.table(R.unique(changes[:, ENTITY]))
    return R.table(entities, state.entities.values(entities)[:, 1])


def _pairs(nominations: Rows) -> Rows:
    return R.table(nominations[R.group_starts(nominations, 2)[:-1], :2])


def _scored_on(pairs: Rows, shard: int, shards: int) -> Ints:
    return R.unique(pairs[deltas.shard_of(pairs[:, 1], shards) == shard, ENTITY])
