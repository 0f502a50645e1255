"""Avro messages as JSON, each read by the schema that it was written with."""

import json
from collections.abc import Collection, Sequence
from io import BytesIO
from typing import Any

import fastavro
import msgspec

from slim_stream.reading.avro_stencils import AvroStencil
from slim_stream.reading.layouts import Layout
from slim_stream.reading.splitting import FRAME_BYTES
from slim_stream.reading.stencils import Stencil

# Their numbers are epochs and text already, and making objects of them would triple the cost.
_PLAIN_ENOUGH = ("timestamp-millis", "timestamp-micros", "timestamp-nanos", "uuid")


class AvroSchema:
    def __init__(self, text: str, imports: Sequence[str], paths: Collection[str]) -> None:
        """``paths`` are the mappings'. A renamed field answers to an alias that they use."""
        named: dict[str, Any] = {}
        wanted = {step for path in paths for step in path.split(".")}
        for each in imports:
            fastavro.parse_schema(_adapted(json.loads(each), wanted), named)
        # Only a record, once parsed, remembers the named types that it refers to.
        value = {"name": "value", "type": _adapted(json.loads(text), wanted)}
        holder = {"type": "record", "name": "SlimStreamHolder", "fields": [value]}
        self._holder: Any = fastavro.parse_schema(holder, named)
        self._named = named
        _takes_bytes(self._holder, named, {})

    def to_json(self, message: bytes) -> bytes:
        """Raises whatever fastavro does at bytes that the schema does not describe."""
        stream = BytesIO(message[FRAME_BYTES:])
        holder: Any = fastavro.schemaless_reader(stream, self._holder, None)
        if stream.read(1):
            raise ValueError("a message is longer than its schema says")
        return msgspec.json.encode(holder["value"])

    def cut(self, message: bytes, item: bytes, layout: Layout) -> Stencil | None:
        (value,) = self._holder["fields"]
        is_whole = self.to_json(message) == item  # rather than an array of that one
        return (
            AvroStencil.cut(value["type"], self._named, message, item, layout) if is_whole else None
        )


def _adapted(schema: Any, wanted: Collection[str]) -> Any:
    """One that reads the same bytes. Defaults go: only readers need them, and many are invalid."""
    if isinstance(schema, list):
        return [_adapted(each, wanted) for each in schema]
    if not isinstance(schema, dict):
        return schema
    if schema.get("logicalType") in _PLAIN_ENOUGH and schema["type"] in ("long", "string"):
        return schema["type"]
    inner = {k: _adapted(schema[k], wanted) for k in ("items", "values") if k in schema}
    if "fields" in schema:
        taken = {each["name"] for each in schema["fields"]}
        inner["fields"] = []
        for each in schema["fields"]:
            names = [each["name"], *(old for old in each.get("aliases", ()) if old not in taken)]
            name = next((name for name in names if name in wanted), names[0])
            inner["fields"].append({"name": name, "type": _adapted(each["type"], wanted)})
    return schema | inner


def _takes_bytes(schema: Any, named: dict[str, Any], seen: dict[str, bool | None]) -> bool:
    """Refuses the schemas under which a short message could exhaust the stack or the memory."""
    if isinstance(schema, str):
        return _takes_bytes(named[schema], named, seen) if schema in named else schema != "null"
    if isinstance(schema, list):
        for branch in schema:
            _takes_bytes(branch, named, seen)
        return True
    if "fields" in schema:
        name = schema["name"]
        if name not in seen:
            seen[name] = None
            seen[name] = sum(_takes_bytes(f["type"], named, seen) for f in schema["fields"]) > 0
        if seen[name] is None:
            raise ValueError("a record holds itself")
        return bool(seen[name])
    if "values" in schema:
        _takes_bytes(schema["values"], named, seen)
    if "items" in schema and not _takes_bytes(schema["items"], named, seen):
        raise ValueError("an array holds items of no length")
    return schema["type"] != "null" and schema.get("size") != 0
