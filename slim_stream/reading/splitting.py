"""A message holds one record, a JSON array of them, or JSON lines: cut it into its items."""

import re
from collections.abc import Sequence

import msgspec

from slim_stream.limits import MAX_MESSAGE_BYTES, MAX_NESTING

_TOKENS = re.compile(rb'"(?:[^"\\]++|\\.)*+"?|[\[\]{},]', re.DOTALL)
_BOM = b"\xef\xbb\xbf"
_HOPELESS_DEPTH = 10_000

_ARRAY = msgspec.json.Decoder(list[msgspec.Raw])
_VALUE = msgspec.json.Decoder(msgspec.Raw)


def split(message: bytes) -> list[bytes]:
    """Never fails: whatever is wrong ends up in an item of its own, to be refused there."""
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


def split_all(messages: list[bytes]) -> tuple[list[bytes], Sequence[int]]:
    """The items of many Kafka messages, and the message that each came from."""
    joined = b"".join(messages)
    if b"\n" not in joined and b"[" not in joined and _BOM not in joined:
        return messages, range(len(messages))
    parts = [[each] if len(each) > MAX_MESSAGE_BYTES else split(each) for each in messages]
    sources = [number for number, items in enumerate(parts) for _ in items]
    return [item for items in parts for item in items], sources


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
