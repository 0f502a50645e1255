"""Avro messages as JSON, each read by the schema that it was written with."""

import json
import secrets
from collections.abc import Collection, Sequence
from contextlib import suppress
from io import BytesIO
from itertools import repeat
from typing import Any

import fastavro
import msgspec

from slim_stream.reading.splitting import FRAME_BYTES

# Their numbers are epochs and text already, and making objects of them would triple the cost.
_PLAIN_ENOUGH = ("timestamp-millis", "timestamp-micros", "timestamp-nanos", "uuid")
_MARK, _MARK_FIELD = secrets.token_bytes(8), "slim stream mark"
_LENGTH = fastavro.parse_schema("long")


class AvroSchema:
    def __init__(self, text: str, imports: Sequence[str], paths: Collection[str]) -> None:
        """``paths`` are the mappings'. A renamed field answers to an alias that they use."""
        named: dict[str, Any] = {}
        wanted = {step for path in paths for step in path.split(".")}
        for each in imports:
            fastavro.parse_schema(_adapted(json.loads(each), wanted), named)
        schema = _adapted(json.loads(text), wanted)
        with suppress(LookupError, TypeError, ValueError):  # it holds more than plain records
            if any(field["name"] in paths for field in _flattened(schema) if "." in field["name"]):
                flat = schema | {"fields": _flattened(schema)}
                _holding(flat, dict(named))
                schema = flat
        self._many = None
        if isinstance(schema, dict) and schema["type"] == "record":
            mark = {"type": "fixed", "name": "slim_stream.Mark", "size": len(_MARK) + FRAME_BYTES}
            marked = schema | {"fields": [{"name": _MARK_FIELD, "type": mark}, *schema["fields"]]}
            self._many = _holding({"type": "array", "items": marked}, dict(named))
        self._one = _holding(schema, named)
        _takes_bytes(self._one, named, {})

    def to_json(self, message: bytes) -> bytes:
        """Raises whatever fastavro does at bytes that the schema does not describe."""
        return msgspec.json.encode(_read(message[FRAME_BYTES:], self._one))

    def all_to_json(self, messages: list[bytes]) -> list[bytes]:
        """As one array, at half the cost. A mark before each shows that none ran into the next."""
        if self._many is None:
            return list(map(self.to_json, messages))
        count = BytesIO()
        fastavro.schemaless_writer(count, _LENGTH, len(messages))
        rows = _read(_MARK.join([count.getvalue(), *messages]) + b"\x00", self._many)
        marks = list(map(dict.pop, rows, repeat(_MARK_FIELD)))
        if marks != [_MARK + messages[0][:FRAME_BYTES]] * len(messages):
            raise ValueError("a message is longer or shorter than its schema says")
        return list(map(msgspec.json.encode, rows))


def _read(data: bytes, schema: Any) -> Any:
    stream = BytesIO(data)
    holder: Any = fastavro.schemaless_reader(stream, schema, None)
    if stream.read(1):
        raise ValueError("a message is longer than its schema says")
    return holder["value"]


def _holding(schema: Any, named: dict[str, Any]) -> Any:
    """Only a record, once parsed, remembers the named types that it refers to."""
    holder = {"type": "record", "name": "SlimStreamHolder"}
    return fastavro.parse_schema(holder | {"fields": [{"name": "value", "type": schema}]}, named)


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


def _flattened(record: Any, prefix: str = "") -> list[Any]:
    """A record within a record adds no byte, but much time: its fields can take dotted names.

    One with an array stays, since it may be a GeoJSON point or wrap a batch.
    """
    fields = []
    for field in record["fields"]:
        kind, name = field["type"], prefix + field["name"]
        if isinstance(kind, dict) and "fields" in kind and '"array"' not in json.dumps(kind):
            fields += _flattened(kind, f"{name}.")
        else:
            fields.append({"name": name, "type": kind})
    return fields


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
