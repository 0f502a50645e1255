import random

import numpy as np
import polars as pl
import pytest

from slim_stream.batch.sources import link_sources
from slim_stream.methods.model_file import write_model
from slim_stream.settings import Settings
from slim_stream.simulation import simulate
from tests.support.cluster import Cluster
from tests.support.worlds import assert_same_links, batch_links, fleet, lines


def feed(cluster, left, right, seed, rounds=6):
    """Roughly in time order, but some records are late, some repeated and some come at random."""
    chance = random.Random(seed)
    plan = [{"left": [], "right": []} for _ in range(rounds)]
    for side, frame in (("left", left), ("right", right)):
        for position, line in enumerate(lines(frame)):
            due = position * rounds // len(frame)
            plan[chance.randrange(rounds) if chance.random() < 0.02 * seed else due][side].append(
                line
            )
            if chance.random() < 0.05:
                chance.choice(plan)[side].append(line)
    for batch in plan:
        for side, items in batch.items():
            chance.shuffle(items)
            cluster.send(side, items[::2])
            cluster.send(side, items[1::2])
        cluster.run_round()
        if chance.random() < 0.3:
            cluster.run_round(paused=True)
    return cluster.settle()


def assert_equals_batch(world, shards, seed, left=None, **settings):
    left = world.left if left is None else left
    cluster = Cluster(shards, seed, crashes=0.05, **settings)
    links = feed(cluster, left, world.right, seed)
    expected = batch_links(left, world.right, **settings)
    assert expected
    assert_same_links(links, expected)
    whole = link_sources(left, world.right, cluster.settings, print)
    assert cluster.report.candidates == whole.work["candidates"]
    assert (
        cluster.report.hot_buckets == whole.work["hot_buckets"]
        or settings.get("candidates") == "all"
    )
    edges = cluster.shards[0].state.edges.scan().rows
    ends = whole.roster.pairs(whole.graph, np.arange(len(whole.graph.left))).rows
    assert edges.tolist() == sorted(np.hstack([ends, whole.graph.sums]).tolist())


@pytest.mark.parametrize(("shards", "seed"), [(1, 0), (2, 1), (3, 2), (7, 40)])
def test_fleets(shards, seed):
    assert_equals_batch(fleet(25, 700, 4, seed), shards, seed, threshold="none", bucket_limit=20)


@pytest.mark.parametrize(("shards", "seed"), [(1, 3), (4, 50)])
def test_check_ins_whose_entities_join_one_by_one(shards, seed):
    assert_equals_batch(simulate("checkins", entities=400, seed=seed), shards, seed)


@pytest.mark.parametrize(
    "settings",
    [
        {"candidates": "all", "threshold": "gmm"},
        {"candidates": "lsh", "threshold": "none", "signature_level": 11},
        {"retention": "1d", "threshold": "none"},
        {"window": "7m", "level": 14, "right_offset": "-90s", "threshold": "otsu"},
    ],
    ids=str,
)
def test_settings(settings):
    assert_equals_batch(fleet(15, 400, 4), 3, 5, **settings)


def test_regions():
    world = fleet()
    radii = np.random.default_rng(0).choice([0, 30, 900, 6000], len(world.left))
    left = world.left.with_columns(accuracy_m=pl.Series(radii, dtype=pl.Float64))
    assert_equals_batch(world, 2, 6, left=left, threshold="none")


@pytest.mark.parametrize("retention", [None, "2d"])
@pytest.mark.parametrize("records", [40, 900])
def test_likelihood_with_a_fixed_model(tmp_path, records, retention):
    world = fleet(14, records, 5)
    learned = link_sources(world.left, world.right, Settings(method="likelihood"), print)
    write_model(learned.model, tmp_path / "model")
    fixed = {"method": "likelihood", "model": tmp_path / "model", "retention": retention}
    assert_equals_batch(world, 3, 1, threshold="none", **fixed)


def test_likelihood_learning_as_it_goes():
    world = fleet(30, 120, 3)
    links = feed(Cluster(3, method="likelihood"), world.left, world.right, 1)
    assert {(x["left"], x["right"]) for x in links} == set(
        batch_links(world.left, world.right, method="likelihood")
    )


def test_candidates_follow_a_clock_offset_that_is_learned_on_the_way():
    world = simulate("checkins", entities=300)
    right = world.right.with_columns(pl.col("time") - 5 * 3_600_000)
    settings = {"method": "likelihood", "bucket_limit": 200}
    cluster = Cluster(3, **settings)
    feed(cluster, world.left, right, 1)
    cluster.run_round(paused=True)
    model = cluster.shards[0].state.model
    assert model.clock.right_shift_ms == 5 * 3_600_000
    assert cluster.report.exact
    whole = link_sources(world.left, right, cluster.settings, print)
    assert cluster.report.candidates == whole.work["candidates"]


def test_ignored_places_are_refused_as_the_batch_leaves_them_out():
    world = fleet()
    lost = pl.int_range(pl.len()) % 5 == 0
    default = {"lat": 39.83, "lon": -98.58}
    left = world.left.with_columns(
        pl.when(lost).then(degrees).otherwise(name).alias(name) for name, degrees in default.items()
    )
    assert_equals_batch(world, 2, 1, left=left, threshold="none", ignore_places="39.83,-98.58")


def test_no_link_below_the_least_probability_is_ever_published():
    world = fleet(40, 16, 3)
    cluster = Cluster(2, method="likelihood", min_probability=0.95)
    strict = feed(cluster, world.left, world.right, 1)
    assert min(link.probability for _, link in cluster.changes if link) >= 0.95
    cluster.restart(min_probability=None)
    assert 0 < len(strict) < len(cluster.settle())
