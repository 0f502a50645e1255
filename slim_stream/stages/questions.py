"""An entity's view, put together from the shards that hold its parts. Asking changes nothing."""

import asyncio
from collections.abc import Awaitable, Callable
from typing import Any

import numpy as np

from slim_stream.errors import UnavailableError
from slim_stream.linkage.evidence import evidence, thinned
from slim_stream.linkage.records import PLACE, TIME, entity_keys, unpack_places
from slim_stream.messages import EntityView, Pair
from slim_stream.settings import SIDES, Side
from slim_stream.stages.codec import Body
from slim_stream.stages.deltas import shard_of
from slim_stream.stages.mail import MATCHER
from slim_stream.stages.shard import Shard

TRACK_POINTS = 1000

Ask = Callable[[int, Body], Awaitable[Any]]  # puts a question to the shard with that number


async def describe(side: Side, entity: str, shards: int, ask: Ask) -> EntityView | None:
    def ask_owner(key: int, question: Body) -> Awaitable[Any]:
        return ask(int(shard_of(np.array(key), shards)), question)

    number = SIDES.index(side)
    key = int(entity_keys(number, [entity])[0])
    own, found = await asyncio.gather(
        ask_owner(key, {"track": key}), ask(MATCHER, {"partners": key})
    )
    if found is None:
        raise UnavailableError("the state is being migrated; ask again once the status is settled")
    if not own["records"]:
        return None
    asked = [
        ask_owner(pair["keys"][0], {"evidence": pair["keys"], "parameters": found["parameters"]})
        for pair in found["pairs"]
    ]
    pairs = [
        Pair(**pair, evidence=told)
        for pair, told in zip(found["pairs"], await asyncio.gather(*asked), strict=True)
    ]
    tracks = {side: own["points"]}
    link = pairs.pop(0) if found["linked"] else None
    if link:
        partner = found["pairs"][0]["keys"][1 - number]
        tracks[SIDES[1 - number]] = (await ask_owner(partner, {"track": partner}))["points"]
    return EntityView(
        side=side, id=entity, records=own["records"], link=link, rivals=pairs, tracks=tracks
    )


def answer(shard: Shard, question: Body) -> Any:
    state = shard.state
    if "track" in question:
        records = state.records.of(np.array([question["track"]]))
        shown = records[thinned(len(records), TRACK_POINTS)]
        points = np.column_stack([shown[:, TIME] / 1000, *unpack_places(shown[:, PLACE])])
        return {"records": len(records), "points": points.tolist()}
    if "partners" in question and shard.matcher:
        return shard.matcher.partners(question["partners"])
    left, right = (state.tracks.of(np.array([key])) for key in question["evidence"])
    scorer = state.scorer()
    assert scorer, "an edge was scored with one"
    return evidence(scorer.explain(left, right, question["parameters"])).model_dump()
