"""The bytes of stored state and internal messages: a format version, then MessagePack."""

from typing import Any

import cramjam
import msgspec
import numpy as np

from slim_stream.errors import SlimError

FORMAT = 2  # docs/formats.md says what a change of this must bring with it

Body = dict[str, Any]  # plain values and NumPy arrays

_ARRAY = 1


def encode(value: Any) -> bytes:
    return bytes([FORMAT]) + msgspec.msgpack.encode(value, enc_hook=_pack)


def decode(data: bytes) -> Any:
    check_format(data[0])
    return msgspec.msgpack.decode(memoryview(data)[1:], ext_hook=_unpack)


def format_of(data: bytes) -> int:
    return data[0]


def decode_lazily(data: bytes) -> dict[str, msgspec.Raw]:
    """A body whose values stay packed until ``finish`` is called on them."""
    check_format(data[0])
    return msgspec.msgpack.decode(memoryview(data)[1:], type=dict[str, msgspec.Raw])


def finish(value: msgspec.Raw) -> Any:
    return msgspec.msgpack.decode(value, ext_hook=_unpack)


def check_format(version: int) -> None:
    if version > FORMAT:
        raise SlimError(
            f"this state has format {version} and this slim-stream reads up to {FORMAT}; "
            "upgrade slim-stream, or rebuild under a new --name and --data-dir"
        )


def _pack(value: Any) -> Any:
    if isinstance(value, np.generic):
        return value.item()
    raw = np.ascontiguousarray(value).reshape(-1).view(np.uint8)
    packed = memoryview(cramjam.lz4.compress_block(raw.data, store_size=False))
    return msgspec.msgpack.Ext(
        _ARRAY, msgspec.msgpack.encode((value.dtype.str, value.shape, packed))
    )


def _unpack(code: int, data: memoryview) -> np.ndarray:
    dtype, shape, packed = msgspec.msgpack.decode(data)
    array = np.empty(shape, dtype)
    if array.size:
        raw = array.reshape(-1).view(np.uint8)
        cramjam.lz4.decompress_block_into(packed, raw.data, output_len=len(raw))
    return array
