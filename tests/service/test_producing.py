"""The shared producer, after a write that Kafka never answered."""

import asyncio

import pytest

from slim_stream.errors import UnavailableError
from slim_stream.runtime.kafka.producing import SharedProducer
from slim_stream.settings import Settings
from tests.support.kafka import create_topic, read_topic


def test_it_is_not_ready_until_it_has_been_replaced(kafka, name):
    async def write():
        async with SharedProducer(Settings(broker=kafka.address)) as producer:
            await producer.send(name, [(None, b"before")])
            with kafka.silent():
                with pytest.raises(UnavailableError, match="leaders"):
                    await producer.send(name, [(None, b"unanswered")], patience_s=0.2)
                assert not producer.ready
            await producer.send(name, [(None, b"after")])
            assert producer.ready

    create_topic(kafka.address, name)
    asyncio.run(write())
    values = [message.value() for message in read_topic(kafka.address, name)]
    assert [value for value in values if value != b"unanswered"] == [b"before", b"after"]


def test_a_write_queued_behind_a_refused_one_gets_through(kafka, name):
    async def write():
        async with SharedProducer(Settings(broker=kafka.address)) as producer:
            await producer.send(name, [(None, b"before")])
            writes = (producer.send(name, [(None, value)]) for value in (b"x" * 5000, b"behind"))
            return await asyncio.gather(*writes, return_exceptions=True)

    create_topic(kafka.address, name, config={"max.message.bytes": "1000"})
    refused, (_, offset) = asyncio.run(write())
    assert "max.message.bytes" in str(refused)
    assert read_topic(kafka.address, name)[offset].value() == b"behind"
