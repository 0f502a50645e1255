"""The buckets step: keep each bucket's members, and tell the members' shards who is beside them."""

import numpy as np

from slim_stream.linkage import candidates, diagnostics, likelihood
from slim_stream.linkage import rows as R
from slim_stream.linkage.records import ENTITY, MIN_RECORDS, Rows
from slim_stream.stages import deltas
from slim_stream.stages.census import census, renew
from slim_stream.stages.codec import Body
from slim_stream.stages.frequencies import count_holders
from slim_stream.stages.mail import MATCHER, Mail, Step
from slim_stream.stages.state import State


def update_buckets(state: State, mail: Mail) -> list[Body]:
    history = mail.read(Step.HISTORY)
    delta = candidates.by_bucket(R.stack(history["moves"], 4))
    held = state.buckets.of(R.unique(delta[:, 0]))
    state.buckets.apply(delta)
    limit = state.settings.bucket_limit
    old, were_hot = candidates.usable_buckets(held, limit)
    new, are_hot = candidates.usable_buckets(deltas.applied(held, delta, 2), limit)
    state.head.hot_buckets += are_hot - were_hot
    views = zip(_views(old, state.shards), _views(new, state.shards), strict=True)
    letters: list[Body] = [{"neighbours": deltas.between(was, now, 2)} for was, now in views]

    if state.settings.method == "slim":
        for letter, track in zip(letters, count_holders(state, history["bins"]), strict=True):
            letter["track"] = track

    now = census(mail)
    survey, letters[state.shard]["rescore"] = renew(state, now)
    letters[MATCHER]["hot_buckets"] = state.head.hot_buckets
    if survey:
        letters[MATCHER] |= _survey(state, (now.records_in_play[0], now.records_in_play[1]))
    return letters


def _views(buckets: Rows, shards: int) -> list[Rows]:
    """For each shard, the whole of every bucket in which it has a member."""
    sizes = np.diff(R.group_starts(buckets, 1))
    present = np.zeros((shards, len(sizes)), np.bool_)
    owners = deltas.shard_of(buckets[:, candidates.MEMBER], shards)
    present[owners, np.repeat(np.arange(len(sizes)), sizes)] = True
    return [R.where(buckets, np.repeat(here, sizes)) for here in present]


def _survey(state: State, totals: tuple[int, int]) -> Body:
    """This shard's part of what the warnings and the model are drawn from."""
    entities = state.entities.scan()
    records = state.records.of(entities[entities[:, 1] >= MIN_RECORDS, ENTITY])
    letter = {"survey": diagnostics.survey(records, totals, state.settings)}
    if state.learns:
        letter["observed"] = likelihood.observe(records, totals)
    return letter
