"""Records as rows of integers, and the keys of their entities.

Files and streams both round to this form, which is why they give the same links.
"""

import hashlib
from bisect import bisect_left
from collections.abc import Iterable
from typing import TypeVar

import numpy as np

from slim_stream.tables.arrays import Ints
from slim_stream.tables.table import Column, Sorted, Table, key

LEFT, RIGHT = 0, 1
MIN_RECORDS = 6  # the paper ignores entities with five records or fewer
SIDE_BIT = 62

S = TypeVar("S", bound=Sorted)


class Track(Table):
    """Where entities were when, in the form that a method scores. It may add columns."""

    entity: Column = key(entity=True)
    time: Column = key()
    place: Column = key()


class Records(Track):
    """Times are in milliseconds, and places as ``places.py`` packs them."""


ENTITY, TIME, PLACE = Track.entity, Track.time, Track.place


def entity_keys(side: int, ids: Iterable[str]) -> Ints:
    """A 62-bit hash of each id below the side's bit, so left keys sort before right keys."""
    digests = b"".join(hashlib.blake2b(name.encode(), digest_size=8).digest() for name in ids)
    return (np.frombuffer(digests, "<u8") >> np.uint64(2)).astype(np.int64) | (side << SIDE_BIT)


def side_of(keys: Ints) -> Ints:
    return keys >> SIDE_BIT


def shifted_right(records: Records, shift_ms: int) -> Records:
    """With so much added to the right side's times."""
    if shift_ms:
        records = records.copy()
        split_sides(records)[1].time += shift_ms
    return records


def split_sides(table: S) -> tuple[S, S]:
    """The left and right parts of a table or delta whose first column is an entity."""
    cut = bisect_left(table.rows[:, ENTITY], 1 << SIDE_BIT)
    return table[:cut], table[cut:]
