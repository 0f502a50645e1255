"""The quickest way to read JSON: a feed's messages differ only in their values.

A stencil is one message with its values cut out. A kernel lays it over the others, and so reads
them with no object made and the GIL free. A layout says which gap is which field. A message that
does not fit, or spells a value unusually, is left for another stencil or the ordinary way.
"""

import re
from dataclasses import dataclass
from datetime import datetime
from typing import Protocol

import numpy as np

from slim_stream import limits
from slim_stream.reading.layouts import Layout
from slim_stream.reading.packed import Bytes, Texts, after_text
from slim_stream.settings import RECORD_FIELDS
from slim_stream.tables.arrays import Floats, Rows
from slim_stream.tables.compiled import inlined, kernel

LONGEST_STENCIL = 5000  # bytes
UNUSED = -1  # in place of a field's number
ENTITY, TIME = RECORD_FIELDS.index("entity"), RECORD_FIELDS.index("time")

_TOKENS = re.compile(rb'("(?:[^"\\]|\\.)*")(\s*:)?|(-?\d[\d.eE+-]*)')
_TEXT_STOP, _IS_STRING, _FIELD = range(3)  # of a gap: where the text before it ends in the stencil
_QUOTE, _BACKSLASH, _MINUS, _PLUS, _POINT, _COLON, _ZERO, _T, _Z = b'"\\-+.:0TZ'
_POWERS = 10.0 ** np.arange(23)
_DAYS_BEFORE_MONTH = np.cumsum([0, 31, 28, 31, 30, 31, 30, 31, 31, 30, 31, 30, 31])


@dataclass(frozen=True)
class Traced:
    """What a stencil finds in each message. Only the values of those that fit mean anything."""

    fits: np.ndarray
    ids: Texts
    numbers: Floats  # a row for each field
    has_instants: bool  # its times were dates, and so are milliseconds whatever their size

    def columns(self, which: np.ndarray) -> dict[str, np.ndarray]:
        columns = {name: row[which] for name, row in zip(RECORD_FIELDS, self.numbers, strict=True)}
        if self.has_instants:
            columns["time"] = columns["time"].astype(np.int64).view("datetime64[ms]")
        return columns


class Stencil(Protocol):
    def trace(self, texts: Texts) -> Traced: ...


@dataclass(frozen=True)
class JsonStencil:
    text: Bytes
    gaps: Rows

    @classmethod
    def cut(cls, message: bytes, item: bytes, layout: Layout) -> "JsonStencil | None":
        """From a message whose one item the layout takes. None if it spells a field unusually."""
        before, is_whole, after = message.partition(item)
        text, gaps, done, found = bytearray(before), [], 0, layout.decode(item)
        for token in _TOKENS.finditer(item):
            is_string = token[3] is None
            field = None if token[2] else _field_at(item, token, layout, found)
            if field is not None:
                text += item[done : token.start() + is_string]
                gaps.append((len(text), is_string, field))
                done = token.end() - is_string
        text += item[done:] + after
        kinds = {RECORD_FIELDS[field]: is_string for _, is_string, field in gaps if field != UNUSED}
        is_plain = isinstance(layout.getters["time"](found), float | datetime)
        is_plain &= not any(kinds.get(name) for name in ("lat", "lon", "accuracy_m"))
        if not is_whole or not is_plain or sorted(kinds) != layout.fields_in(item):
            return None
        return cls(np.frombuffer(bytes(text), np.uint8), np.array(gaps, np.int64))

    def trace(self, texts: Texts) -> Traced:
        count, bounds = len(texts), np.column_stack([texts.starts, texts.stops])
        numbers, ids = np.zeros((len(RECORD_FIELDS), count)), np.zeros((count, 2), np.int64)
        fits = _trace(texts.array, bounds, self.text, self.gaps, numbers, ids)
        has_instants = any(is_string and field == TIME for _, is_string, field in self.gaps)
        return Traced(fits, Texts(texts.data, *ids.T), numbers, has_instants)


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
    return RECORD_FIELDS.index(changed.pop()) if changed else UNUSED


@kernel
def _trace(
    data: Bytes, bounds: Rows, text: Bytes, gaps: Rows, numbers: Floats, ids: Rows
) -> np.ndarray:
    fits = np.zeros(len(bounds), np.bool_)
    for row in range(len(bounds)):
        (at, end), done = bounds[row], 0
        if end - at > limits.MAX_MESSAGE_BYTES:
            continue
        for gap in range(len(gaps)):
            start = after_text(data, at, end, text, done, gaps[gap, _TEXT_STOP])
            if start > end:
                break
            done, field, number = gaps[gap, _TEXT_STOP], gaps[gap, _FIELD], 0.0
            if gaps[gap, _IS_STRING]:
                at = start
                while at < end and data[at] != _QUOTE and data[at] != _BACKSLASH and data[at] >= 32:
                    at += 1
                number = instant_ms(data, start, at) if field == TIME else 0.0
            else:
                at, number = _number(data, start, end, field)
            if number != number:
                break
            if field == ENTITY:
                ids[row] = start, at
            elif field != UNUSED:
                numbers[field, row] = number
        else:
            fits[row] = after_text(data, at, end, text, done, len(text)) == end
    return fits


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
    if not is_json or (field == ENTITY and (is_negative or places or count > 18)):
        return stop, np.nan
    if field in (ENTITY, UNUSED):
        return stop, 0.0
    if count > 19 or whole < 0 or (count > 15 and field == TIME and places):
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
def instant_ms(data: Bytes, at: int, end: int) -> float:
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
