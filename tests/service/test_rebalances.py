"""Rounds go on, and workers stay live, while shards move."""

from contextlib import ExitStack

from tests.support.kafka import produce_world
from tests.support.patched import patched
from tests.support.workers import Worker, until
from tests.support.worlds import assert_same_links, lines

# A rebalance stops Faust's flow, and what is fetched just then is dropped. Here that happens to the
# first letters of the first round, before any offset has been committed.
DROP_A_FETCH = """
import asyncio
from faust.transport.consumer import ThreadDelegateConsumer as Consumer

async def fetch_during_a_rebalance(self, *arguments, fetch=Consumer._getmany, **options):
    records = await fetch(self, *arguments, **options)
    if any(partition.topic.endswith(".inbox") for partition in records):
        Consumer._getmany = fetch
        self.flow_active = False
        asyncio.get_running_loop().call_soon(self.resume_flow)
        print("dropped a fetch", flush=True)
    return records

Consumer._getmany = fetch_during_a_rebalance
"""

# A worker that holds every shard has no use for the inbox. This one acts as if it had company.
AMONG_OTHERS = """
import asyncio
from slim_stream.runtime.kafka.sole_runner import SoleRunner

async def through_the_inbox(self):
    await asyncio.gather(*(runner.run() for runner in self._runners))

SoleRunner.run = through_the_inbox
"""

IMPATIENT = """
import slim_stream.runtime.engine
slim_stream.runtime.engine.STALL_S = 3
slim_stream.runtime.engine.Engine.stalled = lambda self: None  # a step may well take that long
"""

DEAF = """
from faust.transport.consumer import ThreadDelegateConsumer as Consumer

async def without_letters(*arguments, fetch=Consumer._getmany, **options):
    records = await fetch(*arguments, **options)
    return {at: each for at, each in records.items() if not at.topic.endswith(".inbox")}

Consumer._getmany = without_letters
"""

RECOVER_UNTIL_TOLD = """
import os
from slim_stream.runtime.kafka.runner import ShardRunner

def unrecovered(self, really=ShardRunner.unrecovered.fget):
    return really(self) + (self._number == 2 and not os.path.exists(os.environ["RECOVERED"]))

ShardRunner.unrecovered = property(unrecovered)
"""


def test_letters_dropped_before_the_first_commit_are_read_again(
    tmp_path, kafka, name, flags, world, expected
):
    env = patched(tmp_path / "site", AMONG_OTHERS + DROP_A_FETCH)
    with Worker(tmp_path / "a", *flags, env=env) as worker:
        produce_world(kafka, name, world)
        worker.settle(60)
        assert "dropped a fetch" in worker.log
        assert_same_links(worker.links(), expected)


def test_waiting_for_another_workers_recovery_is_a_warning_and_no_stall(
    tmp_path, kafka, name, flags, world, expected
):
    recovered = tmp_path / "recovered"
    env = patched(tmp_path / "site", IMPATIENT + RECOVER_UNTIL_TOLD) | {"RECOVERED": str(recovered)}
    workers = [Worker(tmp_path / each, *flags, env=env) for each in "ab"]

    def without_the_slow_shard():
        ready = (each for each in workers if each.request("GET", "/readyz")[0] == 200)
        return next(ready, None)

    with ExitStack() as stack:
        for worker in workers:
            stack.callback(worker.start().kill)
        healthy = until(without_the_slow_shard, "the shards to be shared")
        produce_world(kafka, name, world)

        def warned():
            assert healthy.request("GET", "/healthz")[0] == 200
            return healthy.warnings("round_waiting")

        until(warned, "a warning", 60)
        assert warned()
        recovered.touch()
        healthy.settle()
        assert_same_links(healthy.links(), expected)
        until(lambda: not warned(), "the warning to end")


def test_a_worker_that_hears_nothing_from_its_inbox_is_not_live(tmp_path, kafka, flags, world):
    env = patched(tmp_path / "site", AMONG_OTHERS + IMPATIENT + DEAF)
    with Worker(tmp_path / "a", *flags, env=env) as worker:
        worker.post("left", lines(world.left[:1]))
        until(lambda: worker.request("GET", "/healthz")[0] == 503, "liveness to fail", 60)
        assert b"inbox" in worker.request("GET", "/healthz")[2]
