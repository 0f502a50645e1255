"""Text in pieces, as tables: JSON, delimited, or a form that is refused by its name."""

import re
from collections.abc import Iterator
from dataclasses import replace
from itertools import chain, islice

import msgspec
import polars as pl

from slim_stream.limits import MAX_DOCUMENT_BYTES, MAX_LINE_BYTES
from slim_stream.reading.capacity import check_room, text_bytes
from slim_stream.reading.decoding import long_line
from slim_stream.reading.delimited import read_delimited
from slim_stream.reading.json_text import is_json, read_json
from slim_stream.reading.table import BROKEN, LINE, Expected, Notify, Table, UnreadableError

_FOREIGN = {
    rb"\s*<[?!k][\s\S]*?(?<=<)kml\b": "KML; convert it to GPX, as in "
    "gpsbabel -i kml -f in.kml -o gpx -F out.gpx",
    rb"\s*(<\?xml|(?i:<!doctype html|<html))": "XML or HTML; convert it to CSV, JSON lines or GPX",
    rb'\d{4}-\d\d-\d\dT\S+\t[^\t\n]*\t\{.*"_type"': "an OwnTracks Recorder file, with JSON in its "
    "third column; take that out, as in cut -f3 in.rec > out.jsonl",
}


def read_text(pieces: Iterator[bytes], expected: Expected, notify: Notify) -> Iterator[Table]:
    first = next(pieces, b"")
    for pattern, what in _FOREIGN.items():
        if re.match(pattern, first[:4096]):
            raise UnreadableError(f"it is {what}")
    if not is_json(first):
        yield from read_delimited(chain([first], pieces), expected, notify)
    elif (second := next(pieces, None)) is None:
        yield read_json(first, expected, expected.fields)
    elif _is_json_lines(first, second):
        pieces = chain([first, second], pieces)
        yield _json_lines(islice(pieces, 1) if expected.is_sample else pieces, expected)
    else:
        yield read_json(_document(chain([first, second], pieces)), expected, expected.fields)


def _is_json_lines(first: bytes, second: bytes) -> bool:
    """Whether whole values stand on lines of their own, and not as the items of an array."""
    if re.match(rb"\s*[\[{]\s*\n", first):
        return False
    lines = [line for piece in (first, second) for line in piece.split(b"\n", 20)[:20]]
    return sum(map(_is_whole_value, lines)) > 1 and not re.match(rb"[^\n]*\[\s*\n", first)


def _is_whole_value(line: bytes) -> bool:
    try:
        msgspec.json.decode(line, type=msgspec.Raw)
    except (msgspec.DecodeError, RecursionError):
        return False
    return line.startswith((b"{", b"["))


def _document(pieces: Iterator[bytes]) -> bytes:
    held, size = [], 0
    for piece in pieces:
        held.append(piece)
        if (size := size + len(piece)) > MAX_DOCUMENT_BYTES:
            raise UnreadableError(
                f"it is one JSON document of over {MAX_DOCUMENT_BYTES // 10**6:,} MB, which is "
                "the limit; write each record on a line of its own"
            )
    return b"".join(held)


def _json_lines(pieces: Iterator[bytes], expected: Expected) -> Table:
    """One table, since any piece may bring a new field."""
    positions: dict[str, str] = {}
    frames = []
    lines = rows = size = 0
    has_header = False
    for piece in pieces:
        if len(piece) > MAX_LINE_BYTES:
            for number, line in enumerate(piece.split(b"\n"), lines + 1):
                if len(line) > MAX_LINE_BYTES:
                    raise long_line(number, MAX_LINE_BYTES)
        # An empty list on a line of its own keeps a later piece from being taken for a document.
        lead = b"[ ]\n" if lines else b""
        table = read_json(lead + piece, expected, expected.fields)
        has_header |= table.header is not None
        columns = {
            positions.setdefault(name, str(len(positions))): pl.col(str(at))
            for at, name in enumerate(table.header or map(str, range(table.width)))
        }
        frames.append(
            table.rows.select(pl.col(LINE) + max(lines - 1, 0), BROKEN, **columns).collect()
        )
        lines += piece.count(b"\n")
        rows, size = rows + len(frames[-1]), size + text_bytes(frames[-1])
        check_room(rows, size)
    return replace(
        table,
        rows=pl.concat(frames, how="diagonal").lazy(),
        header=list(positions) if has_header else None,
        width=len(positions),
        unit="line",
    )
