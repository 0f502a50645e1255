"""Entity ids into the ``Names`` table, and out of it."""

import numpy as np

from slim_stream.stages.tables import Names
from slim_stream.tables.arrays import expand

_PAD = b"\xff"  # never part of UTF-8
_WORD = 8  # bytes


def to_table(ids: dict[int, str]) -> Names:
    keys = sorted(ids)
    texts = [ids[key].encode() for key in keys]
    words = np.array([-(-len(text) // _WORD) for text in texts], np.int64)
    data = b"".join(text + _PAD * (-len(text) % _WORD) for text in texts)
    positions, owners = expand(np.zeros_like(words), words)
    entities = np.array(keys, np.int64)[owners]
    return Names(entity=entities, position=positions, word=np.frombuffer(data, "<i8"))


def from_table(names: Names) -> dict[int, str]:
    data, spans = names.word.astype("<i8").tobytes(), names.groups(by=Names.entity)
    return {
        key: data[start:stop].rstrip(_PAD).decode()
        for key, (start, stop) in zip(
            names.firsts().tolist(), (_WORD * spans.rows).tolist(), strict=True
        )
    }
