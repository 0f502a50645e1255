import socket
import time
from contextlib import ExitStack

import pytest

from slim_stream.runtime import feed
from slim_stream.web import events
from tests.web.fake import FakeService, link, served


def lefts(snapshot):
    assert snapshot.kind == "snapshot"
    return [found["left"] for found in snapshot.data["links"]]


def news(stream):
    return next(event for event in stream if event.kind != "comment")


def test_a_snapshot_comes_first_and_then_each_change(web):
    web.publish("a", link("a"))
    with web.client.events() as stream:
        assert lefts(next(stream)) == ["a"]
        web.publish("车\n", link("车\n"))
        web.publish("a", link("a", score=2))
        web.publish("a", None)
        heard = [news(stream) for _ in range(3)]
    assert [(e.id, e.kind, e.data["left"], e.data["score"]) for e in heard] == [
        ("epoch-a-4", "linked", "车\n", 1),
        ("epoch-a-6", "updated", "a", 2),
        ("epoch-a-8", "unlinked", "a", 2),
    ]


def test_long_snapshots_and_backlogs_arrive_whole(web):
    ids = [str(n) for n in range(1201)]
    web.on_loop(lambda: [web.service.feed.apply(n, id, link(id)) for n, id in enumerate(ids, 1)])
    with web.client.events() as stream:
        assert lefts(next(stream)) == sorted(ids)
    with web.client.events("epoch-a-0") as stream:
        assert [next(stream).data["left"] for _ in ids] == ids


@pytest.mark.parametrize("last_id", ["epoch-a-0", "epoch-b-4", "epoch-a-99", "4", "nonsense"])
def test_an_id_that_could_leave_a_gap_gets_a_snapshot(web, monkeypatch, last_id):
    monkeypatch.setattr(feed, "KEPT_CHANGES", 2)
    monkeypatch.setattr(events, "CATCH_UP_S", 0.05)
    for left in "abc":
        web.publish(left, link(left))
    with web.client.events(last_id) as stream:
        assert lefts(next(stream)) == ["a", "b", "c"]


def test_a_worker_just_behind_the_subscriber_catches_up(web):
    with web.client.events("epoch-a-2") as stream:
        web.publish("a", link("a"))
        web.publish("b", link("b"))
        assert news(stream).id == "epoch-a-4"


def test_heartbeats_fill_the_wait_for_the_links_to_load(web, monkeypatch):
    monkeypatch.setattr(events, "HEARTBEAT_S", 0.02)
    web.service.feed.loaded = False
    with web.client.events() as stream:
        assert [next(stream).kind for _ in range(2)] == ["comment", "comment"]
        web.on_loop(web.service.feed.load, "epoch-a", 0, [link("a")])
        assert lefts(news(stream)) == ["a"]
        assert next(stream).kind == "comment"


def test_a_new_epoch_replaces_what_a_subscriber_holds(web):
    with web.client.events() as stream:
        next(stream)
        web.on_loop(web.service.feed.load, "epoch-b", 5, [link("z")])
        assert lefts(news(stream)) == ["z"]


def test_a_stalled_subscriber_is_dropped_and_counted(web, monkeypatch):
    monkeypatch.setattr(events, "STALL_S", 0.2)
    many = [link(f"{n:0>250}", "r" * 250) for n in range(30_000)]
    web.on_loop(web.service.feed.load, "epoch-a", 0, many)
    with socket.create_connection(("127.0.0.1", web.client.connect().port)) as stalled:
        stalled.sendall(b"GET /v1/links/events HTTP/1.1\r\nHost: localhost\r\n\r\n")
        deadline = time.monotonic() + 20
        ended = {"slim_subscribers_dropped_total 1.0", "slim_subscribers 0.0"}
        while not ended <= set(web.client.get("/metrics").text.splitlines()):
            assert time.monotonic() < deadline
            time.sleep(0.05)


def test_subscribers_are_capped_and_one_that_leaves_frees_its_place(web, monkeypatch):
    monkeypatch.setattr(events, "MAX_SUBSCRIBERS", 1)
    with web.client.events():
        refused = web.client.get("/v1/links/events")
        assert (refused.status, refused.headers["Retry-After"]) == (429, "10")
    web.client.get("/healthz")  # by its answer, the server has seen the other connection close
    assert web.client.get("/v1/links/events").status == 200


def test_stopping_ends_streams_at_once():
    with ExitStack() as subscriptions:
        with served(FakeService()) as web:
            stream = subscriptions.enter_context(web.client.events())
            next(stream)
            stopping = time.monotonic()
        assert time.monotonic() - stopping < 2
        assert list(stream) == []
