"""The messages and enums of a .proto file, as a descriptor.

Some registries give a schema only as text, and the protobuf package has no parser. This one reads
what decoding needs and passes over the rest: options, services and extensions.
"""

import re
from typing import Any

from google.protobuf.descriptor_pb2 import FieldDescriptorProto as Field
from google.protobuf.descriptor_pb2 import FileDescriptorProto

from slim_stream.limits import MAX_NESTING

_TOKEN = re.compile(
    r"""//[^\n]*|/\*.*?(?:\*/|\Z)|("(?:[^"\\]|\\.)*+"?|'(?:[^'\\]|\\.)*+'?|-?[\w.]+|\S)""",
    re.DOTALL,
)
_SCALARS = {
    name.removeprefix("TYPE_").lower(): number
    for name, number in Field.Type.items()
    if name not in ("TYPE_GROUP", "TYPE_MESSAGE", "TYPE_ENUM")
}
_PASSED_OVER = ("option", "reserved", "extensions", "extend", "service", "edition", ";")


def parse_proto(text: str) -> Any:
    """Type names stay as they are written. Raises ValueError."""
    file, tokens = FileDescriptorProto(), _Tokens(text.removeprefix("\ufeff"))
    while tokens:
        word = tokens.take()
        if word == "message":
            _message(file.message_type.add(), tokens, file.syntax == "proto3", 0)
        elif word == "enum":
            _enum(file.enum_type.add(), tokens)
        elif word == "syntax":
            file.syntax = tokens.statement()[-1].strip("\"'")
        elif word == "package":
            file.package = "".join(tokens.statement())
        elif word == "import":
            file.dependency.append(tokens.statement()[-1].strip("\"'"))
        elif word not in _PASSED_OVER:
            raise ValueError("not a .proto file")
        elif word != ";":
            tokens.statement()
    return file


class _Tokens:
    def __init__(self, text: str) -> None:
        self._left = [token for token in _TOKEN.findall(text) if token][::-1]

    def __bool__(self) -> bool:
        return bool(self._left)

    def take(self, expected: str | None = None) -> str:
        if not self._left or expected not in (None, self._left[-1]):
            raise ValueError("a .proto file is cut short or malformed")
        return self._left.pop()

    def statement(self) -> list[str]:
        """Up to a semicolon or the end of a block, without what is in brackets or braces."""
        words, depth = [], 0
        while (word := self.take()) != ";" or depth:
            depth += (word in "[{") - (word in "]}")
            if word == "}" and not depth:
                break
            if not depth and word != "]":
                words.append(word)
        return words or [""]


def _message(message: Any, tokens: _Tokens, is_proto3: bool, depth: int) -> None:
    if depth > MAX_NESTING:
        raise ValueError("messages are nested too deeply")
    message.name = tokens.take()
    tokens.take("{")
    optional, maps, in_oneof = [], [], False
    while (word := tokens.take()) != "}" or in_oneof:
        if word == "}":
            in_oneof = False
        elif word == "message":
            _message(message.nested_type.add(), tokens, is_proto3, depth + 1)
        elif word == "enum":
            _enum(message.enum_type.add(), tokens)
        elif word == "oneof":
            message.oneof_decl.add(name=tokens.take())
            in_oneof = bool(tokens.take("{"))
        elif word not in _PASSED_OVER:
            *kind, name, equals, number = word, *tokens.statement()
            if equals != "=" or not kind or "group" in kind:
                raise ValueError("a field is malformed, or is a group")
            field = message.field.add(name=name, number=_number(number))
            is_repeated = kind[0] == "repeated" or kind[:2] == ["map", "<"]
            field.label = Field.LABEL_REPEATED if is_repeated else Field.LABEL_OPTIONAL
            if kind[:2] == ["map", "<"]:
                maps.append((field, kind))
            else:
                _set_type(field, kind[-1])
            if in_oneof:
                field.oneof_index = len(message.oneof_decl) - 1
            elif is_proto3 and kind[0] == "optional":
                optional.append(field)
        elif word != ";":
            tokens.statement()

    # These come last, so as not to move the indexes of what the file declares.
    for field in optional:
        field.proto3_optional, field.oneof_index = True, len(message.oneof_decl)
        message.oneof_decl.add(name=f"_{field.name}")
    for field, (_, _, key, _, value, _) in maps:
        field.type_name = field.name.title().replace("_", "") + "Entry"
        entry = message.nested_type.add(name=field.type_name, options={"map_entry": True})
        for at, (name, written) in enumerate((("key", key), ("value", value)), 1):
            _set_type(entry.field.add(name=name, number=at, label=Field.LABEL_OPTIONAL), written)


def _enum(enum: Any, tokens: _Tokens) -> None:
    enum.name = tokens.take()
    tokens.take("{")
    while (word := tokens.take()) != "}":
        if word not in ("option", "reserved", ";"):
            enum.value.add(name=word, number=_number(tokens.statement()[-1]))
        elif word != ";":
            tokens.statement()


def _set_type(field: Any, written: str) -> None:
    if written in _SCALARS:
        field.type = _SCALARS[written]
    else:
        field.type_name = written


def _number(text: str) -> int:
    return int(text, 8 if re.fullmatch(r"-?0\d+", text) else 0)
