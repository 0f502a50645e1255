"""What a shard contributes to learning: bounded samples, chosen by hash and so by no one shard."""

import numpy as np

from slim_stream.linkage import clock
from slim_stream.linkage import rows as R
from slim_stream.linkage.cells import mix
from slim_stream.linkage.compiled import kernel
from slim_stream.linkage.likelihood.atlas import z_code
from slim_stream.linkage.records import (
    ENTITY,
    PLACE,
    TIME,
    Arrays,
    Ints,
    Mask,
    Rows,
    side_of,
    split_sides,
)

WHOLE_RECORDS = 512  # two histories no longer than this are compared whole

_RUN_RECORDS = 30_000  # a side
_VISITS = 130_000
_PART_RECORDS = 128
_STRIDES = (1, 4, 16, 64)
_HASHES, _KEYS = 2.0**63, 1 << 62


def observe(records: Rows, totals: tuple[int, int]) -> Arrays:
    """Sample runs of records to learn motion from, and visits to learn popularity from.

    A run is a short history entire, or a stretch of a long one. Some stretches skip records, so
    that dense data shows its long gaps too. A run's rows are keyed by its side and a hash.
    """
    runs, sizes = [], []
    for rows, total in zip(split_sides(records), totals, strict=True):
        starts = R.group_starts(rows, 1)
        picks = _pick_runs(rows, starts, _RUN_RECORDS / max(1, total))
        run = rows[picks[:, 0]]
        run[:, ENTITY] = side_of(run[:, ENTITY]) << 62 | picks[:, 1]
        runs.append(run)
        sizes.append((len(starts) - 1, len(rows)))
    visits = _pick_visits(records, _VISITS / max(1, sum(totals)))
    # A thousand returns by one entity are one visit: they make no place popular.
    _, distinct = np.unique(visits[:, 0], return_index=True)
    return {
        "runs": np.concatenate(runs),
        "visits": visits[distinct, 1],
        "sites": clock.sample_visits(records, totals)["visits"],
        "sizes": np.array(sizes, np.int64),
    }


def run_gaps_ms(runs: Rows) -> Ints:
    return np.diff(runs[:, TIME])[np.diff(runs[:, ENTITY]) == 0]


def is_whole(run_keys: Ints) -> Mask:
    return run_keys & 1 == 1


@kernel
def _pick_runs(rows: Rows, starts: Ints, rate: float) -> Rows:
    """(row, run key) of every sampled record. The key's last bit says that the run is whole."""
    picks = np.empty((2 * len(rows), 2), np.int64)
    count = 0
    for entity in range(len(starts) - 1):
        start, stop = starts[entity], starts[entity + 1]
        whole = stop - start <= WHOLE_RECORDS
        length = WHOLE_RECORDS if whole else _PART_RECORDS
        for stride in _STRIDES:
            for first in range(start, stop, length * stride):
                draw = mix(mix(rows[start, ENTITY] + stride) + first - start)
                if abs(draw) < rate * _HASHES:
                    key = (mix(draw) & _KEYS - 2) | whole
                    for row in range(first, min(stop, first + length * stride), stride):
                        picks[count, 0], picks[count, 1] = row, key
                        count += 1
            if whole:
                break
    return picks[:count]


@kernel
def _pick_visits(records: Rows, rate: float) -> Rows:
    """(hash of entity and cell, cell) of every sampled record."""
    picks = np.empty((len(records), 2), np.int64)
    count = 0
    for row in range(len(records)):
        code = z_code(records[row, PLACE])
        draw = mix(records[row, ENTITY] ^ code)
        if abs(draw) < rate * _HASHES:
            picks[count, 0], picks[count, 1] = draw, code
            count += 1
    return picks[:count]
