"""Work follows change, and hostile shapes of data cost a bounded, counted amount."""

import json

import numpy as np
import polars as pl
import pytest

from slim_stream.geo.records import entity_keys
from slim_stream.methods.slim.bins import MAX_CELLS_PER_WINDOW
from slim_stream.runtime.pacing import Pacer
from slim_stream.stages.routing import shard_of
from tests.support.cluster import Cluster
from tests.support.worlds import assert_same_links, batch_links, fleet, lines

WINDOW_MS = 900_000


def settled(world, shards=3, **settings):
    cluster = Cluster(shards, **settings)
    cluster.send("left", lines(world.left))
    cluster.send("right", lines(world.right))
    cluster.settle()
    return cluster


def held(cluster, name):
    return np.concatenate([getattr(shard.state, name).scan().rows for shard in cluster.shards])


@pytest.fixture
def large():
    world = fleet(80, 900, 4)
    return world, settled(world)


def test_one_record_scores_one_window_of_its_entitys_pairs(large):
    world, cluster = large
    everything = cluster.work["windows_scored"]
    record = world.left.row(40_000, named=True) | {"lat": 10.0, "lon": 10.0}  # nobody's idf moves
    key = entity_keys(0, [record["entity"]])[0]
    partners = held(cluster, "partners")[held(cluster, "partners")[:, 0] == key, 1]
    tracks = held(cluster, "tracks")
    present = np.isin(partners, tracks[tracks[:, 1] == record["time"] // WINDOW_MS, 0]).sum()
    cluster.work.clear()
    cluster.send("left", [json.dumps(record).encode()])
    cluster.settle()
    assert cluster.work["pairs_scored"] == len(partners)
    assert cluster.work["windows_scored"] == 2 * present > 0  # as it was, and as it is
    assert everything > 5000 * cluster.work["windows_scored"]


def test_a_record_in_a_shared_bin_also_scores_the_pairs_whose_idf_it_moved(large):
    world, cluster = large
    before, pairs = held(cluster, "tracks"), held(cluster, "partners")
    record = world.left.row(40_000, named=True) | {"entity": world.left["entity"][40_001]}
    cluster.work.clear()
    cluster.send("left", [json.dumps(record).encode()])
    links = cluster.settle()
    moved = set(map(tuple, held(cluster, "tracks").tolist())) - set(map(tuple, before.tolist()))
    assert {row[1] for row in moved} == {record["time"] // WINDOW_MS}
    assert len(moved) > 1
    affected = np.isin(pairs[:, 0], [row[0] for row in moved]).sum()
    assert cluster.work["pairs_scored"] == affected
    assert 0 < cluster.work["windows_scored"] <= 2 * affected
    assert_same_links(
        links, batch_links(pl.concat([world.left, pl.DataFrame([record])]), world.right)
    )


def test_idle_ticks_and_repeated_records_score_and_publish_nothing():
    world = fleet()
    cluster = settled(world)
    pacer = Pacer(cluster.settings.model_copy(update={"match_interval": 0}), now=0)
    assert pacer.next_round(cluster.report, input_waits=False, input_end=0, now=1) is None
    cluster.work.clear()
    cluster.changes.clear()
    cluster.send("left", lines(world.left))
    cluster.settle()
    assert not cluster.work
    assert not cluster.changes


def test_small_drift_is_published_only_once_input_pauses():
    world = fleet(20, 800, 2)
    cluster = Cluster(2)
    cluster.send("left", lines(world.left)[:-100])
    cluster.send("right", lines(world.right))
    cluster.settle()
    cluster.changes.clear()
    cluster.send("left", lines(world.left)[-100:])
    cluster.run_round()
    assert cluster.links
    assert not cluster.changes
    assert cluster.report.needs_closing(cluster.settings)
    cluster.run_round(paused=True)
    assert cluster.changes
    assert_same_links(
        [link.model_dump() for link in cluster.links.values()], batch_links(world.left, world.right)
    )


@pytest.mark.parametrize("method", ["slim", "likelihood"])
def test_a_crowd_in_one_cell_is_skipped_and_counted(method):
    world = fleet(20, 500)
    cluster = settled(world, method=method, threshold="none", bucket_limit=99)  # 400 is not few
    candidates = cluster.report.candidates
    for side in ("left", "right"):
        crowd = pl.DataFrame(
            {
                "entity": np.repeat(np.arange(5000), 6),
                "time": np.tile(1.7e9 + np.arange(6) * 60, 5000),
            }
        )
        cluster.send(side, lines(crowd.with_columns(lat=5.0, lon=5.0)))
    links = cluster.settle()
    assert cluster.report.hot_buckets > 0
    assert cluster.report.candidates == candidates
    assert {(x["left"], x["right"]) for x in links} >= set(world.truth.iter_rows())


def test_an_entity_that_is_everywhere_is_capped_and_counted():
    world, rng = fleet(20, 500), np.random.default_rng(0)
    cluster = settled(world, threshold="none")
    noise = {"time": world.left["time"].min() + rng.integers(0, 10 * WINDOW_MS, 50_000)}
    noise |= {
        "lat": rng.uniform(40, 55, 50_000),
        "lon": rng.uniform(-5, 10, 50_000),
        "entity": "everywhere",
    }
    cluster.send("left", lines(pl.DataFrame(noise)))
    links = cluster.settle()
    key = entity_keys(0, ["everywhere"])
    state = cluster.shards[int(shard_of(key, 3)[0])].state
    assert len(state.tracks.of(key)) <= 11 * MAX_CELLS_PER_WINDOW
    assert len(state.memberships.of(key)) < 2 * state.method.plan.budget * len(
        state.method.plan.visits
    )
    assert cluster.work["cells_dropped"] > 0
    assert {(x["left"], x["right"]) for x in links} >= set(world.truth.iter_rows())


@pytest.mark.parametrize("method", ["slim", "likelihood"])
def test_evidence_adds_up_to_the_published_score(method):
    cluster = settled(fleet(20, 500), method=method)
    link = next(iter(cluster.links.values()))
    for side in ("left", "right"):
        view = cluster.describe(side, getattr(link, side))
        assert (view.link.left, view.link.right, view.link.score) == (
            link.left,
            link.right,
            link.score,
        )
        assert set(view.tracks) == {"left", "right"}
        assert view.rivals
        for pair in (view.link, *view.rivals):
            told = pair.evidence
            total = told.rest + sum(step.weight for step in told.supporting + told.opposing)
            assert total == pytest.approx(pair.score, rel=1e-6)
    assert cluster.describe("left", "nobody") is None
