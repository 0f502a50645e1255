"""Verdicts on real Kafka."""

import csv
import io
import json

import pytest

from tests.support.kafka import folded_links, produce_world, producer
from tests.support.verdicts import message
from tests.support.workers import Worker, run


def told(links):
    return {
        (x["left"], x["right"], x.get("confirmed") in (True, "true")): float(x["score"])
        for x in links
    }


def test_with_the_same_verdicts_it_equals_link_through_a_kill_and_a_rebuild(
    tmp_path, kafka, name, flags, world, expected
):
    (a, b), (c, d), (e, f), (g, h), *_ = expected
    verdicts = [(a, b, "same"), (c, d, "different"), (e, d, "same")]
    with Worker(tmp_path / "a", *flags) as first, Worker(tmp_path / "b", *flags) as second:
        produce_world(kafka, name, world)
        for worker, verdict in ((first, verdicts[0]), (second, verdicts[1])):
            assert worker.request("PUT", "/v1/verdicts", message(*verdict))[0] in (200, 202)
        first.settle()
        for worker in (first, second):
            status, _, body = worker.request("PUT", "/v1/verdicts", message(a, f, "same"))
            assert (status, b in json.loads(body)["error"]) == (409, True)

        client = producer(kafka.address)
        for verdict in (verdicts[2], (g, b, "same"), (g, "unseen", "same")):
            client.produce(f"{name}.records.right", message(*verdict), partition=0)
        client.flush()
        first.kill()
        second.erase("right", "unseen")
        status = second.settle()
        assert (status["verdicts"]["agreed"], status["refused"]["left"]["contradiction"]) == (1, 1)
        page = second.get("/v1/verdicts?limit=2")
        listed = page["verdicts"] + second.get(f"/v1/verdicts?cursor={page['next']}")["verdicts"]
        assert sorted((x["left"], x["right"], x["verdict"]) for x in listed) == sorted(verdicts)
        assert "unseen" not in second.log

    for side in ("left", "right"):
        getattr(world, side).write_parquet(tmp_path / f"{side}.parquet")
    (tmp_path / "v.csv").write_text("\n".join(map(",".join, verdicts)))
    sides = tmp_path / "left.parquet", tmp_path / "right.parquet"
    written = run("link", *sides, "--verdicts", tmp_path / "v.csv").stdout
    wanted = told(csv.DictReader(io.StringIO(written)))
    assert {(a, b, True), (e, d, True), (g, h, False)} <= wanted.keys()
    assert told(folded_links(kafka.address, f"{name}.links")) == pytest.approx(wanted)

    inputs = ["--left-topic", f"{name}.records.left", "--right-topic", f"{name}.records.right"]
    with Worker(tmp_path / "c", *flags, "--name", f"{name}-again", *inputs) as rebuilt:
        assert rebuilt.settle()["verdicts"] == status["verdicts"]
        assert told(rebuilt.links()) == pytest.approx(wanted)
