"""Entity ids as rows (key, position, 8 bytes), so that they are stored like everything else."""

import numpy as np

from slim_stream.linkage import rows as R
from slim_stream.linkage.records import Rows

_PAD = b"\xff"  # never part of UTF-8


def to_rows(ids: dict[int, str]) -> Rows:
    keys = sorted(ids)
    texts = [ids[key].encode() for key in keys]
    words = np.array([-(-len(text) // 8) for text in texts], np.int64)
    data = b"".join(text + _PAD * (-len(text) % 8) for text in texts)
    positions, owners = R.expand(R.table(np.zeros_like(words), words))
    return R.table(np.array(keys, np.int64)[owners], positions, np.frombuffer(data, "<i8"))


def from_rows(rows: Rows) -> dict[int, str]:
    starts, data = R.group_starts(rows, 1), rows[:, 2].astype("<i8").tobytes()
    spans = R.table(rows[starts[:-1], 0], 8 * starts[:-1], 8 * starts[1:]).tolist()
    return {key: data[start:stop].rstrip(_PAD).decode() for key, start, stop in spans}
