"""The quickest way to read JSON: a feed's messages differ only in their values.

A stencil is one message with its values cut out. A kernel lays it over the others, and so reads
them with no object made and the GIL free. A layout says which gap is which field. If any message
does not fit, or spells a value unusually, the batch is read the ordinary way.
"""

import re
from dataclasses import dataclass
from datetime import datetime

import numpy as np

from slim_stream import limits
from slim_stream.reading.layouts import Layout
from slim_stream.reading.packed import Texts
from slim_stream.settings import RECORD_FIELDS
from slim_stream.tables.arrays import Floats, Ints, Rows
from slim_stream.tables.compiled import inlined, kernel, mix

Bytes = np.ndarray

_TOKENS = re.compile(rb'("(?:[^"\\]|\\.)*")(\s*:)?|(-?\d[\d.eE+-]*)')
_UNUSED = -1
_ENTITY, _TIME = RECORD_FIELDS.index("entity"), RECORD_FIELDS.index("time")
_TEXT_STOP, _IS_STRING, _FIELD = range(3)  # of a gap: where the text before it ends in the stencil
_MISFIT = -1
_QUOTE, _BACKSLASH, _MINUS, _PLUS, _POINT, _COLON, _ZERO, _T, _Z = b'"\\-+.:0TZ'
_POWERS = 10.0 ** np.arange(23)
_DAYS_BEFORE_MONTH = np.cumsum([0, 31, 28, 31, 30, 31, 30, 31, 31, 30, 31, 30, 31])


@dataclass(frozen=True)
class Traced:
    ids: list[str]  # distinct
    entities: Ints  # the id of each message
    columns: dict[str, np.ndarray]


@dataclass(frozen=True)
class Stencil:
    text: Bytes
    gaps: Rows

    @classmethod
    def cut(cls, message: bytes, layout: Layout) -> "Stencil | None":
        """From a message that the layout takes. None if it spells a field unusually."""
        text, gaps, done, found = bytearray(), [], 0, layout.decode(message)
        for token in _TOKENS.finditer(message):
            is_string = token[3] is None
            field = None if token[2] else _field_at(message, token, layout, found)
            if field is not None:
                text += message[done : token.start() + is_string]
                gaps.append((len(text), is_string, field))
                done = token.end() - is_string
        text += message[done:]
        given = [name for name, get in layout.getters.items() if get(found) is not None]
        kinds = {field: is_string for _, is_string, field in gaps if field != _UNUSED}
        is_plain = isinstance(layout.getters["time"](found), float | datetime)
        is_plain &= all(
            field in (_ENTITY, _TIME) for field, is_string in kinds.items() if is_string
        )
        if not is_plain or sorted(kinds) != sorted(map(RECORD_FIELDS.index, given)):
            return None
        return cls(np.frombuffer(bytes(text), np.uint8), np.array(gaps, np.int64))

    def trace(self, texts: Texts) -> Traced | None:
        data, count = np.frombuffer(texts.data, np.uint8), len(texts)
        bounds = np.column_stack([texts.starts, texts.stops])
        numbers, ids = np.zeros((len(RECORD_FIELDS), count)), np.empty((count, 2), np.int64)
        if not _trace(data, bounds, self.text, self.gaps, numbers, ids):
            return None
        firsts = np.empty(count, np.int64)
        _find_firsts(data, ids, np.full(1 << (2 * count).bit_length(), -1, np.int64), firsts)
        is_first = firsts == np.arange(count)
        try:
            names = [texts.data[start:stop].decode() for start, stop in ids[is_first].tolist()]
        except UnicodeDecodeError:
            return None
        columns = dict(zip(RECORD_FIELDS, numbers, strict=True))
        if any(is_string and field == _TIME for _, is_string, field in self.gaps.tolist()):
            columns["time"] = columns["time"].astype(np.int64).view("datetime64[ms]")
        return Traced(names, (is_first.cumsum() - 1)[firsts], columns)


def _field_at(message: bytes, token: re.Match[bytes], layout: Layout, found: object) -> int | None:
    """What changes when this value does. None if the layout needs it to stay as it is."""
    probes = [b"1", b"2"] if token[3] else [b'"2001-01-01T00:00:00Z"', b'"2002-01-01T00:00:00Z"']
    changed = set()
    for probe in probes:
        try:
            other = layout.decode(message[: token.start()] + probe + message[token.end() :])
        except ValueError:
            return None
        changed |= {name for name, get in layout.getters.items() if get(other) != get(found)}
    return RECORD_FIELDS.index(changed.pop()) if changed else _UNUSED


@kernel
def _trace(data: Bytes, bounds: Rows, text: Bytes, gaps: Rows, numbers: Floats, ids: Rows) -> bool:
    for row in range(len(bounds)):
        (at, end), done = bounds[row], 0
        if end - at > limits.MAX_MESSAGE_BYTES:
            return False
        for gap in range(len(gaps)):
            start = _after_text(data, at, end, text, done, gaps[gap, _TEXT_STOP])
            if start == _MISFIT:
                return False
            done, field, number = gaps[gap, _TEXT_STOP], gaps[gap, _FIELD], 0.0
            if gaps[gap, _IS_STRING]:
                at = start
                while at < end and data[at] != _QUOTE and data[at] != _BACKSLASH and data[at] >= 32:
                    at += 1
                number = _instant_ms(data, start, at) if field == _TIME else 0.0
            else:
                at, number = _number(data, start, end, field)
            if number != number:
                return False
            if field == _ENTITY:
                ids[row] = start, at
            elif field != _UNUSED:
                numbers[field, row] = number
        if _after_text(data, at, end, text, done, len(text)) != end:
            return False
    return True


