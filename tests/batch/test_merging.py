import re
from datetime import UTC, datetime

import polars as pl
import pytest

from slim_stream.batch.merging import merge
from tests.support.workers import run
from tests.support.worlds import fleet


def records(**lives):
    """Each id has a record for each hour of its life. Those of the left begin with an l."""
    rows = [
        ("left" if entity[0] == "l" else "right", entity, hour * 3_600_000, 1.0, 2.0)
        for entity, hours in lives.items()
        for hour in hours
    ]
    return pl.DataFrame(rows, ["side", "entity", "time", "lat", "lon"], orient="row")


def timed(*links):
    rows = [
        (left, right, *(at and datetime.fromtimestamp(at * 3600, UTC) for at in hours))
        for left, right, *hours in links
    ]
    ends = dict.fromkeys(("since", "until"), pl.Datetime("ms", "UTC"))
    return pl.DataFrame(rows, {"left": pl.String, "right": pl.String} | ends, orient="row")


def movers(merged):
    """For each, its ids with their first and last hours."""
    hours = pl.col("time") // 3_600_000
    parts = merged.group_by("mover", "entity").agg(first=hours.min(), last=hours.max())
    return sorted(sorted(each.drop("mover").rows()) for each in parts.partition_by("mover"))


def test_ids_that_are_renewed_on_both_sides_are_one_mover():
    every = records(
        l1=range(1, 20),
        l2=range(20, 40),
        r1=range(1, 10),
        r2=range(10, 30),
        r3=range(30, 45),
        r9=[5],
    )
    links = timed(
        ("l1", "r1", 1, 9), ("l1", "r2", 10, 19), ("l2", "r2", 20, 29), ("l2", "r3", 30, None)
    )
    assert [[each[0] for each in mover] for mover in movers(merge(every, links))] == [
        ["l1", "l2", "r1", "r2", "r3"],
        ["r9"],
    ]


def test_lasting_ids_that_swap_partners_stay_two_movers():
    every = records(**dict.fromkeys(("l1", "l2", "r1", "r2"), range(1, 41)))
    links = timed(
        ("l1", "r1", None, 20), ("l2", "r2", 1, 20), ("l1", "r2", 22, None), ("l2", "r1", 21, 30)
    )
    assert movers(merge(every, links)) == [
        [("l1", 1, 40), ("r1", 1, 20), ("r2", 22, 40)],
        [("l2", 1, 40), ("r1", 21, 30), ("r2", 1, 21)],  # one stray hour follows its last link
        [("r1", 31, 40)],
    ]


@pytest.mark.parametrize("swapped", [False, True])
def test_short_lived_ids_follow_the_lasting_side_even_if_they_overlap(swapped):
    bus, trip, next_trip = ("r", "l1", "l2") if swapped else ("l", "r1", "r2")
    every = records(**{bus: range(1, 40), trip: range(1, 21), next_trip: range(19, 40)})
    links = [(bus, trip, 1, 19), (bus, next_trip, 20, None)]
    links = [(b, a, *hours) if swapped else (a, b, *hours) for a, b, *hours in links]
    assert merge(every, timed(*links))["mover"].n_unique() == 1


@pytest.mark.parametrize("flags", [[], ["--method", "likelihood", "--pairing", "timed"]])
def test_link_writes_every_record_under_a_mover(tmp_path, flags):
    world = fleet(entities=20, records=400)
    thin = world.left[:2].with_columns(entity=pl.lit("=1+1"))
    pl.concat([world.left, thin]).write_parquet(tmp_path / "left.parquet")
    world.right.write_parquet(tmp_path / "right.parquet")
    sides = tmp_path / "left.parquet", tmp_path / "right.parquet"
    name = tmp_path / ("merged.parquet" if flags else "merged.csv")
    done = run("link", *sides, "--merged", name, *flags)
    merged = pl.read_parquet(name) if flags else pl.read_csv(name)

    assert merged.columns == ["mover", "side", "entity", "time", "lat", "lon"]
    assert sorted(merged["lat"]) == sorted([*world.left["lat"], *thin["lat"], *world.right["lat"]])
    assert ("=1+1" if flags else "'=1+1") in merged["entity"]
    mover = dict(merged["entity", "mover"].iter_rows())
    assert all(mover[left] == mover[right] for left, right in world.truth["left", "right"].rows())
    assert merged["mover"].n_unique() == 31
    assert re.search("has 31 mover ids" if flags else "about 31 distinct movers", done.stderr)


def test_records_past_retention_are_left_out(tmp_path):
    world = fleet()
    for side in ("left", "right"):
        getattr(world, side).write_csv(tmp_path / f"{side}.csv")
    sides, name = (tmp_path / "left.csv", tmp_path / "right.csv"), tmp_path / "merged.parquet"
    assert not run("link", *sides, "--merged", name, "--retention", "12h").returncode
    times = pl.read_parquet(name)["time"]
    assert 11 < (times.max() - times.min()).total_seconds() / 3600 < 14
    assert "is an input" in run("link", *sides, "--merged", sides[0]).stderr
