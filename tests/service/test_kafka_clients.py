"""Clients whose broker refuses a write, falls silent or goes away."""

import asyncio
from contextlib import ExitStack

import pytest
from aiokafka import TopicPartition

from slim_stream.errors import UnavailableError
from slim_stream.runtime.kafka import clients
from slim_stream.runtime.kafka.producing import SharedProducer
from slim_stream.settings import Settings
from tests.support.kafka import Latency, create_topic, read_topic


def test_the_producer_is_not_ready_until_it_has_been_replaced(kafka, name):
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


def test_stopping_a_consumer_that_has_lost_its_broker_hides_no_error(kafka, name):
    async def fail(cut_off):
        settings = Settings(broker=kafka.proxied)
        client = clients.consumer(settings, retry_backoff_ms=1000)
        async with clients.started(client, settings):
            client.assign([TopicPartition(name, 0)])
            await client.position(TopicPartition(name, 0))
            await asyncio.to_thread(cut_off)
            await client.getmany(timeout_ms=300)  # which leaves a fetch waiting to try again
            raise LookupError

    create_topic(kafka.address, name)
    with ExitStack() as proxy, pytest.raises(LookupError):
        proxy.enter_context(Latency(kafka))
        asyncio.run(fail(proxy.close))
