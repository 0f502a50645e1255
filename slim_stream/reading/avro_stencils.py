"""Stencils for Avro, which spare fastavro's object for each value.

A stencil is a list of steps over a message's bytes. On the way to a field, each union must take
the branch that it took in the sample, so the sample's layout holds. Elsewhere any value will do,
if fastavro would read it. The encoding: https://avro.apache.org/docs/1.12.0/specification/
"""

from collections.abc import Mapping
from dataclasses import dataclass
from itertools import count
from typing import Any, NamedTuple

import msgspec
import numpy as np

from slim_stream import limits
from slim_stream.reading.layouts import Layout, Leaf, Tree
from slim_stream.reading.packed import Bytes, Texts, as_text, varint
from slim_stream.reading.splitting import FRAME_BYTES
from slim_stream.reading.stencils import ENTITY, LONGEST_STENCIL, TIME, UNUSED, Traced, instant_ms
from slim_stream.settings import RECORD_FIELDS
from slim_stream.tables.arrays import Floats, Ints, Rows
from slim_stream.tables.compiled import inlined, kernel

# What a step does.
(
    _BYTE,  # requires the byte ``least``
    _JUMP,  # goes on at ``target``
    _BRANCH,  # reads a union's index, and takes that one of the jumps that follow
    _ITEM,  # starts the next item of an array or map, or goes on at ``target``
    _WHOLE,  # reads a number from ``least`` to ``most``
    _OPAQUE,  # this and the rest read ``size`` bytes
    _TEXT,
    _REAL,
    _DECIMAL,
) = range(9)
_PREFIXED = -1  # in place of a size that the message gives
_MOST_STEPS = 2000  # named types can unfold to any size
_ID_DIGITS = 19
_DAY_MS = 86_400_000
# Beyond these, fastavro may fail to make a date or time of the number.
_RANGES = {
    ("int", None): (-(2**31), 2**31 - 1),
    ("long", None): (-(2**63), 2**63 - 1),
    ("int", "date"): (-700_000, 2_900_000),
    ("int", "time-millis"): (0, _DAY_MS - 1),
    ("long", "time-micros"): (0, 1000 * _DAY_MS - 1),
    ("long", "local-timestamp-millis"): (-(6 * 10**13), 25 * 10**13),
    ("long", "local-timestamp-micros"): (-(6 * 10**16), 25 * 10**16),
}


class _Step(NamedTuple):
    action: int
    field: int = UNUSED
    size: int = _PREFIXED
    least: int = 0
    most: int = 0
    target: int = 0
    divisor: int = 1


_PLAIN = {
    "boolean": _Step(_OPAQUE, size=1),
    "float": _Step(_REAL, size=4),
    "double": _Step(_REAL, size=8),
    "bytes": _Step(_OPAQUE),
    "string": _Step(_TEXT),
}
_SPELLINGS = {"entity": (_TEXT, _WHOLE), "time": (_TEXT, _WHOLE, _REAL)}
_NUMBERS = (_WHOLE, _REAL, _DECIMAL)


class _Unusual(Exception):
    """The message is left to fastavro."""


@dataclass(frozen=True)
class AvroStencil:
    steps: list[_Step]

    @classmethod
    def cut(
        cls, schema: Any, named: Mapping[str, Any], message: bytes, item: bytes, layout: Layout
    ) -> "AvroStencil | None":
        """From a message that the schema reads as an item that the layout takes."""
        cutter = _Cutter(message, named)
        try:
            cutter.follow(schema, layout.tree, 0)
        except _Unusual:
            return None
        fields = sorted(RECORD_FIELDS[s.field] for s in cutter.steps if s.field != UNUSED)
        return cls(cutter.steps) if fields == layout.fields_in(item) else None

    def trace(self, texts: Texts) -> Traced:
        stops, strings, ids, numbers = self.walk(texts)
        fits = stops == texts.stops
        if as_text(strings.data) is None:
            fits &= [as_text(each) is not None for each in strings.listed()]
        has_instants = any(step.field == TIME and step.action == _TEXT for step in self.steps)
        return Traced(fits, ids, numbers, has_instants)

    def walk(self, texts: Texts) -> tuple[Ints, Texts, Texts, Floats]:
        """Of each message: where the steps stop, all its strings in one, its id and its numbers."""
        count, bounds = len(texts), np.column_stack([texts.starts, texts.stops])
        numbers, ids = np.zeros((len(RECORD_FIELDS), count)), np.zeros((count, 2), np.int64)
        strings = np.empty((texts.stops - texts.starts).sum() + _ID_DIGITS * count, np.uint8)
        stops, cuts = _walk(texts.array, bounds, np.array(self.steps), numbers, ids, strings)
        data = strings[: cuts[-1]].tobytes()
        return stops, Texts(data, cuts[:-1], cuts[1:]), Texts(data, *ids.T), numbers


