import gzip
import logging
import socket
from contextlib import closing
from urllib.parse import quote

import pytest

from slim_stream.errors import BusyError, DiskFullError, SlimError, UnavailableError
from slim_stream.limits import MAX_REQUEST_BYTES
from slim_stream.messages import Receipt
from tests.web.fake import link

ODD_IDS = [
    "a/b",
    "/a//b/",
    "a b+c",
    "100%",
    "%2F",
    "%252F",
    "..",
    "a/../b",
    "?x=1#y",
    "a\nb",
    "车/Ж",
]
GZIP = {"Content-Encoding": "gzip"}


def test_sync_gives_the_status_or_gives_up(web, monkeypatch):
    assert web.client.ask("POST", "/v1/sync").status == 200
    assert web.service.calls == [("sync",), ("status",)]
    monkeypatch.setattr("slim_stream.web.api.SYNC_TIMEOUT_S", 0.05)
    web.service.sync_s = 3600
    answer = web.client.ask("POST", "/v1/sync")
    assert (answer.status, "Retry-After" in answer.headers) == (503, True)


def test_the_body_reaches_the_service_whatever_its_content_type(web):
    form = {"Content-Type": "application/x-www-form-urlencoded"}
    assert web.client.ask("POST", "/v1/records/left", b"a=%20+", form).status == 200
    assert web.client.ask("POST", "/v1/records/right", gzip.compress(b"{}"), GZIP).status == 200
    assert web.service.calls == [("submit", "left", b"a=%20+"), ("submit", "right", b"{}")]


@pytest.mark.parametrize(
    ("accepted", "rejected", "status"), [(1, 1, 200), (0, 0, 200), (0, 1, 400)]
)
def test_only_a_wholly_rejected_request_fails(web, accepted, rejected, status):
    web.service.receipt = Receipt(accepted=accepted, rejected=rejected, reasons={}, errors=[])
    answer = web.client.ask("POST", "/v1/records/left", b"{}")
    assert (answer.status, answer.json["rejected"]) == (status, rejected)


def test_a_large_body_is_refused_before_it_is_sent(web):
    declared = {"Content-Length": str(MAX_REQUEST_BYTES + 1)}
    answer = web.client.ask("POST", "/v1/records/left", None, declared)
    assert answer.status == 413
    assert str(MAX_REQUEST_BYTES) in answer.json["error"]


@pytest.mark.parametrize(("excess", "status"), [(0, 200), (1, 413), (50_000_000, 413)])
def test_the_size_limit_holds_after_decoding(web, excess, status):
    body = gzip.compress(bytes(MAX_REQUEST_BYTES + excess), 1)
    assert web.client.ask("POST", "/v1/records/left", body, GZIP).status == status


def test_a_body_that_is_not_gzip_is_a_mistake(web):
    assert web.client.ask("POST", "/v1/records/left", b"plain text", GZIP).status == 400
    assert not web.service.calls


def test_a_body_that_never_ends_times_out(web, monkeypatch):
    monkeypatch.setattr("slim_stream.web.api.UPLOAD_TIMEOUT_S", 0.05)
    assert web.client.ask("POST", "/v1/records/left", b"{", {"Content-Length": "9"}).status == 408


@pytest.mark.parametrize(
    ("error", "status", "retry_after"),
    [
        (BusyError("why", 7), 429, "7"),
        (DiskFullError("why"), 507, None),
        (UnavailableError("why"), 503, "2"),
        (SlimError("why"), 400, None),
    ],
)
def test_each_error_has_its_status(web, error, status, retry_after):
    web.service.error = error
    for method, path in [("POST", "/v1/records/left"), ("DELETE", "/v1/entities/left/a")]:
        answer = web.client.ask(method, path)
        assert (answer.status, answer.json) == (status, {"error": "why"})
        assert answer.headers["Retry-After"] == retry_after


@pytest.mark.parametrize(
    ("method", "path", "status"),
    [
        ("GET", "/table/", 404),
        ("GET", "/router/", 404),
        ("POST", "/v1/records/middle", 404),
        ("GET", "/v1/entities/left/nobody", 404),
        ("DELETE", "/v1/entities/left", 400),
        ("PUT", "/v1/links", 405),
        ("GET", "/v1/links?limit=0", 400),
        ("GET", "/v1/links?limit=10001", 400),
        ("GET", "/v1/links?limit=ten", 400),
        ("GET", "/v1/links?cursor=%21", 400),
        ("GET", "/v1/links?cursor=_w", 400),
    ],
)
def test_mistakes_are_answered_in_json(web, method, path, status):
    answer = web.client.ask(method, path)
    assert (answer.status, list(answer.json)) == (status, ["error"])


@pytest.mark.parametrize("form", ["/v1/entities/right/{}", "/v1/entities/right?id={}"])
def test_any_id_can_be_named(web, form):
    for entity in ODD_IDS:
        path = form.format(quote(entity, safe=""))
        assert web.client.get(path).json["id"] == entity
        assert web.client.ask("DELETE", path).status == 202
        assert web.service.calls[-1] == ("erase", "right", entity)


def test_a_slash_need_not_be_encoded(web):
    assert web.client.get("/v1/entities/left/fleet/7").json["id"] == "fleet/7"


def test_paging_neither_skips_nor_repeats_while_links_change(web):
    for left in ODD_IDS:
        web.publish(left, link(left))
    seen, cursor = [], ""
    while cursor is not None:
        page = web.client.get(f"/v1/links?limit=2&cursor={cursor}").json
        seen += [found["left"] for found in page["links"]]
        web.publish(seen[-1], None)
        cursor = page["next"]
    assert seen == sorted(ODD_IDS)


def test_a_full_last_page_has_no_next(web):
    web.publish("a", link("a"))
    assert web.client.get("/v1/links?limit=1").json["next"] is None


def test_links_are_withheld_until_they_are_whole(web):
    web.service.feed.loaded = False
    assert web.client.get("/v1/links").status == 503


def test_health_checks_say_what_is_wrong(web):
    web.service.unready = "recovering"
    assert web.client.get("/healthz").status == 200
    assert web.client.get("/readyz").json == {"error": "recovering"}
    web.service.unready, web.service.stall = None, "scoring has stopped"
    assert web.client.get("/healthz").status == 503
    assert web.client.get("/readyz").status == 200


def test_logs_quote_no_request(web, caplog):
    caplog.set_level(logging.DEBUG)
    web.service.error = KeyError("private-id")
    assert web.client.get("/v1/entities/left/private-id").status == 500
    with closing(socket.create_connection(("127.0.0.1", web.client.connect().port))) as raw:
        raw.sendall(b"GET /v1/entities/left/private-id with spaces HTTP/1.1\r\n\r\n")
        assert b" 400 " in raw.recv(100)
    assert "/v1/entities/{side}/{id} failed with KeyError" in caplog.text
    assert "private-id" not in caplog.text
