"""From a file's bytes to UTF-8 text, piece by piece, whatever encoded it."""

import codecs
import re
from collections.abc import Iterator
from itertools import chain

from slim_stream.limits import MAX_DOCUMENT_BYTES, MAX_LINE_BYTES
from slim_stream.reading.table import Expected, Notify, UnreadableError

LOST = "\N{REPLACEMENT CHARACTER}"  # stands for bytes that could not be decoded

_MARKS = (  # UTF-32's little-endian mark starts with UTF-16's
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)
_END_MARKS = b"\x00\x1a"  # padding, and DOS's end mark
# Windows-1252, with its five unassigned bytes kept apart so that distinct ids stay distinct.
_WESTERN = "".join(bytes([byte]).decode("cp1252", "ignore") or chr(byte) for byte in range(256))


def text_pieces(chunks: Iterator[bytes], expected: Expected, notify: Notify) -> Iterator[bytes]:
    """Valid UTF-8 with no byte-order mark, in pieces of whole lines that end in LF or CRLF."""
    first = next(chunks, b"")
    encoding = _marked_encoding(first) or expected.encoding
    flag = expected.encoding_flag
    chunks = chain([first], chunks)
    if encoding:
        chunks = _transcoded(chunks, encoding, flag)
    first = next(chunks, b"").removeprefix(codecs.BOM_UTF8)
    if first.rstrip(_END_MARKS).count(b"\x00", 0, 4096) > 4:
        raise UnreadableError(f"it is not text or Parquet; save it as CSV, or give {flag}")
    chunks = chain([first], chunks)
    if first.count(b"\r", 0, 65_536) > 2 * first.count(b"\n", 0, 65_536) + 1 or b"\n" not in first:
        chunks = _with_line_feeds(chunks)
    is_json = re.match(rb'\s*(\{\s*"|\[\s*[\[{])', first) is not None
    pieces = _whole_lines(chunks, is_json)
    return pieces if encoding else _decode_unmarked(pieces, flag, notify)


def long_line(number: int, most: int) -> UnreadableError:
    return UnreadableError(
        f"line {number:,} is longer than the limit of {most // 10**6:,} MB; "
        "write each record on a line of its own"
    )


def _transcoded(chunks: Iterator[bytes], encoding: str, flag: str) -> Iterator[bytes]:
    try:
        b" ".decode(encoding, "replace")  # refuses codecs that are not for text
        for text in codecs.iterdecode(chunks, encoding, "replace"):
            yield text.encode()
    except (LookupError, UnicodeError):
        raise UnreadableError(
            f"there is no text encoding {encoding!r}; give {flag} a name such as cp1251"
        ) from None


def _with_line_feeds(chunks: Iterator[bytes]) -> Iterator[bytes]:
    follows_return = False
    for chunk in chunks:
        rest = chunk.removeprefix(b"\n") if follows_return else chunk
        follows_return = chunk.endswith(b"\r")
        yield rest.replace(b"\r\n", b"\n").replace(b"\r", b"\n")


def _whole_lines(chunks: Iterator[bytes], is_json: bool) -> Iterator[bytes]:
    """A JSON document may be all one line, so there the limit is on a stretch with no comma."""
    held = [next(chunks, b"")]
    lines, unended = 0, len(held[0]) - held[0].rfind(b"\n") - 1
    unbroken = 0
    for chunk in chunks:
        end = chunk.find(b"\n") + 1
        unended += end - 1 if end else len(chunk)
        unbroken = 0 if end or b"," in chunk else unbroken + len(chunk)
        most = MAX_DOCUMENT_BYTES if is_json and unbroken <= MAX_LINE_BYTES else MAX_LINE_BYTES
        if unended > most:
            raise long_line(lines + held[0].count(b"\n") + 1, most)
        if not end:
            held.append(chunk)
            continue
        piece = b"".join([*held, chunk[:end]])
        lines += piece.count(b"\n")
        held, unended = [chunk[end:]], len(chunk) - chunk.rfind(b"\n") - 1
        yield piece
    yield b"".join(held).rstrip(_END_MARKS)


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


def _decode_unmarked(pieces: Iterator[bytes], flag: str, notify: Notify) -> Iterator[bytes]:
    """UTF-8 if it is that, a few damaged bytes aside, and otherwise the commonest code page."""
    is_western: bool | None = None
    for piece in pieces:
        if piece.isascii():
            yield piece
            continue
        if not is_western:
            text = piece.decode("utf-8", "replace")
            lost = text.count(LOST) - piece.count(LOST.encode())
        if is_western is None:
            is_western = lost > 0 and len(text) - len(text.encode("ascii", "ignore")) <= 4 * lost
            if is_western:
                notify(f"not UTF-8, so read as Windows-1252; if ids look wrong, give {flag}")
        if is_western:
            yield codecs.charmap_decode(piece, "strict", _WESTERN)[0].encode()
        else:
            yield text.encode() if lost else piece
