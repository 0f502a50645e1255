"""The steps of an Avro stencil, and the kernel that takes them over many messages.

The encoding is that of https://avro.apache.org/docs/1.12.0/specification/.
"""

from typing import NamedTuple

import numpy as np

from slim_stream.reading.packed import Bytes, Texts, varint
from slim_stream.reading.stencils import ENTITY, LONGEST_STENCIL, TIME, UNUSED, instant_ms
from slim_stream.settings import RECORD_FIELDS
from slim_stream.tables.arrays import Floats, Ints, Rows
from slim_stream.tables.compiled import inlined, kernel

# What a step does.
(
    BYTE,  # requires the byte ``least``
    JUMP,  # goes on at ``target``
    BRANCH,  # reads a union's index, and takes that one of the jumps that follow
    ITEM,  # starts the next item of an array or map, or goes on at ``target``
    WHOLE,  # reads a number from ``least`` to ``most``
    OPAQUE,  # this and the rest read ``size`` bytes
    TEXT,
    REAL,
    DECIMAL,
) = range(9)
_PREFIXED = -1  # in place of a size that the message gives
_ID_DIGITS = 19


class Step(NamedTuple):
    action: int
    field: int = UNUSED
    size: int = _PREFIXED
    least: int = 0
    most: int = 0
    target: int = 0
    divisor: int = 1


def walk(steps: list[Step], texts: Texts) -> tuple[Ints, Texts, Texts, Floats]:
    """Of each message: where the steps stop, all its strings in one, its id and its numbers."""
    count, bounds = len(texts), np.column_stack([texts.starts, texts.stops])
    numbers, ids = np.zeros((len(RECORD_FIELDS), count)), np.zeros((count, 2), np.int64)
    strings = np.empty((texts.stops - texts.starts).sum() + _ID_DIGITS * count, np.uint8)
    stops, cuts = _walk(texts.array, bounds, np.array(steps), numbers, ids, strings)
    data = strings[: cuts[-1]].tobytes()
    return stops, Texts(data, cuts[:-1], cuts[1:]), Texts(data, *ids.T), numbers


@kernel
def _walk(
    data: Bytes, bounds: Rows, steps: Rows, numbers: Floats, ids: Rows, strings: Bytes
) -> tuple[Ints, Ints]:
    """Where each message's steps stop, past its end if one fails; and where its strings lie."""
    stops, cuts = np.empty(len(bounds), np.int64), np.zeros(len(bounds) + 1, np.int64)
    items_left = np.zeros(len(steps), np.int64)
    for row in range(len(bounds)):
        (at, end), step, used = bounds[row], 0, cuts[row]
        if end - at > LONGEST_STENCIL:
            at = end + 1
        while step < len(steps) and at <= end:
            action, field, size, least, most, target, divisor = steps[step]
            step, number, first = step + 1, 0.0, used
            if action == BYTE:
                at = at + 1 if at < end and data[at] == least else end + 1
            elif action == JUMP:
                step = target
            elif action == ITEM:
                if not items_left[step - 1]:
                    at, items_left[step - 1] = _block(data, at, end)
                if items_left[step - 1]:
                    items_left[step - 1] -= 1
                else:
                    step = target
            elif action <= WHOLE:
                at, whole = varint(data, at, end)
                if not least <= whole <= most or (field == ENTITY and whole < 0):
                    at = end + 1
                elif action == BRANCH:
                    step += whole
                elif field == ENTITY:
                    used = _write_digits(whole, strings, used)
                number = float(whole)
            else:
                start, size = varint(data, at, end) if size == _PREFIXED else (at, size)
                at = start + size if 0 <= size <= end - start else end + 1
                if at > end:
                    break
                if action == TEXT and field == TIME:
                    number = instant_ms(data, start, at)
                elif action == TEXT:
                    strings[used] = 0  # so that no two halves make a character
                    first, used = used + 1, used + 1 + size
                    for i in range(size):
                        strings[first + i] = data[start + i]
                elif field != UNUSED and action == DECIMAL:
                    number = _unscaled(data, start, at, most) / divisor
                elif field != UNUSED:
                    number = _real(data, start, size)
            if not np.isfinite(number):
                at = end + 1
            elif field == ENTITY:
                ids[row] = first, used
            elif field != UNUSED:
                numbers[field, row] = number
        if at != end:
            items_left[:], used = 0, cuts[row]
        stops[row], cuts[row + 1] = at, used
    return stops, cuts


@inlined
def _block(data: Bytes, at: int, end: int) -> tuple[int, int]:
    """Where a block's items start, and how many there are. A negative count has a size after it."""
    at, items = varint(data, at, end)
    if items < 0:
        at, items = varint(data, at, end)[0], -items
    return (at, items) if 0 <= items <= end - at else (end + 1, 0)


@inlined
def _real(data: Bytes, start: int, size: int) -> float:
    bits = 0
    for i in range(size):
        bits |= (data[start + i] & 0xFF) << 8 * i
    if size == 4:
        return np.float64(np.int32(bits).view(np.float32))
    return np.int64(bits).view(np.float64)


@inlined
def _unscaled(data: Bytes, start: int, stop: int, most: int) -> float:
    """A decimal's digits. NaN past ``most``."""
    whole = -1 if start < stop and data[start] >= 0x80 else 0
    for at in range(start, stop):
        whole = whole << 8 | data[at]
        if abs(whole) > most:
            return np.nan
    return float(whole)


@inlined
def _write_digits(whole: int, text: Bytes, at: int) -> int:
    stop, rest = at + 1, whole // 10
    while rest:
        stop, rest = stop + 1, rest // 10
    for place in range(stop - 1, at - 1, -1):
        text[place], whole = ord("0") + whole % 10, whole // 10
    return stop
