"""The baseline: a Faust agent that only counts. Prints its messages a second.

Usage: python -m benchmarks.speed.counting_agent BROKER NAME MESSAGES
"""

import asyncio
import logging
import os
import sys
import tempfile
import time
from typing import Any

import faust


async def count(broker: str, name: str, messages: int, folder: str) -> float:
    app = faust.App(
        f"{name}-counter",
        broker=f"kafka://{broker}",
        web_enabled=False,
        datadir=folder,
        loop=asyncio.get_running_loop(),
    )
    rate: asyncio.Future[float] = asyncio.Future()

    @app.agent(app.topic(f"{name}.records.left", f"{name}.records.right", value_serializer="raw"))
    async def counter(stream: Any) -> None:
        seen, started = 0, 0.0
        async for _ in stream:
            seen += 1
            if seen == 1:
                started = time.perf_counter()
            elif seen == messages:
                rate.set_result((seen - 1) / (time.perf_counter() - started))

    await app.start()
    return await asyncio.wait_for(rate, 600)


if __name__ == "__main__":
    logging.disable()  # a new broker's coordinator is briefly away, which is logged as an error
    with tempfile.TemporaryDirectory() as scratch:
        counting = count(sys.argv[1], sys.argv[2], int(sys.argv[3]), scratch)
        print(asyncio.new_event_loop().run_until_complete(counting), flush=True)
    os._exit(0)
