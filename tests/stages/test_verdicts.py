"""Verdicts in the service's rounds."""

import json
import time

import pytest

from slim_stream.matching import population
from slim_stream.messages import Verdict
from tests.support.cluster import Cluster
from tests.support.traces import assert_no_trace
from tests.support.verdicts import TIMED, message, twinned
from tests.support.worlds import fleet, lines

WORLD = twinned(fleet(entities=14, records=300, overlap=1))
(LEFT, RIGHT), (OTHER_LEFT, OTHER_RIGHT) = WORLD.truth.head(2).iter_rows()


def settled(**settings):
    cluster = Cluster(shards=3, **settings)
    cluster.send("left", lines(WORLD.left))
    cluster.send("right", lines(WORLD.right))
    cluster.settle()
    return cluster


def say(cluster, *verdict, sent_ms=None, **period):
    cluster.send("left", [message(*verdict, **period)], sent_ms)
    cluster.settle()
    return cluster.report.verdicts


def partners(cluster, left):
    return sorted({(x.right, x.confirmed) for x in cluster.links.values() if x.left == left})


def standing(cluster):
    return [(x.left, x.right, x.verdict) for x in cluster.shards[0].matcher.register.listed("", 99)]


@pytest.fixture(
    params=["slim", "likelihood", "large slim", "large likelihood", "timed"],
)
def cluster(request, monkeypatch):
    if "large" in request.param:
        monkeypatch.setattr(population, "LEAST_ENTITIES", 5)
        monkeypatch.setattr(population, "LEAST_A_SIDE", 2)
    if request.param == "timed":
        return settled(**TIMED)
    return settled(method=request.param.split()[-1], threshold="none")


def test_a_rejection_frees_the_rival_until_it_is_withdrawn(cluster):
    before = partners(cluster, LEFT)
    first = before[0][0]
    (rival,) = {RIGHT, "twin"} - {first}
    agreement = say(cluster, LEFT, first, "different")
    assert partners(cluster, LEFT) == [(rival, False)]
    assert (agreement.different, agreement.agreed, agreement.share_agreed) == (1, 0, 0)
    cluster.restart()
    assert say(cluster, LEFT, OTHER_RIGHT, "different").share_agreed == 0.5
    say(cluster, LEFT, first, "withdrawn")
    assert partners(cluster, LEFT) == before


def test_a_confirmation_marks_a_link_and_is_published_once(cluster):
    before = len(cluster.links)
    assert say(cluster, OTHER_LEFT, OTHER_RIGHT, "same").share_agreed == 1
    assert partners(cluster, OTHER_LEFT) == [(OTHER_RIGHT, True)]
    assert len(cluster.links) == before
    assert cluster.describe("right", OTHER_RIGHT).link.confirmed
    cluster.changes.clear()
    cluster.restart()
    say(cluster, OTHER_LEFT, OTHER_RIGHT, "same")
    assert not cluster.changes
    say(cluster, OTHER_LEFT, OTHER_RIGHT, "withdrawn")
    assert partners(cluster, OTHER_LEFT) == [(OTHER_RIGHT, False)]
    assert all("confirmed" not in link.model_dump() for link in cluster.links.values())


def test_a_pair_that_was_never_a_candidate_can_be_confirmed(cluster):
    far = [{"entity": "far", "time": 1e9 + n, "lat": -40, "lon": 170} for n in range(6)]
    assert say(cluster, LEFT, "far", "same").waiting == 1
    assert partners(cluster, LEFT) == []
    cluster.send("right", [json.dumps(each).encode() for each in far])
    cluster.settle()
    assert partners(cluster, LEFT) == [("far", True)]
    assert (cluster.report.verdicts.waiting, cluster.report.verdicts.agreed) == (0, 0)
    for side, entity in (("left", LEFT), ("right", "far")):
        assert cluster.describe(side, entity).link.right == "far"


