"""What a mapping's ``@key`` paths find in a Kafka key."""

from contextlib import suppress
from typing import Any

from slim_stream.reading.framing import Schemas, opened
from slim_stream.reading.items import Fault, decoded
from slim_stream.reading.paths import find
from slim_stream.reading.splitting import is_too_deep, unframed_json

_LONGEST_KEY = 10_000
_NO_INTEGER = "the key is not a binary integer of 2, 4 or 8 bytes; map @key in place of @key:int"
_SEVERAL = "the key has several fields; name one, as in entity=@key.id"
_BINARY = (
    "the key is not text; for a binary integer map @key:int in place of @key, and for Avro or "
    "Protobuf give --schema-registry URL"
)


def find_in_key(key: bytes, path: str, schemas: Schemas) -> Any:
    """A value, MISSING or a Fault."""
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


def read_key(key: bytes, schemas: Schemas, as_object: bool = False) -> Any:
    """Text as it is; JSON's text or object, out of any envelope; or a Fault."""
    if len(key) > _LONGEST_KEY:
        return Fault("bad_id")
    is_framed = key.startswith(b"\x00")
    if is_framed:
        key = unframed_json(key) or opened(key, schemas)
    if (is_framed or as_object or key[:1] in b'{"') and not is_too_deep(key):
        with suppress(ValueError):
            value = decoded(key)
            is_enveloped = isinstance(value, dict) and value.keys() == {"schema", "payload"}
            return value["payload"] if is_enveloped else value
    with suppress(UnicodeDecodeError):
        if min(key, default=0x20) >= 0x20:
            return key.decode()
    return Fault("bad_id", _BINARY)
