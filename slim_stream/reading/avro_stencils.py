"""Stencils for Avro, which spare fastavro's object for each value.

A stencil is a list of steps over a message's bytes. On the way to a field, each union must take
the branch that it took in the sample, so the sample's layout holds. Elsewhere any value will do,
if fastavro would read it.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from itertools import count
from typing import Any

import msgspec
import numpy as np

from slim_stream import limits
from slim_stream.reading.avro_steps import (
    BRANCH,
    BYTE,
    DECIMAL,
    ITEM,
    JUMP,
    OPAQUE,
    REAL,
    TEXT,
    WHOLE,
    Step,
    walk,
)
from slim_stream.reading.layouts import Layout, Leaf, Tree
from slim_stream.reading.packed import Texts, from_utf_8
from slim_stream.reading.splitting import FRAME_BYTES
from slim_stream.reading.stencils import LONGEST_STENCIL, TIME, UNUSED, Traced
from slim_stream.settings import RECORD_FIELDS

_MOST_STEPS = 2000  # named types can unfold to any size
_DAY_MS = 86_400_000
# Beyond these, fastavro may fail to make a date or time of the number.
_RANGES = {
    ("int", ""): (-(2**31), 2**31 - 1),
    ("long", ""): (-(2**63), 2**63 - 1),
    ("int", "date"): (-700_000, 2_900_000),
    ("int", "time-millis"): (0, _DAY_MS - 1),
    ("long", "time-micros"): (0, 1000 * _DAY_MS - 1),
    ("long", "local-timestamp-millis"): (-(6 * 10**13), 25 * 10**13),
    ("long", "local-timestamp-micros"): (-(6 * 10**16), 25 * 10**16),
}


_PLAIN = {
    "boolean": Step(OPAQUE, size=1),
    "float": Step(REAL, size=4),
    "double": Step(REAL, size=8),
    "bytes": Step(OPAQUE),
    "string": Step(TEXT),
}
_SPELLINGS = {"entity": (TEXT, WHOLE), "time": (TEXT, WHOLE, REAL)}
_NUMBERS = (WHOLE, REAL, DECIMAL)


class _Unusual(Exception):
    """The message is left to fastavro."""


@dataclass(frozen=True)
class AvroStencil:
    steps: list[Step]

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
        stops, strings, ids, numbers = walk(self.steps, texts)
        fits = stops == texts.stops
        if from_utf_8(strings.data) is None:
            fits &= [from_utf_8(each) is not None for each in strings.listed()]
        has_instants = any(step.field == TIME and step.action == TEXT for step in self.steps)
        return Traced(fits, ids, numbers, has_instants)


class _Cutter:
    def __init__(self, message: bytes, named: Mapping[str, Any]) -> None:
        self._message, self._named = Texts(message, np.array([0]), np.array([len(message)])), named
        self.steps = [Step(BYTE, least=byte) for byte in message[:FRAME_BYTES]]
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
        is_plain = step.action == DECIMAL or _is_bare(schema)
        if not is_plain or step.action not in _SPELLINGS.get(field, _NUMBERS):
            raise _Unusual
        self.steps.append(step._replace(field=RECORD_FIELDS.index(field)))

    def _pass(self, schema: Any, depth: int) -> None:
        """Add the steps for any value of this schema."""
        schema, steps = self._resolved(schema, depth), self.steps
        if isinstance(schema, list):
            steps.append(Step(BRANCH, most=len(schema) - 1))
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
            loop = self._jump(ITEM)
            for part in [schema["items"]] if "items" in schema else ["string", schema["values"]]:
                self._pass(part, depth + 1)
            steps.append(Step(JUMP, target=loop))
            self._land(loop)
        elif schema["type"] != "null":
            steps.append(_step_for(schema))

    def _jump(self, action: int = JUMP) -> int:
        self.steps.append(Step(action))
        return len(self.steps) - 1

    def _land(self, jump: int) -> None:
        self.steps[jump] = self.steps[jump]._replace(target=len(self.steps))

    def _same(self, step: Step) -> bytes:
        """Require the very bytes that this step would read of the sample."""
        start, stop = self._reach(self.steps), self._reach([*self.steps, step])
        read = self._message.data[start:stop]
        self.steps += [Step(BYTE, least=byte) for byte in read]
        return read

    def _same_number(self) -> int:
        """A union's index or a count of items, of one byte."""
        first, *more = self._same(Step(WHOLE, most=63))
        if more:
            raise _Unusual
        return first >> 1

    def _reach(self, steps: list[Step]) -> int:
        (stop,), *_ = walk(steps, self._message)
        if stop > len(self._message.data):
            raise _Unusual
        return int(stop)

    def _resolved(self, schema: Any, depth: int) -> Any:
        if next(self._visits) > _MOST_STEPS or depth >= limits.MAX_NESTING:
            raise _Unusual
        return self._named.get(schema, {"type": schema}) if isinstance(schema, str) else schema


def _is_bare(schema: dict[str, Any]) -> bool:
    return "logicalType" not in schema and "symbols" not in schema


def _step_for(schema: dict[str, Any]) -> Step:
    """Of a value that holds no others."""
    kind, logical = schema["type"], str(schema.get("logicalType", ""))
    if kind == "enum":
        return Step(WHOLE, most=len(schema["symbols"]) - 1)
    if (kind, logical) in _RANGES:
        least, most = _RANGES[kind, logical]
        return Step(WHOLE, least=least, most=most)
    step = _PLAIN.get(kind)
    if kind == "fixed":
        step = Step(OPAQUE, size=_within(schema["size"], 0, LONGEST_STENCIL))
    if step and not logical:
        return step
    if not step or kind not in ("bytes", "fixed") or logical != "decimal":
        raise _Unusual
    # A float holds fifteen digits exactly, and fastavro rounds to the precision.
    digits = min(15, _within(schema.get("precision"), 1, LONGEST_STENCIL))
    divisor = 10 ** _within(schema.get("scale", 0), 0, 18)
    return step._replace(action=DECIMAL, most=10**digits - 1, divisor=divisor)


def _within(number: Any, least: int, most: int) -> int:
    """fastavro does not check a schema's numbers until a value needs them."""
    if type(number) is not int or not least <= number <= most:
        raise _Unusual
    return number
