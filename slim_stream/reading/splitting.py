"""A message holds one record, a JSON array of them, or JSON lines: cut it into its items."""

import re
from collections.abc import Sequence

import msgspec
import numpy as np

from slim_stream.limits import MAX_MESSAGE_BYTES, MAX_NESTING

_TOKENS = re.compile(rb'"(?:[^"\\]++|\\.)*+"?|[\[\]{},]', re.DOTALL)
_BOM = b"\xef\xbb\xbf"
FRAME_BYTES = 5  # Schema Registry's frame: a zero, then the schema's id
_FRAMED_LINE = re.compile(
    rb'(?:\A|(?<=\n))\x00.{4}(?=(?:\[\s*)?\{\s*"[ -~\x80-\xff]*?"\s*:)', re.DOTALL
)
_FEED = re.compile(
    rb"\n[\x03-\xff][\x01-\x08]?\n[\x01-\x09]\d"
)  # its header, and there its version
_HOPELESS_DEPTH = 10_000

_ARRAY = msgspec.json.Decoder(list[msgspec.Raw])
_VALUE = msgspec.json.Decoder(msgspec.Raw)


def split(message: bytes) -> list[bytes]:
    """Never fails: whatever is wrong ends up in an item of its own, to be refused there."""
    if message.startswith(b"\x00"):
        if not (text := unframed_json(message)):
            return [message]
        message = text
    elif is_feed_message(message):
        return [message]
    message = message.removeprefix(_BOM).strip()
    is_array = message.startswith(b"[")
    if not is_array and b"\n" not in message:
        return [message]
    try:
        if is_array:
            return [bytes(item) for item in _ARRAY.decode(message)]
        return [bytes(_VALUE.decode(message))]
    except (ValueError, RecursionError):
        pass
    if is_array and not re.search(rb"}\s*\n\s*{", message):  # else lines, the first of them bad
        return _split_broken_array(message) or [message]
    return [line for line in message.split(b"\n") if line.strip()]


def unframed_json(message: bytes) -> bytes | None:
    """JSON in Schema Registry's frame, or lines of that, need no schema to be read."""
    return _FRAMED_LINE.sub(b"", message) if _FRAMED_LINE.match(message) else None


def is_feed_message(message: bytes) -> bool:
    """Whether it starts as GTFS-realtime's Protobuf does."""
    return _FEED.match(message) is not None


def split_all(messages: list[bytes]) -> tuple[list[bytes], Sequence[int]]:
    """The items of many Kafka messages, and the message that each came from."""
    if are_single_objects(messages):
        return messages, range(len(messages))
    parts = [[each] if len(each) > MAX_MESSAGE_BYTES else split(each) for each in messages]
    sources = [number for number, items in enumerate(parts) for _ in items]
    return [item for items in parts for item in items], sources


def are_single_objects(messages: list[bytes]) -> bool:
    """Whether none needs splitting: it has no array, or is on one line and is an object."""
    joined = b"".join(messages)
    if not any(byte in joined for byte in (b"\n", b"[", b"\x00", _BOM[:1])):
        return True
    joined = b"\n".join(messages)
    if not joined.startswith(b"{"):
        return False
    text = np.frombuffer(joined + b" ", np.uint8)
    breaks = np.flatnonzero(text == ord("\n"))
    return len(breaks) == len(messages) - 1 and bool((text[breaks + 1] == ord("{")).all())


def is_too_deep(item: bytes, deepest: int = MAX_NESTING) -> bool:
    if item.count(b"[") + item.count(b"{") <= deepest:
        return False
    depth = 0
    for token in _TOKENS.finditer(item):
        depth += (token[0] in (b"[", b"{")) - (token[0] in (b"]", b"}"))
        if depth > deepest:
            return True
    return False


def _split_broken_array(message: bytes) -> list[bytes]:
    """By brackets and commas alone, so a NaN or a cut-off end costs only its own item."""
    items, depth, start = [], 0, 0
    for token in _TOKENS.finditer(message):
        opens, closes = token[0] in (b"[", b"{"), token[0] in (b"]", b"}")
        depth += opens - closes
        if (depth == 1 and token[0] in (b"[", b",")) or (depth == 0 and token[0] == b"]"):
            items.append(message[start : token.start()])
            start = token.end()
        elif depth > _HOPELESS_DEPTH:
            break
    return [item for item in [*items, message[start:]] if item.strip()]
