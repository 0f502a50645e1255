"""Protobuf messages as JSON, under the field names of their .proto files."""

import base64
import binascii
from collections.abc import Iterator, Mapping
from typing import Any

import msgspec
from google.protobuf import duration_pb2, struct_pb2, timestamp_pb2, wrappers_pb2
from google.protobuf.descriptor_pb2 import FieldDescriptorProto as Field
from google.protobuf.descriptor_pb2 import FileDescriptorProto
from google.protobuf.descriptor_pool import DescriptorPool
from google.protobuf.json_format import MessageToDict
from google.protobuf.message import DecodeError
from google.protobuf.message_factory import GetMessageClass
from google.transit.gtfs_realtime_pb2 import FeedMessage

from slim_stream.reading.layouts import Layout
from slim_stream.reading.proto_text import parse_proto
from slim_stream.reading.splitting import FRAME_BYTES

# Serializers take these for granted, and do not register them.
_WELL_KNOWN = (timestamp_pb2, duration_pb2, wrappers_pb2, struct_pb2)
_LAT_LNG = """
    syntax = "proto3"; package google.type;
    message LatLng { double latitude = 1; double longitude = 2; }
"""


class ProtobufSchema:
    def __init__(self, text: str, imports: Mapping[str, str]) -> None:
        """``imports`` are by file name, each after those that it needs."""
        files = {
            each.DESCRIPTOR.name: FileDescriptorProto.FromString(each.DESCRIPTOR.serialized_pb)
            for each in _WELL_KNOWN
        }
        texts = {"google/type/latlng.proto": _LAT_LNG, **imports, "message.slim.proto": text}
        files |= {name: _descriptor(each) for name, each in texts.items() if name not in files}
        self._pool, self._file = DescriptorPool(), files["message.slim.proto"]
        self._classes: dict[tuple[int, ...], Any] = {}
        types: dict[str, int] = {}
        for at, (name, file) in enumerate(files.items()):
            file.name, file.dependency[:] = name, list(files)[:at]
            _link(file, types)
            self._pool.Add(file)

    def to_json(self, message: bytes) -> bytes:
        """The frame goes on with the indexes that lead to the message's type in its file."""
        count, start = _varint(message, FRAME_BYTES)
        indexes = []
        for _ in range(count):
            index, start = _varint(message, start)
            indexes.append(index)
        kind = self._class(tuple(indexes) or (0,))
        return msgspec.json.encode(_as_object(kind.FromString(message[start:]), with_zeros=True))

    def cut(self, message: bytes, item: bytes, layout: Layout) -> None:
        """It has no stencils: its fields come in any order, and zeros are left out."""

    def _class(self, indexes: tuple[int, ...]) -> Any:
        if indexes not in self._classes:
            names, declared = [self._file.package], self._file.message_type
            for index in indexes:
                names.append(declared[index].name)
                declared = declared[index].nested_type
            found = self._pool.FindMessageTypeByName(".".join(filter(None, names)))
            self._classes[indexes] = GetMessageClass(found)
        return self._classes[indexes]


def read_feed(message: bytes) -> dict[str, Any]:
    """A GTFS-realtime feed message, with only its vehicle positions. Raises ValueError."""
    try:
        feed = FeedMessage.FromString(message)
        positions = [_as_object(each) for each in feed.entity if each.vehicle.HasField("position")]
        return {"header": _as_object(feed.header), "entity": positions}
    except DecodeError:
        raise ValueError("not a feed message") from None


def _as_object(message: Any, with_zeros: bool = False) -> Any:
    """Proto3 does not send a zero, such as the longitude of Greenwich."""
    return MessageToDict(
        message, always_print_fields_with_no_presence=with_zeros, preserving_proto_field_name=True
    )


def _varint(data: bytes, at: int) -> tuple[int, int]:
    """A zigzag number that is not negative, and where it ends."""
    number = 0
    for length, byte in enumerate(data[at : at + 3], 1):
        number |= (byte & 0x7F) << 7 * (length - 1)
        if byte < 0x80 and not number & 1:
            return number >> 1, at + length
    raise ValueError("bad message indexes")


def _descriptor(text: str) -> Any:
    """A registry holds either a file's text, or its descriptor in base64."""
    try:
        return FileDescriptorProto.FromString(base64.b64decode(text, validate=True))
    except binascii.Error:
        return parse_proto(text)


def _link(file: Any, types: dict[str, int]) -> None:
    """Give fields their types' full names. One of a type that is not at hand is read as bytes."""
    scopes = list(_scopes(file, f".{file.package}".rstrip("."), file.message_type))
    for name, scope in scopes:
        types |= {f"{name}.{enum.name}": Field.TYPE_ENUM for enum in scope.enum_type}
        scope.ClearField("extension")
    types |= {name: Field.TYPE_MESSAGE for name, _ in scopes[1:]}
    for unused in ("service", "public_dependency", "weak_dependency"):
        file.ClearField(unused)
    for name, message in scopes[1:]:
        for field in (each for each in message.field if each.type_name):
            if found := _resolved(field.type_name, name, types):
                field.type_name = found
                field.type = field.type if field.type == Field.TYPE_GROUP else types[found]
            else:
                field.type = Field.TYPE_BYTES
                for unused in ("type_name", "default_value", "options"):
                    field.ClearField(unused)


def _scopes(scope: Any, name: str, messages: Any) -> Iterator[tuple[str, Any]]:
    yield name, scope
    for message in messages:
        yield from _scopes(message, f"{name}.{message.name}", message.nested_type)


def _resolved(written: str, scope: str, types: Mapping[str, int]) -> str | None:
    """A name is looked for from the innermost scope outwards."""
    parts = scope.split(".")
    tried = [".".join([*parts[:n], written]) for n in range(len(parts), 0, -1)]
    return next((name for name in [written, *tried] if name in types), None)
