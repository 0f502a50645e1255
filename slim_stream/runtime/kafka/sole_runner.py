"""A worker that has every shard runs each round in memory, and commits it as one transaction."""

import asyncio
from contextlib import AsyncExitStack
from functools import partial

from slim_stream.runtime.kafka.commit import Committer
from slim_stream.runtime.kafka.reader import Reading
from slim_stream.runtime.kafka.runner import ShardRunner, Shared
from slim_stream.stages.arrivals import Arrivals
from slim_stream.stages.messages import Stage
from slim_stream.stages.routing import MATCHER
from slim_stream.stages.shard import Effects, Shard
from slim_stream.stages.together import hand_on

_POLL_S = 0.02
_HEAVY_RECORDS = 20_000  # a round without input is heavy too: it rescores or migrates


class SoleRunner:
    def __init__(self, shared: Shared, runners: list[ShardRunner], committer: Committer) -> None:
        """``committer`` has the transactional id that every new owner of any shard fences."""
        self._shared, self._engine = shared, shared.engine
        self._runners, self._committer = runners, committer
        self._shards: list[Shard] = []

    async def run(self) -> None:
        async with AsyncExitStack() as stack:
            for runner in self._runners:
                if not (shard := await stack.enter_async_context(runner.opened())):
                    return
                self._shards.append(shard)
            await self._finish_round()
            await self._runners[MATCHER].serve(self._run_round)

    async def _finish_round(self) -> None:
        """One that several workers began goes on through the inbox."""

        def at_rest() -> bool:
            rounds = {shard.state.head.round for shard in self._shards}
            return len(rounds) == 1 and all(shard.between_rounds for shard in self._shards)

        serving = [asyncio.create_task(runner.serve(None)) for runner in self._runners]
        try:
            while not (at_rest() or any(task.done() for task in serving)):
                await asyncio.wait(serving, timeout=_POLL_S)
        finally:
            for runner in self._runners:
                runner.interrupt()
        await asyncio.gather(*serving)

    async def _run_round(self, paused: bool) -> None:
        engine, shards = self._engine, self._shards
        effects = [await self._runners[MATCHER].start_round(paused)]
        ready, readings = hand_on(shards, effects), []
        if ready and shards[MATCHER].wants_input():
            with engine.watching("reading"):
                every = await self._shared.inputs.extents()
                readings = await asyncio.gather(*(each.read(every) for each in self._runners))
        heavy = not readings or sum(each.arrivals.count for each in readings) > _HEAVY_RECORDS
        while ready:
            stage = ready[0].ready()
            assert stage is not None
            given = [each.arrivals for each in readings] if stage == Stage.INTAKE else []
            arrivals = given or [Arrivals() for _ in ready]
            with engine.watching(f"the {stage.name.lower()} stage"):
                effects = await engine.run(partial(engine.run_stages, ready, arrivals, heavy))
            ready = hand_on(shards, effects)
        await self._commit(effects[MATCHER], readings)

    async def _commit(self, last: Effects, readings: list[Reading]) -> None:
        await self._committer.commit(last, [runner.changes() for runner in self._runners], readings)
        for runner, shard in zip(self._runners, self._shards, strict=True):
            self._engine.count_committed(shard, last.outcome if shard.matcher else None)
            await runner.scrub(shard)
        for reading in readings:
            self._engine.count_arrivals(reading.arrivals)
