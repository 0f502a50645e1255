"""The service on three brokers."""

import asyncio
import json

import pytest

from benchmarks import faults
from slim_stream.client.replay import kafka_sender
from slim_stream.reading import write_records
from slim_stream.settings import Settings
from tests.support.kafka import KafkaCluster, create_topic
from tests.support.workers import Worker, run
from tests.support.worlds import assert_same_links, lines


@pytest.fixture(scope="module")
def cluster(tmp_path_factory, broker):
    if not broker.real:
        pytest.skip("needs real Kafka, and Java or Maven is missing")
    with KafkaCluster(tmp_path_factory.mktemp("cluster")) as running:
        yield running


async def post_thrice(settings):
    """To each partition in turn, unless one is passed over for having no leader."""
    async with kafka_sender(settings) as send:
        for _ in range(3):
            await asyncio.wait_for(send("left", [b"{}"]), 60)


def test_a_silent_broker_stops_no_worker_and_no_command(tmp_path, cluster, name, world, expected):
    where = ["--broker", cluster.address, "--name", name, "--partitions", 2]
    half = len(world.left) // 2
    write_records(world.left[half:], tmp_path / "left.csv")
    write_records(world.right, tmp_path / "right.csv")
    create_topic(cluster.address, f"{name}.dead-letters", replica_assignment=[[2]])
    create_topic(cluster.address, f"{name}-2.records.left", 3, replica_assignment=[[1], [2], [3]])
    with Worker(tmp_path / "a", *where) as old:
        old.post("left", lines(world.left)[:100])
        old.settle()
        thin = old.warnings("few_replicas")
        cluster.wait_in_sync()
        silent = cluster.leader(f"{name}.internal.state-changelog")
        with silent.silent():
            where[1] = f"{silent.address},{cluster.address}"
            with Worker(tmp_path / "b", *where) as new:
                for start in range(2):  # one post for each partition
                    old.post("left", lines(world.left)[100 + start : half : 2])
                replayed = run("replay", tmp_path / "left.csv", tmp_path / "right.csv", *where)
                assert replayed.returncode == 0, replayed.stderr
                status = new.settle()
                watched = run("watch", "--once", *where).stdout.splitlines()
            asyncio.run(post_thrice(Settings(broker=where[1], name=f"{name}-2")))
    assert status["accepted"] == {"left": len(world.left), "right": len(world.right)}
    assert_same_links(map(json.loads, watched), expected)
    assert "restarting" not in old.log + new.log
    assert len(cluster.replicas(f"{name}-2.records.right")) == 3  # made meanwhile
    assert any(f"{name}.dead-letters" in message for message in thin)


def test_a_short_fault_run_ends_on_the_links_of_the_batch(tmp_path, cluster, world):
    rig, told = faults.Rig, []
    chosen = [
        rig.kill_the_matcher,
        rig.wipe_a_folder,
        rig.kill_a_leader,
        rig.slow_the_brokers_and_kill,
    ]
    faults.run((world.left, world.right), cluster, tmp_path, chosen, seed=1, say=told.append)
    assert "equal to link's" in told[-1]
