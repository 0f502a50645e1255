"""Timed pairing as a user of files meets it."""

import json
import tomllib

import numpy as np
import polars as pl
import pytest
from click.testing import CliRunner

import slim_stream
from slim_stream.batch.evaluation import shared_hours
from slim_stream.batch.timed import link_in_time
from slim_stream.cli import cli
from slim_stream.geo.periods import OPEN
from slim_stream.geo.records import Records
from slim_stream.reading import read_links
from slim_stream.settings import LinkageSettings
from tests.support import lives
from tests.support.worlds import fleet

TIMED = {"method": "likelihood", "pairing": "timed"}
FLAGS = ["--method", "likelihood", "--pairing", "timed"]


def command(*words):
    result = CliRunner().invoke(cli, list(map(str, words)), catch_exceptions=False)
    assert result.exit_code == 0, result.output
    return result


def in_ms(links):
    return links.with_columns(pl.col("since", "until").dt.epoch("ms"))


@pytest.mark.parametrize("how", [{"new_ids_every": 4 * 3600}, {"swap_ids_every": 12 * 3600}])
def test_both_kinds_of_change_are_found(how):
    world = fleet(entities=30, records=900, overlap=1, **how)
    links = slim_stream.link(world.left, world.right, **TIMED)
    linked, true, right = shared_hours(in_ms(links), in_ms(world.truth))
    assert right > 0.97 * linked
    assert right > 0.8 * true  # two that stand in the depot cannot be told apart


def test_lasting_ids_get_one_open_link_each():
    world = fleet(entities=20, records=400)
    links = slim_stream.link(world.left, world.right, **TIMED)
    assert sorted(links["left", "right"].rows()) == world.truth.rows()
    assert links["until"].is_null().all()


def test_strangers_who_share_a_depot_are_not_linked():
    world = fleet(entities=40, records=900, overlap=0, new_ids_every=6 * 3600)
    links = slim_stream.link(world.left, world.right, **TIMED)
    assert len(links) < 0.01 * world.right["entity"].n_unique()


def test_a_sensor_that_numbers_its_tracks_anew():
    parts, tracks = lives.sensors(900, 1, lives.drifting), {}
    for part in parts:
        mover = part.entity[0] & (1 << 62) - 1
        part.entity += (part.entity >> 62) * (np.arange(len(part)) // 180)
        tracks |= dict.fromkeys(part.entity.tolist(), mover)
    ids = {key: str(key) for key in tracks}
    links = link_in_time(Records.stack(parts), ids, LinkageSettings(**TIMED)).numbered
    assert [tracks[key] for key in links.left] == [tracks[key] for key in links.right]
    assert len(links) == 15 * 5
    assert (links.until == OPEN).sum() == 15


@pytest.mark.parametrize("records", [0, 3, 8])
def test_too_few_records_give_an_empty_table(records):
    world = fleet(entities=1, overlap=0)
    links = slim_stream.link(world.left, world.right[: records + 1], **TIMED)
    assert links.columns == ["left", "right", "score", "probability", "since", "until"]
    assert links.is_empty()


@pytest.mark.parametrize(
    ("settings", "remedy"),
    [
        ({"method": "slim"}, "needs --method likelihood"),
        ({"candidates": "lsh"}, "use --candidates auto"),
        ({"threshold": "gmm"}, "use --threshold auto"),
    ],
)
def test_settings_that_do_not_go_with_it_are_refused_before_reading(settings, remedy):
    with pytest.raises(slim_stream.SlimError, match=remedy):
        slim_stream.link("no such file", "nor this", **TIMED | settings)


def test_from_simulate_by_the_warning_and_tune_to_evaluate(tmp_path):
    command("simulate", tmp_path, "--entities", 20, "--new-ids-every", "6h")
    sides, out = (tmp_path / "left.csv", tmp_path / "right.csv"), tmp_path / "links.csv"
    fixed = command("link", *sides)
    assert "use --method likelihood --pairing timed" in fixed.stderr
    assert fixed.stdout.startswith("left,right,score,probability\n")

    command("tune", *sides, "-o", tmp_path / "tuned.toml")
    assert TIMED.items() <= tomllib.loads((tmp_path / "tuned.toml").read_text()).items()
    assert "warning" not in command("link", *sides, *FLAGS, "-o", out).stderr
    pairs, hours = command("evaluate", out, tmp_path / "truth.csv").stdout.splitlines()
    assert hours.startswith("hours linked")
    assert min(float(line.split()[-1]) for line in (pairs, hours)) > 0.85

    left = read_links(out, print)["left"][0]
    told = json.loads(command("link", *sides, *FLAGS, "--explain", left).stdout)
    assert len(told["partners"]) == (read_links(out, print)["left"] == left).sum() > 3
    assert all(x["evidence"]["score"] == pytest.approx(x["score"]) for x in told["partners"])


def test_watched_events_fold_by_key(tmp_path):
    def event(kind, key, right, until):
        fields = {"left": "a", "right": right, "since": "2024-03-04T08:00:00Z", "until": until}
        return json.dumps({"event": kind, "key": key, **fields})

    events = [
        event("snapshot", "1", "x", None),
        event("updated", "1", "x", "2024-03-04T10:00:00.500+01:00"),
        event("linked", "2", "y", None),
        event("linked", "3", "z", None),
        event("unlinked", "2", "y", None),
    ]
    (tmp_path / "events.jsonl").write_text("\n".join(events))
    since_ms = 1_709_539_200_000
    assert read_links(tmp_path / "events.jsonl", print).rows() == [
        ("a", "x", since_ms, since_ms + 3_600_500),
        ("a", "z", since_ms, None),
    ]
