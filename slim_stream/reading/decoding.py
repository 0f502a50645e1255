"""From a file's bytes to UTF-8 text, whatever compressed and encoded it."""

import codecs
import gzip
import zlib

from slim_stream.reading.table import Notify, UnreadableError

LOST = "\N{REPLACEMENT CHARACTER}"  # stands for bytes that could not be decoded

_MARKS = (  # UTF-32's little-endian mark starts with UTF-16's
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)
_FOREIGN = {
    b"PK\x03\x04": "a workbook or a zip archive; save the sheet as CSV, or unpack it",
    b"\xd0\xcf\x11\xe0": "an Excel workbook; save the sheet as CSV",
    b"\x28\xb5\x2f\xfd": "compressed with zstd; unpack it, or use gzip",
    b"\xfd7zXZ": "compressed with xz; unpack it, or use gzip",
    b"BZh91AY": "compressed with bzip2; unpack it, or use gzip",
    b"SQLite format": "a database; export the table as CSV",
    b"<?xml": "XML; convert it to CSV or JSON lines",
}
# Windows-1252, with its five unassigned bytes kept apart so that distinct ids stay distinct.
_WESTERN = "".join(bytes([byte]).decode("cp1252", "ignore") or chr(byte) for byte in range(256))


def decompress(data: bytes) -> bytes:
    if not data.startswith(b"\x1f\x8b"):
        return data
    try:
        return gzip.decompress(data)
    except (OSError, EOFError, zlib.error):
        raise UnreadableError("its gzip data is cut short or damaged; copy it again") from None


def to_utf8(data: bytes, encoding: str | None, notify: Notify) -> bytes:
    """Valid UTF-8 with no byte-order mark, whose lines end in LF or CRLF."""
    for magic, what in _FOREIGN.items():
        if data.startswith(magic):
            raise UnreadableError(f"it is {what}")
    encoding = _marked_encoding(data) or encoding
    if encoding:
        try:
            data = data.decode(encoding, "replace").encode()
        except (LookupError, UnicodeError):
            raise UnreadableError(
                f"there is no text encoding {encoding!r}; give --encoding a name such as cp1251"
            ) from None
    elif not data.isascii():
        data = _decode_unmarked(data, notify).encode()
    data = data.removeprefix(codecs.BOM_UTF8).rstrip(b"\x00\x1a")  # padding, and DOS's end mark
    if data.count(b"\x00", 0, 4096) > 4:
        raise UnreadableError("it is not text or Parquet; save it as CSV, or give --encoding")
    if data.count(b"\r", 0, 65_536) > 2 * data.count(b"\n", 0, 65_536) + 1 or b"\n" not in data:
        data = data.replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    return data


def _marked_encoding(data: bytes) -> str | None:
    """What a byte-order mark says, or the zero bytes that UTF-16 gives digits and commas."""
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    start = data[:4096]
    even, odd = start[::2].count(0), start[1::2].count(0)
    if max(even, odd) > len(start) / 4 > 4 * min(even, odd):
        return "utf-16-be" if even > odd else "utf-16-le"
    return None


def _decode_unmarked(data: bytes, notify: Notify) -> str:
    """UTF-8 if it is that, a few damaged bytes aside, and otherwise the commonest code page."""
    text = data.decode("utf-8", "replace")
    lost = text.count(LOST) - data.count(LOST.encode())
    if not lost or len(text) - len(text.encode("ascii", "ignore")) > 4 * lost:
        return text
    notify("not UTF-8, so read as Windows-1252; if ids look wrong, give --encoding")
    return codecs.charmap_decode(data, "strict", _WESTERN)[0]
