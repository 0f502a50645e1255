import os
import secrets
import warnings

import pytest

from slim_stream.runtime.kafka.topics import service_plan
from slim_stream.settings import Settings
from tests.support.kafka import MOCK_SITE, GuardedKafka, MockKafka, can_run_kafka
from tests.support.worlds import batch_links, fleet


@pytest.fixture(scope="session")
def broker(tmp_path_factory):
    if can_run_kafka():
        chosen = GuardedKafka(tmp_path_factory.mktemp("kafka"))
    elif os.environ.get("CI"):
        pytest.fail("CI needs real Kafka: install Java 17 and Maven")
    else:
        warnings.warn("Java or Maven is missing: using librdkafka's mock cluster", stacklevel=1)
        chosen = MockKafka()
    with chosen:
        yield chosen


@pytest.fixture
def kafka(broker):
    if not broker.real:
        pytest.skip("needs real Kafka, and Java or Maven is missing")
    return broker


@pytest.fixture
def name(broker, monkeypatch):
    name = f"test-{secrets.token_hex(4)}"
    if not broker.real:
        monkeypatch.setenv("PYTHONPATH", str(MOCK_SITE))
        broker.create(*service_plan(Settings(name=name)))
    return name


@pytest.fixture
def flags(broker, name):
    return [
        "--broker",
        broker.address,
        "--name",
        name,
        "--partitions",
        broker.partitions,
        "--session-timeout",
        "6s",
    ]


@pytest.fixture(scope="session")
def world():
    return fleet(20, 500, 2)


@pytest.fixture(scope="session")
def expected(world):
    links = batch_links(world.left, world.right)
    assert len(links) >= 8
    return links
