"""Timed pairing through the shards."""

import random

import polars as pl
import pytest

from slim_stream.batch.sources import link_sources
from slim_stream.methods.model_file import write_model
from slim_stream.settings import SIDES, Settings
from slim_stream.tables.stored import StoredTable
from tests.support.cluster import Cluster
from tests.support.partners import DUSK, batch_spells, period, spells
from tests.support.traces import assert_no_trace
from tests.support.worlds import fleet, lines, without

HOUR_S, HOUR_MS = 3600, 3_600_000
TIMED = {"method": "likelihood", "pairing": "timed"}


def changing(days=2, **how):
    return fleet(entities=10, records=300 * days, days=days, overlap=0.8, **how)


def model_of(world, folder):
    write_model(link_sources(world.left, world.right, Settings(**TIMED), len).model, folder / "m")
    return folder / "m"


@pytest.fixture(scope="module")
def model(tmp_path_factory):
    return model_of(changing(new_ids_every=6 * HOUR_S), tmp_path_factory.mktemp("model"))


def send(cluster, world, since_h=0, until_h=10**6):
    start_ms = min(world.left["time"][0], world.right["time"][0])
    within = (pl.col("time") - start_ms).is_between(since_h * HOUR_MS, until_h * HOUR_MS, "left")
    for side in SIDES:
        cluster.send(side, lines(getattr(world, side).filter(within)))
    return cluster.settle()


@pytest.mark.parametrize(
    ("seed", "shards", "how", "settings"),
    [
        (0, 1, {"new_ids_every": 3 * HOUR_S}, {}),
        (1, 3, {"swap_ids_every": 10 * HOUR_S}, {"threshold": "none"}),
        (2, 2, {"days": 5}, {"candidates": "all"}),
        (3, 2, {"swap_ids_every": 20 * HOUR_S, "days": 5}, {"retention": "3d"}),
    ],
)
def test_the_stream_equals_the_batch_whatever_comes_late(model, seed, shards, how, settings):
    world, chance = changing(seed=seed, **how), random.Random(seed)
    cluster = Cluster(shards, seed, crashes=0.03, model=model, **TIMED, **settings)
    late = [
        (row["time"] + HOUR_MS * chance.choice([0] * 300 + [2, 40]), side, line)
        for side in SIDES
        for row, line in zip(
            getattr(world, side).to_dicts(), lines(getattr(world, side)), strict=True
        )
    ]
    late.sort()
    for start in range(0, len(late), size := len(late) // 25):
        for side in SIDES:
            cluster.send(side, [line for _, its, line in late[start : start + size] if its == side])
        cluster.run_round()
    expected = batch_spells(world.left, world.right, model=model, **settings)
    assert spells(cluster.settle()) == expected
    assert (
        cluster.report.links == sum(cluster.report.matching.histogram_counts) == len(expected) > 5
    )


def test_a_learned_clock_offset_moves_candidates_and_ends():
    world = fleet(entities=30, records=900, overlap=1, new_ids_every=12 * HOUR_S)
    ahead = world.right.with_columns(pl.col("time") + 2 * HOUR_MS)
    cluster = Cluster(2, **TIMED)
    cluster.send("left", lines(world.left))
    cluster.send("right", lines(ahead))
    cluster.settle()
    found = spells(cluster.settle())
    assert found == batch_spells(world.left, ahead)
    starts = {row[:3] for row in world.truth.iter_rows()}
    assert sum(row[:3] in starts for row in found) > 0.8 * len(starts)


def test_passing_time_publishes_nothing(model):
    world, cluster = changing(days=4), Cluster(2, model=model, **TIMED)
    links = send(cluster, world, until_h=48)
    assert [period(link)[1] for link in links] == [DUSK] * 8
    cluster.changes.clear()
    for hour in range(48, 96, 6):
        send(cluster, world, hour, hour + 6)
    assert not cluster.changes


def test_late_records_move_an_end_under_the_same_key(model):
    world, cluster = changing(), Cluster(2, model=model, **TIMED)
    before = {link["key"]: link for link in send(cluster, world, since_h=20)}
    after = {link["key"]: link for link in send(cluster, world, until_h=20)}
    assert before.keys() == after.keys()
    for key, link in after.items():
        assert link["since"] < before[key]["since"]
        assert link["version"] > before[key]["version"]


def test_a_round_reads_no_more_as_ended_links_pile_up(model, monkeypatch):
    world, read = changing(days=16, new_ids_every=2 * HOUR_S), []
    real = StoredTable._table
    monkeypatch.setattr(
        StoredTable, "_table", lambda *given: read.append(len(found := real(*given))) or found
    )
    cluster, rows = Cluster(2, model=model, **TIMED), []
    for start_h, day_h in ((0, 48), (72, 360)):
        send(cluster, world, start_h, day_h)
        read.clear()
        cluster.changes.clear()
        for hour in range(day_h, day_h + 24, 3):
            send(cluster, world, hour, hour + 3)
        rows.append(sum(read))
        oldest = min(link.since for _, link in cluster.changes if link)
        assert oldest.timestamp() * 1000 > world.left["time"][0] + (day_h - 24) * HOUR_MS
    assert rows[1] < 1.3 * rows[0]


def test_an_erased_id_takes_its_links_and_leaves_no_trace(model):
    world, cluster = changing(new_ids_every=6 * HOUR_S), Cluster(3, model=model, **TIMED)
    links = send(cluster, world)
    left, right = links[0]["left"], next(x["right"] for x in links if x["left"] != links[0]["left"])
    cluster.send("left", [f'{{"erase": "{left}"}}'.encode()])
    cluster.send("right", [f'{{"erase": "{right}"}}'.encode()])
    rest = without(world.left, left), without(world.right, right)
    assert spells(cluster.settle()) == batch_spells(*rest, model=model)
    assert_no_trace(cluster.stores, ("left", left), ("right", right))


def test_a_new_cut_at_a_restart_applies_to_ended_links_too(model):
    world, cluster = changing(new_ids_every=HOUR_S), Cluster(2, model=model, **TIMED)
    every = send(cluster, world)
    cluster.restart(threshold=30)
    assert 0 < len(strong := cluster.settle()) < len(every)
    assert spells(strong) == spells(link for link in every if link["score"] >= 30)


def test_who_an_id_was_at_a_time(model):
    world, cluster = changing(new_ids_every=12 * HOUR_S), Cluster(3, model=model, **TIMED)
    left = send(cluster, world)[0]["left"]
    own = sorted((x for x in cluster.links.values() if x.left == left), key=lambda x: x.since)
    latest = cluster.describe("left", left)
    assert [each.id for each in latest.partners] == [link.right for link in own]
    assert latest.link.right == own[-1].right != own[1].right
    at_ms = round(own[1].until.timestamp() * 1000)
    for side, entity in (("left", left), ("right", own[1].right)):
        view = cluster.describe(side, entity, at_ms)
        assert (view.link.right, view.link.since) == (own[1].right, own[1].since)
        assert view.link.evidence.score == pytest.approx(own[1].score)
        assert view.link.evidence.supporting[0].weight > 1
        assert max(time for track in view.tracks.values() for time, *_ in track) * 1000 <= at_ms
    assert cluster.describe("left", left, 0).link is None
    assert cluster.describe("left", "nobody") is None