class _Cutter:
    def __init__(self, message: bytes, named: Mapping[str, Any]) -> None:
        self._message, self._named = Texts(message, np.array([0]), np.array([len(message)])), named
        self.steps = [_Step(_BYTE, least=byte) for byte in message[:FRAME_BYTES]]
        self._visits = count()

    def follow(self, schema: Any, node: Tree | Leaf | None, depth: int) -> None:
        """Add the steps for the sample's next value, of which the layout asks ``node``."""
        schema = self._resolved(schema, depth)
        if node is None or (isinstance(node, Leaf) and node.kind is msgspec.Raw):
            self._pass(schema, depth)
        elif isinstance(schema, list):
            self.follow(schema[self._same_number()], node, depth)
        elif isinstance(node, Leaf):
            self._leaf(schema, node.field)
        elif "fields" in schema:
            for field in schema["fields"]:
                self.follow(field["type"], node.get(field["name"]), depth + 1)
        elif schema["type"] == "array":
            for index in range(self._same_number()):
                self.follow(schema["items"], node.get(str(index)), depth + 1)
            if self._same_number():  # it has a second block
                raise _Unusual
        else:
            raise _Unusual

    def _leaf(self, schema: Any, field: str | None) -> None:
        if schema["type"] == "null":
            return
        step = _step_for(schema)
        if field is None:
            self._same(step)
            return
        is_plain = step.action == _DECIMAL or (step.action != _OPAQUE and _is_bare(schema))
        if not is_plain or step.action not in _SPELLINGS.get(field, _NUMBERS):
            raise _Unusual
        self.steps.append(step._replace(field=RECORD_FIELDS.index(field)))

    def _pass(self, schema: Any, depth: int) -> None:
        """Add the steps for any value of this schema."""
        schema, steps = self._resolved(schema, depth), self.steps
        if isinstance(schema, list):
            steps.append(_Step(_BRANCH, most=len(schema) - 1))
            entries, exits = [self._jump() for _ in schema], []
            for entry, branch in zip(entries, schema, strict=True):
                self._land(entry)
                self._pass(branch, depth)
                exits.append(self._jump())
            for jump in exits:
                self._land(jump)
        elif "fields" in schema:
            for field in schema["fields"]:
                self._pass(field["type"], depth + 1)
        elif schema["type"] in ("array", "map"):
            loop = self._jump(_ITEM)
            for part in [schema["items"]] if "items" in schema else ["string", schema["values"]]:
                self._pass(part, depth + 1)
            steps.append(_Step(_JUMP, target=loop))
            self._land(loop)
        elif schema["type"] != "null":
            steps.append(_step_for(schema))

    def _jump(self, action: int = _JUMP) -> int:
        self.steps.append(_Step(action))
        return len(self.steps) - 1

    def _land(self, jump: int) -> None:
        self.steps[jump] = self.steps[jump]._replace(target=len(self.steps))

    def _same(self, step: _Step) -> bytes:
        """Require the very bytes that this step would read of the sample."""
        start, stop = self._reach(self.steps), self._reach([*self.steps, step])
        read = self._message.data[start:stop]
        self.steps += [_Step(_BYTE, least=byte) for byte in read]
        return read

    def _same_number(self) -> int:
        """A union's index or a count of items, of one byte."""
        first, *more = self._same(_Step(_WHOLE, most=63))
        if more:
            raise _Unusual
        return first >> 1

    def _reach(self, steps: list[_Step]) -> int:
        (stop,), *_ = AvroStencil(steps).walk(self._message)
        if stop > len(self._message.data):
            raise _Unusual
        return int(stop)

    def _resolved(self, schema: Any, depth: int) -> Any:
        if next(self._visits) > _MOST_STEPS or depth >= limits.MAX_NESTING:
            raise _Unusual
        return self._named.get(schema, {"type": schema}) if isinstance(schema, str) else schema


def _is_bare(schema: dict[str, Any]) -> bool:
    return "logicalType" not in schema and "symbols" not in schema


def _step_for(schema: dict[str, Any]) -> _Step:
    """Of a value that holds no others."""
    kind, logical = schema["type"], schema.get("logicalType")
    if kind == "enum":
        return _Step(_WHOLE, most=len(schema["symbols"]) - 1)
    if (kind, logical) in _RANGES:
        least, most = _RANGES[kind, logical]
        return _Step(_WHOLE, least=least, most=most)
    step = _Step(_OPAQUE, size=schema["size"]) if kind == "fixed" else _PLAIN.get(kind)
    if step and logical is None:
        return step
    digits, scale = schema.get("precision"), schema.get("scale", 0)
    if (
        kind not in ("bytes", "fixed")
        or logical != "decimal"
        or not (step and digits)
        or scale > 18
    ):
        raise _Unusual
    # A float holds fifteen digits exactly, and fastavro rounds to the precision.
    return step._replace(action=_DECIMAL, most=10 ** min(digits, 15) - 1, divisor=10**scale)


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
            if action == _BYTE:
                at = at + 1 if at < end and data[at] == least else end + 1
            elif action == _JUMP:
                step = target
            elif action == _ITEM:
                if not items_left[step - 1]:
                    at, items_left[step - 1] = _block(data, at, end)
                if items_left[step - 1]:
                    items_left[step - 1] -= 1
                else:
                    step = target
            elif action <= _WHOLE:
                at, whole = varint(data, at, end)
                if not least <= whole <= most or (field == ENTITY and whole < 0):
                    at = end + 1
                elif action == _BRANCH:
                    step += whole
                elif field == ENTITY:
                    used = _write_digits(whole, strings, used)
                number = float(whole)
            else:
                start, size = varint(data, at, end) if size == _PREFIXED else (at, size)
                at = start + size if 0 <= size <= end - start else end + 1
                if at > end:
                    break
                if action == _TEXT and field == TIME:
                    number = instant_ms(data, start, at)
                elif action == _TEXT:
                    strings[used] = 0  # so that no two halves make a character
                    first, used = used + 1, used + 1 + size
                    for i in range(size):
                        strings[first + i] = data[start + i]
                elif field != UNUSED and action == _DECIMAL:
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