@inlined
def _after_text(data: Bytes, at: int, end: int, text: Bytes, start: int, stop: int) -> int:
    if at + stop - start > end:
        return _MISFIT
    for i in range(start, stop):
        if data[at + i - start] != text[i]:
            return _MISFIT
    return at + stop - start


@inlined
def _digits(data: Bytes, at: int, end: int, so_far: int) -> tuple[int, int]:
    """Where they stop, and the number with them appended, which wraps past 19 digits."""
    while at < end and _ZERO <= data[at] <= _ZERO + 9:
        so_far, at = 10 * so_far + (data[at] - _ZERO), at + 1
    return at, so_far


@inlined
def _number(data: Bytes, start: int, end: int, field: int) -> tuple[int, float]:
    """Where a JSON number stops, and its value. NaN unless this field reads the same either way."""
    is_negative = start < end and data[start] == _MINUS
    first = start + is_negative
    point, whole = _digits(data, first, end, 0)
    stop, places = point, 0
    if point < end and data[point] == _POINT:
        stop, whole = _digits(data, point + 1, end, whole)
        places = stop - point - 1
    count = point - first + places
    is_json = point > first and stop != point + 1 and (data[first] != _ZERO or point == first + 1)
    if not is_json or (field == _ENTITY and (is_negative or places or count > 18)):
        return stop, np.nan
    if field in (_ENTITY, _UNUSED):
        return stop, 0.0
    if count > 19 or whole < 0 or (count > 15 and field == _TIME and places):
        return stop, np.nan
    value = whole / _POWERS[places]
    # Past 15 digits this can be a last bit off, which must not tip the rounding to microdegrees.
    if count > 15 and places and abs(value * 1e6 % 1 - 0.5) < 1e-6:
        return stop, np.nan
    return stop, -value if is_negative else value


@inlined
def _two(data: Bytes, at: int, most: int) -> int:
    """A number of two digits, or a very negative one."""
    stop, value = _digits(data, at, at + 2, 0)
    return value if stop == at + 2 and value <= most else -(1 << 40)


@inlined
def _instant_ms(data: Bytes, at: int, end: int) -> float:
    """RFC 3339 as it is usually written, from 1970 to 2099. Otherwise NaN."""
    if end - at < 20 or not (
        data[at + 4] == data[at + 7] == _MINUS
        and data[at + 10] == _T
        and data[at + 13] == data[at + 16] == _COLON
    ):
        return np.nan
    years = 100 * _two(data, at, 20) + _two(data, at + 2, 99) - 1970
    month, day, leap = _two(data, at + 5, 12), _two(data, at + 8, 31), years % 4 == 2
    clock = 3600 * _two(data, at + 11, 23) + 60 * _two(data, at + 14, 59) + _two(data, at + 17, 59)
    if years < 0 or month < 1 or day < 1 or clock < 0:
        return np.nan
    if day > _DAYS_BEFORE_MONTH[month] - _DAYS_BEFORE_MONTH[month - 1] + (leap and month == 2):
        return np.nan
    days = 365 * years + (years + 1) // 4 + _DAYS_BEFORE_MONTH[month - 1] + (leap and month > 2)
    zone, nanoseconds, ahead = at + 19, 0, 0
    if data[zone] == _POINT:
        zone, fraction = _digits(data, at + 20, min(end, at + 29), 0)
        nanoseconds = fraction * 10 ** (at + 29 - zone) if zone > at + 20 else -1
    if end - zone == 6 and data[zone] in (_PLUS, _MINUS) and data[zone + 3] == _COLON:
        ahead = 3600 * _two(data, zone + 1, 23) + 60 * _two(data, zone + 4, 59)
    elif end - zone != 1 or data[zone] != _Z:
        return np.nan
    if ahead < 0 or nanoseconds < 0:
        return np.nan
    seconds = 86_400 * (days + day - 1) + clock + (ahead if data[zone] == _MINUS else -ahead)
    return 1000.0 * seconds + (nanoseconds + 500) // 1_000_000 if seconds >= 0 else np.nan


@kernel
def _find_firsts(data: Bytes, ids: Rows, slots: Ints, firsts: Ints) -> None:
    """For each id, the first row that has the same."""
    for row in range(len(ids)):
        (start, stop), slot = ids[row], 0
        for at in range(start, stop):
            slot = 257 * slot + data[at]
        slot = mix(slot) & len(slots) - 1
        while slots[slot] >= 0:
            other_start, other_stop = ids[slots[slot]]
            if _after_text(data, start, stop, data, other_start, other_stop) == stop:
                break
            slot = slot + 1 & len(slots) - 1
        if slots[slot] < 0:
            slots[slot] = row
        firsts[row] = slots[slot]
