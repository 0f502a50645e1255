"""Which buckets an entity joins: one a band, and one for each kind of visit it makes.

A membership is a row (entity, key, weight). The two low bits of a key give the bucket's kind.
"""

from dataclasses import dataclass

import numpy as np

from slim_stream.linkage import rows as R
from slim_stream.linkage.cells import level_mask, mix
from slim_stream.linkage.compiled import kernel
from slim_stream.linkage.records import ENTITY, TIME, Ints, Rows

KEY, WEIGHT = 1, 2
VISIT = 0  # members vote for each other, and each keeps its best partners
BAND = 1  # all members are candidates
EVERYONE = 2  # likewise, and never too hot
KIND_BITS = 3

_KEYS = 1 << 62
_CLASSES_PER_OCTAVE = 3


@dataclass(frozen=True)
class Plan:
    """How a method finds candidates by rare visits."""

    visits: tuple[tuple[int, int], ...]  # (cell level, seconds in a time step or 0 for any time)
    budget: int  # an entity with more records keeps only budget / records of its visit keys
    partners: int  # how many an entity nominates
    least_share: float  # of its best partner's votes, that any after the second must have
    long_partners: int | None = None  # fewer partners, for an entity that fills the budget


def size_classes(record_counts: Ints) -> Ints:
    """Record counts rounded down to a third of an octave.

    An entity's sampling rate and weight follow its class, so they change seldom as it grows.
    """
    bounds = R.unique((2 ** (np.arange(120) / _CLASSES_PER_OCTAVE) + 1e-6).astype(np.int64))
    return np.append(0, bounds)[np.searchsorted(bounds, record_counts, side="right")]


def key_bounds(classes: Ints, plan: Plan) -> Ints:
    """Visit keys below its bound are kept. Keys are hashes, so two entities keep the same ones."""
    return _KEYS // classes * np.minimum(classes, plan.budget)


def vote_weights(classes: Ints, plan: Plan) -> Ints:
    """1 / sqrt(keys kept), so that a busy entity is not everybody's best partner."""
    return (4096 / np.sqrt(np.minimum(classes, plan.budget))).astype(np.int64)


def visit_memberships(records: Rows, leaf_cells: Ints, classes: Ints, plan: Plan) -> Rows:
    """``classes`` holds the size class of each entity in ``records``, in order."""
    kinds = np.array([(level_mask(level), span * 1000) for level, span in plan.visits], np.int64)
    starts = R.group_starts(records, 1)
    found = np.empty((len(records) * len(kinds), 3), np.int64)
    limits = R.table(key_bounds(classes, plan), vote_weights(classes, plan))
    return R.distinct(found[: _visits(records, leaf_cells, starts, limits, kinds, found)], 2)


def band_memberships(bands: Rows) -> Rows:
    keys = bands[:, 2] & _KEYS - 1 - KIND_BITS | BAND
    return R.distinct(R.table(bands[:, ENTITY], keys, 0), 2)


def everyone_memberships(entities: Ints) -> Rows:
    return R.table(entities, EVERYONE, 0)


@kernel
def _visits(
    records: Rows, leaf_cells: Ints, starts: Ints, limits: Rows, kinds: Rows, found: Rows
) -> int:
    out = 0
    for entity in range(len(limits)):
        for kind in range(len(kinds)):
            mask, span_ms = kinds[kind, 0], kinds[kind, 1]
            step_end, salt, previous = R.LOWEST, mix(mix(mask) + span_ms), -1
            for i in range(starts[entity], starts[entity + 1]):
                if span_ms and records[i, TIME] >= step_end:
                    step_end = (records[i, TIME] // span_ms + 1) * span_ms
                    salt = mix(mix(mix(mask) + span_ms) + step_end)
                key = mix(salt + (leaf_cells[i] & mask)) & _KEYS - 1 - KIND_BITS
                if key < limits[entity, 0] and key != previous:
                    found[out, ENTITY], found[out, KEY] = records[i, ENTITY], key
                    found[out, WEIGHT], previous = limits[entity, 1], key
                    out += 1
    return out
