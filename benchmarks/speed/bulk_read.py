"""The least that any Python consumer does: read both topics with aiokafka and decode the JSON.

python -m benchmarks.speed.bulk_read BROKER NAME COUNT
"""

import asyncio
import gc
import sys

import msgspec
from aiokafka import AIOKafkaConsumer


async def read(broker: str, name: str, count: int) -> None:
    topics, decode = (
        (f"{name}.records.left", f"{name}.records.right"),
        msgspec.json.Decoder().decode,
    )
    options = {"auto_offset_reset": "earliest", "max_partition_fetch_bytes": 2 << 20}
    async with AIOKafkaConsumer(*topics, bootstrap_servers=broker, **options) as consumer:
        while count > 0:
            for messages in (await consumer.getmany(timeout_ms=1000, max_records=20_000)).values():
                count -= len([decode(message.value) for message in messages])


if __name__ == "__main__":
    gc.disable()  # the worker also keeps the collector out of its way
    asyncio.run(asyncio.wait_for(read(sys.argv[1], sys.argv[2], int(sys.argv[3])), 1800))
