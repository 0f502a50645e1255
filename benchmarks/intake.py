"""How many records a second a worker takes from a topic, in each form.

    python -m benchmarks.intake [--data FOLDER] [FORM]...

One reader fetches cab-400's records from real Kafka and parses them, as a shard does at intake.
Time is the reader's own on a core, the least of several runs, so other load matters little.
"""

import argparse
import asyncio
import gc
import json
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import polars as pl

from benchmarks.inputs import cabs
from slim_stream.runtime.kafka import clients
from slim_stream.runtime.kafka.fetching import Fetcher
from slim_stream.runtime.kafka.input_topics import InputTopics
from slim_stream.runtime.kafka.reader import Reader, Wanted
from slim_stream.runtime.registry import registry_of
from slim_stream.settings import Settings
from slim_stream.stages.arrivals import Cursors
from tests.support import registry as support
from tests.support.kafka import Kafka, create_topic

RUNS = 9
Messages = list[tuple[bytes | None, bytes]]


def as_json(shape: Callable[..., Any], quoted_time: bool = True) -> Callable[..., Messages]:
    def write(registry: object, topic: str, records: pl.DataFrame) -> Messages:
        if quoted_time:
            records = records.with_columns(pl.from_epoch("time", "ms").dt.to_string("%FT%TZ"))
        rows = records.select("entity", "time", "lat", "lon").iter_rows()
        return [(None, json.dumps(shape(*row), separators=(",", ":")).encode()) for row in rows]

    return write


def flat(entity: str, time: Any, lat: float, lon: float) -> dict[str, Any]:
    return {"entity": entity, "time": time, "lat": lat, "lon": lon}


def nested(entity: str, time: str, lat: float, lon: float) -> dict[str, Any]:
    return {"device": {"id": entity}, "position": {"at": time, "lat": lat, "lon": lon}}


# How each is written, and its mapping.
FORMS = {
    "flat": (as_json(flat), ""),
    "flat-epochs": (as_json(flat, quoted_time=False), ""),
    "nested": (
        as_json(nested),
        "entity=device.id,time=position.at,lat=position.lat,lon=position.lon",
    ),
    "debezium": (as_json(lambda *row: {"before": None, "after": flat(*row), "op": "c"}), ""),
    "quoted": (as_json(lambda *row: flat(*map(str, row)), quoted_time=False), ""),
    "avro": (support.avro_fixes, support.FIX_FIELDS),
    "protobuf": (support.protobuf_fixes, support.FIX_FIELDS),
}


async def seconds_to_read(settings: Settings, records: int) -> float:
    async with clients.started(clients.consumer(settings), settings) as client:
        reader = Reader(Fetcher(client).fetch, asyncio.to_thread, settings, registry_of(settings))
        wanted = Wanted(await InputTopics(client, settings).extents(), Cursors(), records, True)
        began_s = time.process_time()
        reading = await reader.read(wanted)
        assert reading.arrivals.count == records, reading.arrivals.refusals
        return time.process_time() - began_s


def measure(forms: list[str], data: Path | None, folder: Path) -> None:
    records = cabs("cab-400", data).frames()[0]
    with Kafka(folder) as kafka, support.MockRegistry() as registry:
        settings = {}
        for form in forms:
            write, fields = FORMS[form]
            create_topic(kafka.address, form)
            support.produce_keyed(kafka.address, form, write(registry, form, records))
            url = registry.url if "@key" in fields else None
            settings[form] = Settings(
                broker=kafka.address, left_topic=form, left_fields=fields, schema_registry=url
            )
        gc.freeze()
        gc.set_threshold(200_000)  # as a worker does
        runs = [
            {form: asyncio.run(seconds_to_read(settings[form], len(records))) for form in forms}
            for _ in range(RUNS)
        ]
    rates = {form: len(records) / min(run[form] for run in runs) for form in forms}
    for form, rate in rates.items():
        print(f"{form:12} {rate:9,.0f} records/s {rate / rates[forms[0]]:5.0%}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("forms", nargs="*", metavar="FORM", help=f"any of {', '.join(FORMS)}")
    parser.add_argument("--data", type=Path, help="the real traces; by default, simulated ones")
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        measure(arguments.forms or list(FORMS), arguments.data, Path(scratch))
