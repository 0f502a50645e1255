"""Kafka's values and keys as JSON, by the schemas that their frames name. No I/O."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Protocol

import numpy as np

from slim_stream import limits
from slim_stream.reading.items import Fault, Opened, Unopened
from slim_stream.reading.layouts import Layout
from slim_stream.reading.packed import NULL, Bytes, Texts
from slim_stream.reading.splitting import FRAME_BYTES, unframed_json
from slim_stream.reading.stencils import JsonStencil, Stencil
from slim_stream.settings import RECORD_FIELDS, Settings
from slim_stream.tables.arrays import Ints
from slim_stream.tables.compiled import kernel

_MISFIT = "it does not fit the schema that its frame names; check --schema-registry"
_OPENERS = tuple(b"{[")
_MAYBE_JSON = -2
NO_SCHEMA = -1


@dataclass(frozen=True)
class Registered:
    """A schema as a registry holds it."""

    kind: str  # AVRO, PROTOBUF or JSON
    text: str
    imports: dict[str, str] = field(default_factory=dict)  # each after those that it needs


class Schema(Protocol):
    def to_json(self, message: bytes) -> bytes: ...

    def cut(self, message: bytes, item: bytes, layout: Layout) -> Stencil | None: ...


class _JsonSchema:
    """JSON describes itself."""

    def to_json(self, message: bytes) -> bytes:
        return message[FRAME_BYTES:]

    def cut(self, message: bytes, item: bytes, layout: Layout) -> Stencil | None:
        return JsonStencil.cut(message, item, layout)


def compile_schema(registered: Registered, settings: Settings) -> Schema | Fault:
    paths = [*RECORD_FIELDS, *settings.left_fields.values(), *settings.right_fields.values()]
    try:
        if registered.kind == "AVRO":
            from slim_stream.reading.avro import AvroSchema

            return AvroSchema(registered.text, list(registered.imports.values()), paths)
        if registered.kind == "PROTOBUF":
            from slim_stream.reading.protobuf import ProtobufSchema

            return ProtobufSchema(registered.text, registered.imports)
    except Exception:  # neither library has one kind of error for a bad schema
        return Fault(
            "undecodable",
            "its schema is malformed, or has a recursive Avro record or a Protobuf group; "
            "send the records under a plain schema",
        )
    return _JsonSchema()


Schemas = Mapping[int, Schema | Fault]  # by id


def schema_id(message: bytes | None) -> int | None:
    """Of the schema without which the message cannot be read."""
    if not message or message[0] or not FRAME_BYTES < len(message) <= limits.MAX_MESSAGE_BYTES:
        return None
    return None if unframed_json(message) else int.from_bytes(message[1:FRAME_BYTES])


def schema_ids(messages: Texts) -> Ints:
    """``schema_id`` of each, or NO_SCHEMA."""
    ids = _read_frames(messages.array, messages.starts.copy(), messages.stops.copy())
    doubtful = ids == _MAYBE_JSON
    ids[doubtful] = [
        NO_SCHEMA if number is None else number
        for number in map(schema_id, messages.only(doubtful).listed())
    ]
    return ids


@kernel
def _read_frames(data: Bytes, starts: Ints, stops: Ints) -> Ints:
    ids = np.full(len(starts), NO_SCHEMA)
    for row in range(len(starts)):
        start, size = starts[row], stops[row] - starts[row]
        if start == NULL or not FRAME_BYTES < size <= limits.MAX_MESSAGE_BYTES or data[start]:
            continue
        number = 0
        for at in range(start, start + FRAME_BYTES):
            number = number << 8 | data[at]
        ids[row] = _MAYBE_JSON if data[start + FRAME_BYTES] in _OPENERS else number
    return ids


def schema_of(message: bytes, schemas: Schemas) -> Schema | Fault | None:
    number = schema_id(message)
    return None if number is None else schemas.get(number)


def opened(message: bytes, schemas: Schemas) -> bytes:
    """As JSON if it has a schema, or as it was."""
    if (schema := schema_of(message, schemas)) is None:
        return message
    if isinstance(schema, Fault):
        return Unopened.of(message, schema.reason, schema.detail)
    try:
        text = schema.to_json(message)
    except Exception:  # as with schemas: bad bytes raise all kinds
        return Unopened.of(message, "undecodable", _MISFIT)
    return Opened(text) if len(text) > limits.MAX_MESSAGE_BYTES else text
