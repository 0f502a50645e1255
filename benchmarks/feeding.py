"""Sending records to Kafka as ``slim-stream replay`` does, from tables in memory."""

import asyncio

import polars as pl

from slim_stream.client.replay import kafka_sender, send_in_order
from slim_stream.settings import Settings

Frames = tuple[pl.DataFrame, pl.DataFrame]


def send(frames: Frames, broker: str, name: str, speed: float | None = None) -> None:
    settings = Settings(broker=broker, name=name)

    async def run() -> None:
        async with kafka_sender(settings) as sender:
            await send_in_order(frames, sender, settings, speed, lambda done: None)

    asyncio.run(run())


def between(frames: Frames, start_ms: float, stop_ms: float) -> Frames:
    left, right = (
        f.filter(pl.col("time").is_between(start_ms, stop_ms, closed="left")) for f in frames
    )
    return left, right


def time_at(frames: Frames, share: float) -> int:
    """The time before which this share of the records lies."""
    times = pl.concat([frame["time"] for frame in frames])
    return int(times.quantile(share)) + (share == 1)


def size(frames: Frames) -> int:
    return sum(map(len, frames))
