"""An entity's view, put together from the shards that hold its parts. Asking changes nothing."""

import asyncio
from collections.abc import Awaitable, Callable
from typing import Any, TypeVar

import msgspec
import numpy as np

from slim_stream.errors import UnavailableError
from slim_stream.geo.places import unpack_places
from slim_stream.geo.records import entity_keys
from slim_stream.matching.explanation import evidence_of, explained, thinned
from slim_stream.matching.roster import ScoredPair
from slim_stream.messages import EntityView, Evidence, Pair
from slim_stream.settings import SIDES, Side
from slim_stream.stages.match import Standing
from slim_stream.stages.routing import MATCHER, shard_of
from slim_stream.stages.shard import Shard
from slim_stream.tables.codec import Body

TRACK_POINTS = 1000

A = TypeVar("A")
# Puts a question to the shard with that number. Questions and answers travel as plain values.
Ask = Callable[[int, Body], Awaitable[Any]]


class _WhereHasItBeen(msgspec.Struct, tag=True):
    entity: int


class _HowDoesItStand(msgspec.Struct, tag=True):
    entity: int


class _WhyThisScore(msgspec.Struct, tag=True):
    keys: tuple[int, int]
    parameters: dict[str, float]


class _Whereabouts(msgspec.Struct):
    records: int
    points: list[tuple[float, float, float]]  # time, lat, lon


_Question = _WhereHasItBeen | _HowDoesItStand | _WhyThisScore


async def describe(side: Side, entity: str, shards: int, ask: Ask) -> EntityView | None:
    def ask_owner(key: int, question: _Question) -> Awaitable[Any]:
        return ask(int(shard_of(np.array(key), shards)), msgspec.to_builtins(question))

    async def whereabouts(key: int) -> _Whereabouts:
        return msgspec.convert(await ask_owner(key, _WhereHasItBeen(key)), _Whereabouts)

    async def told(pair: ScoredPair) -> Pair:
        evidence = await ask_owner(pair.keys[0], _WhyThisScore(pair.keys, standing.parameters))
        return explained(pair, Evidence(**evidence))

    number = SIDES.index(side)
    key = int(entity_keys(number, [entity])[0])
    own, found = await asyncio.gather(
        whereabouts(key), ask(MATCHER, msgspec.to_builtins(_HowDoesItStand(key)))
    )
    if found is None:
        raise UnavailableError("the state is being migrated; ask again once the status is settled")
    if not own.records:
        return None
    standing, tracks, link = msgspec.convert(found, Standing), {side: own.points}, None
    rivals = await asyncio.gather(*map(told, standing.rivals))
    if standing.link:
        link = await told(standing.link)
        tracks[SIDES[1 - number]] = (await whereabouts(standing.link.keys[1 - number])).points
    return EntityView(
        side=side, id=entity, records=own.records, link=link, rivals=rivals, tracks=tracks
    )


def answer(shard: Shard, body: Body) -> Any:
    state, question = shard.state, msgspec.convert(body, _Question)
    if isinstance(question, _WhereHasItBeen):
        records = state.records.of(np.array([question.entity]))
        shown = records[thinned(len(records), TRACK_POINTS)]
        points = np.column_stack([shown.time / 1000, *unpack_places(shown.place)])
        return msgspec.to_builtins(_Whereabouts(len(records), points.tolist()))
    if isinstance(question, _HowDoesItStand):
        assert shard.matcher
        return msgspec.to_builtins(shard.matcher.standing(question.entity))
    left, right = (state.tracks.of(np.array([key])) for key in question.keys)
    scorer = state.scorer()
    assert scorer, "an edge was scored with one"
    return evidence_of(scorer.explain(left, right, question.parameters)).model_dump()
