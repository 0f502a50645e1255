"""A Quix Streams application that only counts each entity's records in its RocksDB state.

python quix_count.py BROKER NAME COUNT FOLDER, in an environment that has quixstreams
"""

import sys

from quixstreams import Application, State
from quixstreams.models import Deserializer


class AnyKey(Deserializer):
    """State needs a key, and these messages have none."""

    def __call__(self, value: bytes, ctx: object) -> bytes:
        return b"all"


def count(record: dict, state: State) -> None:
    state.set(record["entity"], state.get(record["entity"], 0) + 1)


if __name__ == "__main__":
    broker, name, records, folder = sys.argv[1:]
    app = Application(
        broker, consumer_group=f"{name}-quix", auto_offset_reset="earliest", state_dir=folder
    )
    for side in ("left", "right"):
        topic = app.topic(f"{name}.records.{side}", key_deserializer=AnyKey())
        app.dataframe(topic).update(count, stateful=True)
    app.run(count=int(records), collect=False)
