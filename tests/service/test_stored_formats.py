"""State written by every release opens whole, and goes on to the links of the batch."""

import asyncio
import json
import tarfile
from base64 import b64decode
from pathlib import Path
from types import SimpleNamespace

import polars as pl
import pytest

from slim_stream.runtime.kafka import clients, topics
from slim_stream.settings import Settings
from tests.fixtures.write import KAFKA_FLAGS
from tests.support.kafka import folded_links, producer
from tests.support.workers import Worker
from tests.support.worlds import assert_same_links, batch_links, lines, without

FIXTURES = Path(__file__).parents[1] / "fixtures"


@pytest.fixture(params=sorted(FIXTURES.glob("format-*")), ids=lambda folder: folder.name)
def kept(request, tmp_path):
    folder = request.param
    with tarfile.open(folder / "state.tar.xz") as archive:
        archive.extractall(tmp_path, filter="data")
    sides = {side: pl.read_parquet(folder / f"{side}.parquet") for side in ("left", "right")}
    return SimpleNamespace(
        folder=folder, **sides, **json.loads((folder / "facts.json").read_text())
    )


def send_the_rest_and_compare(worker, kept, method, right_stop=None):
    worker.post("left", lines(kept.left)[int(len(kept.left) * kept.stored_share) :])
    worker.post("right", lines(kept.right)[int(len(kept.right) * kept.stored_share) : right_stop])
    worker.settle()
    expected = batch_links(
        without(kept.left, kept.erased), kept.right, method=method, threshold="none"
    )
    assert_same_links(worker.links(), expected)


@pytest.mark.parametrize("method", ["slim", "likelihood"])
def test_a_data_folder(tmp_path, kept, method):
    with Worker(tmp_path / method, "--method", method, "--threshold", "none") as worker:
        worker.settle()
        assert {x["left"] for x in worker.links()} == {x["left"] for x in kept.links[method]}
        assert worker.entity("left", kept.links[method][0]["left"])["link"]["evidence"]["steps"]
        send_the_rest_and_compare(worker, kept, method, right_stop=-1)  # that one was in the inbox


def test_a_dump_of_the_topics(tmp_path, kept, kafka):
    settings = Settings(broker=kafka.address, name="fixture", partitions=2)

    async def create():
        async with clients.started(clients.admin(settings), settings) as admin:
            await topics.ensure(admin, settings, topics.service_plan(settings))

    asyncio.run(create())
    client = producer(kafka.address, **{"enable.idempotence": True})
    for topic, messages in json.loads((tmp_path / "topics.json").read_text()).items():
        for partition, *encoded in messages:
            key, value = (None if text is None else b64decode(text) for text in encoded)
            client.produce(topic, value, key, partition)
    assert client.flush(60) == 0
    flags = ["--broker", kafka.address, *KAFKA_FLAGS]
    with Worker(tmp_path / "worker", *flags) as worker:
        worker.settle()
        assert worker.links() == kept.links["kafka"]
        send_the_rest_and_compare(worker, kept, "slim")
        assert len(folded_links(kafka.address, "fixture.links")) == len(worker.links())


def test_a_model_file(kept):
    links = batch_links(kept.left, kept.right, method="likelihood", model=kept.folder / "model.npz")
    assert kept.erased in {left for left, _ in links}