def test_of_two_that_contradict_the_earlier_stands_whichever_is_read_first():
    cluster = settled()
    say(cluster, LEFT, "twin", "same", sent_ms=2000)
    say(cluster, LEFT, RIGHT, "same", sent_ms=1000)
    assert standing(cluster) == [(LEFT, RIGHT, "same")]
    assert cluster.report.refused["left"] == {"contradiction": 1}
    assert LEFT not in cluster.report.recent_refusals[0].detail
    asked = Verdict(left=OTHER_LEFT, right=RIGHT, verdict="same")
    assert repr(LEFT) in cluster.shards[0].matcher.register.objection(asked)
    say(cluster, LEFT, RIGHT, "withdrawn", sent_ms=3000)
    assert standing(cluster) == []


@pytest.mark.parametrize("erased", [("left", LEFT), ("right", "never-seen")])
@pytest.mark.parametrize("is_read_late", [False, True])
def test_an_erasure_takes_the_verdicts_before_it(erased, is_read_late):
    cluster, now_ms = settled(left_offset="-1s", right_offset="1s"), int(time.time() * 1000)
    steps = [
        lambda: cluster.send("right", [message(LEFT, "never-seen", "same")], now_ms - 1),
        lambda: cluster.send(erased[0], [json.dumps({"erase": erased[1]}).encode()], now_ms),
    ]
    for step in reversed(steps) if is_read_late else steps:
        step()
        cluster.settle()
    assert standing(cluster) == []
    assert_no_trace(cluster.stores, erased, ("right", "never-seen"))
    say(cluster, LEFT, "never-seen", "same", sent_ms=now_ms + 1)
    assert standing(cluster) == [(LEFT, "never-seen", "same")]


def test_a_period_binds_only_its_own_time():
    cluster = settled(**TIMED)
    (whole,) = (x for x in cluster.links.values() if x.left == OTHER_LEFT)
    middle = whole.since.timestamp() + 86_400
    say(cluster, OTHER_LEFT, "twin", "same", since=middle, until=middle + 3600)
    view = cluster.describe("left", OTHER_LEFT)
    assert [(x.id, x.confirmed) for x in view.partners] == [
        (OTHER_RIGHT, False),
        ("twin", True),
        (OTHER_RIGHT, False),
    ]
    assert view.partners[1].until.timestamp() == middle + 3600
    say(cluster, OTHER_LEFT, OTHER_RIGHT, "different", since=middle)
    assert [x.id for x in cluster.describe("left", OTHER_LEFT).partners] == [OTHER_RIGHT, "twin"]


@pytest.mark.parametrize(
    ("fields", "cause"),
    [
        ({"verdict": "yes"}, "same, different or withdrawn"),
        ({"verdict": ["same"]}, "same, different or withdrawn"),
        ({"right": None}, "needs left and right"),
        ({"left": "x" * 257}, "256 bytes"),
        ({"since": "noon"}, "2024-03-04T08:00:00Z"),
        ({"since": "2024-03-04T08:00:00Z"}, "--pairing timed"),
    ],
)
def test_a_bad_verdict_is_refused_with_its_cause(fields, cause):
    cluster = Cluster()
    bad = {"left": "a", "right": "b", "verdict": "same"} | fields
    cluster.send("left", [json.dumps(bad).encode()])
    cluster.settle()
    (refusal,) = cluster.report.recent_refusals
    assert refusal.reason == "bad_verdict"
    assert cause in refusal.detail


def test_a_record_that_has_such_fields_is_still_a_record():
    cluster, record = Cluster(), {"entity": "a", "time": "1e9", "lat": [1], "lon": 2}
    extra = json.loads(message("a", "b", "same"))
    cluster.send("left", [json.dumps(extra | record | x).encode() for x in ({}, {"lat": 1})])
    cluster.settle()
    assert (cluster.report.accepted, standing(cluster)) == ([1, 0], [])
