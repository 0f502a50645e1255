"""Avro and Protobuf through real Kafka and a real schema registry, against ``link``.

    python -m benchmarks.registry [--data FOLDER]

The left side is Avro and the right Protobuf, both nested and with the id in the key. Halfway, the
Avro schema gains a field and the registry dies. It comes back empty and is then restored.
"""

import argparse
import tempfile
import time
from pathlib import Path

from benchmarks.inputs import cabs
from tests.support import registry as support
from tests.support.kafka import Kafka, read_topic
from tests.support.workers import Worker, until
from tests.support.worlds import assert_same_links, batch_links

LEFT, RIGHT = "slim.records.left", "slim.records.right"


def check(data: Path | None, folder: Path) -> None:
    left, right = cabs("cab-400", data).frames()
    expected = batch_links(left, right)
    with Kafka(folder / "kafka") as kafka, support.Apicurio(folder / "registry.log") as registry:

        def serialized(part: slice) -> list[list[tuple[bytes, bytes]]]:
            """Registers the same schemas in the same order each time, and so under the same ids."""
            half = len(left) // 2
            return [
                support.avro_fixes(registry, LEFT, left[:half][part]),
                support.protobuf_fixes(registry, RIGHT, right[part]),
                support.avro_fixes(registry, LEFT, left[half:][part], support.AVRO_FIX_2),
            ]

        early_left, all_right, late_left = serialized(slice(None))
        flags = ["--broker", kafka.address, "--schema-registry", registry.url]
        flags += ["--left-fields", support.FIX_FIELDS, "--right-fields", support.FIX_FIELDS]
        with Worker(folder / "worker", *flags, interval="1s") as worker:
            support.produce_keyed(kafka.address, LEFT, early_left)
            support.produce_keyed(kafka.address, RIGHT, all_right[: len(all_right) // 2])
            worker.settle()

            registry.kill()
            support.produce_keyed(kafka.address, LEFT, late_left)
            support.produce_keyed(kafka.address, RIGHT, all_right[len(all_right) // 2 :])
            print(*until(lambda: worker.warnings("registry_unavailable"), "the warning"))
            registry.start()
            until(lambda: "no schemas" in str(worker.warnings("registry_unavailable")), "a change")
            print(*worker.warnings("registry_unavailable"))
            assert worker.request("GET", "/healthz")[0] == 200
            assert worker.get("/v1/status")["accepted"]["left"] == len(early_left)

            serialized(slice(1))
            restored_at = time.monotonic()
            status = worker.settle()
            took_s = time.monotonic() - restored_at
            assert status["accepted"] == {"left": len(left), "right": len(right)}, status
            assert not worker.warnings("registry_unavailable")
            assert not read_topic(kafka.address, "slim.dead-letters")
            assert "restarting" not in worker.log
            assert_same_links(worker.links(), expected)
    print(
        f"{len(left):,} Avro and {len(right):,} Protobuf records gave link's {len(expected)} links "
        f"and scores, {took_s:.0f} s after the "
        "registry was restored, with no dead letter"
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, help="the real traces; by default, simulated ones")
    with tempfile.TemporaryDirectory() as scratch:
        check(parser.parse_args().data, Path(scratch))
