"""Compressed data and archives, unpacked in pieces and within the limits."""

import bz2
import gzip
import io
import lzma
import re
import sys
import tarfile
import zipfile
import zlib
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import IO, Any

from slim_stream.limits import EXPANSION_ALLOWANCE_BYTES, MAX_EXPANSION
from slim_stream.reading.table import UnreadableError

if sys.version_info >= (3, 14):
    from compression import zstd
else:
    from backports import zstd

_DAMAGE = (OSError, EOFError, zlib.error, lzma.LZMAError, zstd.ZstdError)
_COMPRESSIONS: dict[str, tuple[bytes, Callable[[Any], Any]]] = {
    "gzip": (rb"\x1f\x8b", gzip.open),
    "zstd": (rb"\x28\xb5\x2f\xfd|[\x50-\x5f]\x2a\x4d\x18", zstd.open),
    "xz": (rb"\xfd7zXZ", lzma.open),
    "bzip2": (rb"BZh\d1AY", bz2.open),
}

Members = dict[str, Callable[[], IO[bytes] | None]]  # how to open each file of an archive


@dataclass
class Expansion:
    """How far one source has swelled, over all its files and all their layers."""

    packed: int = 0
    unpacked: int = 0

    @property
    def is_steep(self) -> bool:
        return self.unpacked > MAX_EXPANSION * self.packed

    def add(self, packed: int, unpacked: int) -> None:
        self.packed += packed
        self.unpacked += unpacked
        if self.is_steep and self.unpacked > EXPANSION_ALLOWANCE_BYTES:
            raise UnreadableError(
                f"it unpacks to over {EXPANSION_ALLOWANCE_BYTES // 10**6} MB and over "
                f"{MAX_EXPANSION} times its size, which is the limit; "
                "if you trust it, unpack it first"
            )


class _Stream(io.RawIOBase):
    """Chunks as a file that can be read once, and that counts what it hands out."""

    def __init__(self, chunks: Iterator[bytes], count: Callable[[int], None]) -> None:
        self._chunks, self._count, self._held = chunks, count, memoryview(b"")

    def read(self, size: int = -1) -> bytes:
        self._held = self._held or memoryview(next(self._chunks, b""))
        size = len(self._held) if size < 0 else size
        data, self._held = bytes(self._held[:size]), self._held[size:]
        self._count(len(data))
        return data


def compression_of(start: bytes) -> str | None:
    return next((name for name, (mark, _) in _COMPRESSIONS.items() if re.match(mark, start)), None)


def decompressed(
    chunks: Iterator[bytes], kind: str, size: int, expansion: Expansion, is_outermost: bool
) -> Iterator[bytes]:
    """Data that swells steeply is held back, so that a refusal does not wait for any parsing."""
    stream = _Stream(chunks, lambda count: expansion.add(count * is_outermost, 0))
    held: deque[bytes] = deque()
    try:
        with _COMPRESSIONS[kind][1](stream) as file:
            while chunk := file.read(size):
                expansion.add(0, len(chunk))
                held.append(chunk)
                while held and not expansion.is_steep:
                    yield held.popleft()
    except _DAMAGE:
        raise UnreadableError(f"its {kind} data is cut short or damaged; copy it again") from None
    while held:
        yield held.popleft()


def is_tar(start: bytes) -> bool:
    return start[257:263] in (b"ustar\0", b"ustar ")


def is_zip(start: bytes) -> bool:
    return start.startswith((b"PK\x03\x04", b"PK\x05\x06"))


@contextmanager
def tar_members(path: Path, expansion: Expansion) -> Iterator[Members]:
    try:
        with tarfile.open(path, "r:") as archive:
            files = [member for member in archive if member.isfile()]
            expansion.add(0, sum(member.size for member in files if member.issparse()))
            yield {member.name: partial(archive.extractfile, member) for member in files}
    except tarfile.TarError:
        raise UnreadableError("its tar data is cut short or damaged; copy it again") from None


@contextmanager
def zip_members(path: Path, expansion: Expansion, is_outermost: bool) -> Iterator[Members]:
    """The sizes that an archive declares can be trusted, since zipfile reads no further."""
    try:
        with zipfile.ZipFile(path) as archive:
            files = [member for member in archive.infolist() if not member.filename.endswith("/")]
            if any(member.flag_bits & 1 for member in files):
                raise UnreadableError("it is a zip archive with a password; unpack it first")
            expansion.add(path.stat().st_size * is_outermost, sum(m.file_size for m in files))
            yield {member.filename: partial(archive.open, member) for member in files}
    except NotImplementedError:
        raise UnreadableError("its zip compression is of a rare kind; unpack it first") from None
    except (zipfile.BadZipFile, EOFError, zlib.error, lzma.LZMAError, UnicodeDecodeError):
        raise UnreadableError(
            "it is a zip archive or workbook that is cut short or damaged; "
            "copy it again, or save the sheet as CSV"
        ) from None
