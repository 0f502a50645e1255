"""The latest messages of a topic, read without joining a group or moving any offset."""

import time
from typing import Any

from aiokafka import TopicPartition

from slim_stream.errors import SlimError
from slim_stream.reading.framing import schema_id
from slim_stream.reading.inspection import Sample
from slim_stream.runtime.kafka import clients
from slim_stream.runtime.kafka.input_topics import InputTopics
from slim_stream.runtime.registry import registry_of
from slim_stream.settings import Settings

_MESSAGES = 500
_MOST_BYTES = 4_000_000
_PATIENCE_S = 20


async def sample_topic(topic: str, settings: Settings) -> Sample:
    registry = registry_of(settings)
    async with clients.started(clients.consumer(settings), settings) as client:
        only = settings.model_copy(update={"left_topic": topic, "right_topic": topic})
        if not (extents := await InputTopics(client, only).extents()):
            raise SlimError(f"there is no topic {topic}; check --topic and --broker")
        filled = {TopicPartition(topic, e.partition): e for e in extents if e.stable > e.start}
        client.assign(list(filled))
        for at, extent in filled.items():
            client.seek(at, max(extent.start, extent.stable - _MESSAGES // len(filled) - 2))
        messages = await _read(client, {at: extent.stable for at, extent in filled.items()})
    if not messages:
        raise SlimError(f"{topic} holds no committed messages; send some, or check --topic")

    held = [message for message in messages if message.value is not None]
    values, keys = [each.value for each in held], [each.key for each in held]
    if registry:
        if trouble := await registry.fetch(_schemas_named(values)):
            raise SlimError(trouble)
        await registry.fetch(_schemas_named(keys))  # a binary integer may only look framed
    return Sample(values, keys, len(messages) - len(held), registry.schemas if registry else {})


def _schemas_named(messages: list[Any]) -> list[int]:
    return [number for number in dict.fromkeys(map(schema_id, messages)) if number is not None]


async def _read(client: Any, ends: dict[TopicPartition, int]) -> list[Any]:
    messages: list[Any] = []
    size, deadline = 0, time.monotonic() + _PATIENCE_S
    while size < _MOST_BYTES and time.monotonic() < deadline:
        if not (behind := [at for at, end in ends.items() if await client.position(at) < end]):
            break
        for batch in (await client.getmany(*behind, timeout_ms=200, max_records=50)).values():
            messages += batch
            size += sum(len(message.value or b"") for message in batch)
    return messages
