"""Kafka's values and keys as JSON and ids, by the schemas that their frames name. No I/O."""

from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any, Protocol

from slim_stream import limits
from slim_stream.reading.items import Fault, Opened, Unopened, decoded
from slim_stream.reading.messages import Parsed, Parser
from slim_stream.reading.packed import Packed
from slim_stream.reading.paths import MISSING, find
from slim_stream.reading.splitting import FRAME_BYTES, is_too_deep, split_all, unframed_json
from slim_stream.settings import KEY, RECORD_FIELDS, Settings, Side

_MISFIT = "it does not fit the schema that its frame names; check --schema-registry"
_LONGEST_KEY = 10_000


@dataclass(frozen=True)
class Registered:
    """A schema as a registry holds it."""

    kind: str  # AVRO, PROTOBUF or JSON
    text: str
    imports: dict[str, str] = field(default_factory=dict)  # each after those that it needs


class Schema(Protocol):
    def to_json(self, message: bytes) -> bytes: ...

    def all_to_json(self, messages: list[bytes]) -> list[bytes]: ...


class _JsonSchema:
    """JSON describes itself."""

    def to_json(self, message: bytes) -> bytes:
        return message[FRAME_BYTES:]

    def all_to_json(self, messages: list[bytes]) -> list[bytes]:
        return list(map(self.to_json, messages))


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


class TopicParser:
    """One side's Kafka messages."""

    def __init__(self, side: Side, settings: Settings) -> None:
        self._parser = Parser(side, settings)
        fields = getattr(settings, f"{side}_fields")
        self._key_paths = [path for path in fields.values() if KEY.fullmatch(path)]
        self.reads_keys = bool(self._key_paths)
        self.has_framed_keys = any(path != "@key:int" for path in self._key_paths)

    def parse_packed(
        self, messages: Packed, schemas: Schemas, now_ms: int
    ) -> tuple[Parsed, Sequence[int]]:
        """None of them is a tombstone."""
        if not schemas and (parsed := self._parser.parse_alike(messages.values, now_ms)):
            return parsed, range(len(messages))
        keys = messages.keys.listed() if self.reads_keys else None
        return self.parse(messages.values.listed(), keys, schemas, now_ms)

    def parse(
        self, values: list[bytes], keys: list[bytes | None] | None, schemas: Schemas, now_ms: int
    ) -> tuple[Parsed, Sequence[int]]:
        """Also returns the message of each row."""
        items, sources = split_all(opened(values, schemas) if schemas else values)
        found = None
        if keys is not None:
            distinct = {key: self._key_values(key, schemas) for key in set(keys)}
            found = list(map(distinct.__getitem__, keys))
            found = found if isinstance(sources, range) else [found[at] for at in sources]
        parsed = self._parser.parse(items, now_ms, found)
        if not isinstance(parsed.sources, range):
            sources = [sources[at] for at in parsed.sources]
        return parsed, sources

    def _key_values(self, key: bytes | None, schemas: Schemas) -> dict[str, Any]:
        if key is None:
            return {}
        found = {path: self._key_value(key, path, schemas) for path in self._key_paths}
        return {path: value for path, value in found.items() if value is not MISSING}

    def _key_value(self, key: bytes, path: str, schemas: Schemas) -> Any:
        if path == "@key:int":
            is_number = len(key) in (2, 4, 8)
            return int.from_bytes(key, signed=True) if is_number else Fault("bad_id", _NO_INTEGER)
        value = read_key(key, schemas, as_object=path != "@key")
        if isinstance(value, Fault):
            return value
        if path != "@key":
            return find(value, path.removeprefix("@key."))
        if isinstance(value, dict) and len(value) == 1:
            (value,) = value.values()
        return Fault("bad_id", _SEVERAL) if isinstance(value, dict) else value


_NO_INTEGER = "the key is not a binary integer of 2, 4 or 8 bytes; map @key in place of @key:int"
_SEVERAL = "the key has several fields; name one, as in entity=@key.id"
_BINARY = (
    "the key is not text; for a binary integer map @key:int in place of @key, and for Avro or "
    "Protobuf give --schema-registry URL"
)


def read_key(key: bytes, schemas: Schemas, as_object: bool = False) -> Any:
    """Text as it is; JSON's text or object, out of any envelope; or a Fault."""
    if len(key) > _LONGEST_KEY:
        return Fault("bad_id")
    is_framed = key.startswith(b"\x00")
    if is_framed:
        key = unframed_json(key) or opened([key], schemas)[0]
    if (is_framed or as_object or key[:1] in b'{"') and not is_too_deep(key):
        with suppress(ValueError):
            value = decoded(key)
            is_enveloped = isinstance(value, dict) and value.keys() == {"schema", "payload"}
            return value["payload"] if is_enveloped else value
    with suppress(UnicodeDecodeError):
        if min(key, default=0x20) >= 0x20:
            return key.decode()
    return Fault("bad_id", _BINARY)


def schema_ids(messages: Iterable[bytes | None]) -> list[int]:
    """Those that the messages name, in the order in which they are needed."""
    present = list(filter(None, messages))
    if not present or min(present)[0]:
        return []
    if (number := _common_id(present)) is not None:
        return [number]
    return [number for number in dict.fromkeys(map(schema_id, present)) if number is not None]


def _common_id(messages: list[bytes]) -> int | None:
    """If the first and the last in order share a frame, so do all."""
    first = min(messages, default=b"")
    is_common = max(messages, default=b"").startswith(first[:FRAME_BYTES])
    return schema_id(first) if is_common else None


def opened(messages: list[bytes], schemas: Schemas) -> list[bytes]:
    """Each as JSON if it has a schema, or as it was."""
    common = _common_id(messages)
    if common and common in schemas and max(map(len, messages)) <= limits.MAX_MESSAGE_BYTES:
        return _by_schema(messages, schemas[common])
    groups: dict[int | None, list[int]] = defaultdict(list)
    for at, message in enumerate(messages):
        groups[schema_id(message)].append(at)
    result = list(messages)
    for number, where in groups.items():
        if number is not None and number in schemas:
            texts = _by_schema([messages[at] for at in where], schemas[number])
            for at, text in zip(where, texts, strict=True):
                result[at] = text
    return result


def _by_schema(messages: list[bytes], schema: Schema | Fault) -> list[bytes]:
    if isinstance(schema, Fault):
        return [Unopened.of(each, schema.reason, schema.detail) for each in messages]
    try:
        texts = schema.all_to_json(messages)
    except Exception:  # as with schemas: bad bytes raise all kinds
        texts = [_one_by_schema(each, schema) for each in messages]
    if max(map(len, texts)) > limits.MAX_MESSAGE_BYTES:
        return [Opened(each) if len(each) > limits.MAX_MESSAGE_BYTES else each for each in texts]
    return texts


def _one_by_schema(message: bytes, schema: Schema) -> bytes:
    try:
        return schema.to_json(message)
    except Exception:
        return Unopened.of(message, "undecodable", _MISFIT)
