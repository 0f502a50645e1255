"""CSV and its relatives: find the separator and the header, then split the rows into text cells."""

import csv
import re
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from itertools import chain, islice

import polars as pl

from slim_stream.limits import MAX_COLUMNS
from slim_stream.reading.table import (
    BROKEN,
    LINE,
    PADDING,
    Expected,
    Notify,
    Table,
    UnreadableError,
)

_SEPARATORS = "\t;,| "  # a tie goes to the first
_SAMPLE_LINES = 60
_MOST_OPENING_LINES = 10_000  # empty ones included
_SAMPLE_BYTES = 1_000_000
_MOST_CELLS = 10_000_000
_BATCH_ROWS = 100_000
_MOST_LINES_IN_A_ROW = 100
_VALUE = re.compile(r"[-+\u2212]?\d+([.,]\d+)?([eE][-+]?\d+)?|\d+[-/.]\w+[-/.]\d[-+:.\w ]*")
_POINT = re.compile(
    r"(?i)(srid=\d+;)?point[ zm]*\([-+.\de ]+\)|0[01][\da-f]{40,72}"
    r"|[(\[]?-?\d+\.\d+, ?-?\d+\.\d+[)\]]?"
)

_Row = tuple[int, list[str] | None]  # its first line from 0, and its cells unless it is broken


def is_value(cell: str) -> bool:
    """Whether the cell looks like a number, a date or a point."""
    return bool(_VALUE.fullmatch(cell) or _POINT.fullmatch(cell))


def read_delimited(pieces: Iterator[bytes], expected: Expected, notify: Notify) -> Iterator[Table]:
    """A table for each piece. The first piece settles the separator and the header."""
    pieces = _whole_rows(pieces)
    first = next(pieces, b"")
    lines = _first_lines(first)
    declared = re.match(r'"?sep=(.)', lines[0], re.IGNORECASE)
    if declared:
        lines[0] = ""
    separator = (
        declared[1] if declared else max(_SEPARATORS, key=lambda s: _fit(lines, s, expected))
    )
    sample = _sample(lines, separator)
    if not sample and any(len(line) > csv.field_size_limit() for line in lines):
        raise UnreadableError(
            f"it has no rows, only text that runs on for over {csv.field_size_limit():,} "
            "characters; write each record on a line of its own"
        )
    header_at, data_at = _find_header(sample, expected)
    top = sample[data_at if header_at is None else header_at][0] if sample else 0
    if any(line < top for line, _ in sample):
        notify(f"skipped what is above line {top + 1} as a title")

    header = None if header_at is None else sample[header_at][1]
    width = len(header) if header else _usual_width(sample[data_at:])[0]
    if width > MAX_COLUMNS:
        raise UnreadableError(
            f"it has {width:,} columns, past the limit of {MAX_COLUMNS:,}; "
            "write each record on a line of its own"
        )
    if not width:
        return
    line = sample[data_at][0] if data_at < len(sample) else top + 1
    offset = 0
    for _ in range(line):
        offset = first.find(b"\n", offset) + 1 or len(first)
    is_padded = any(f'{separator} "' in text for text in lines)
    for piece in chain([first[offset:]], pieces):
        for data, count in _within_cells(piece, width):
            if separator == " " and (b"  " in data or b"\n " in data or data.startswith(b" ")):
                data = re.sub(rb"(?m)^ +| +(?= )", b"", data)
            rows = None if is_padded else _split_quickly(data, separator, line, width)
            if rows is None:
                rows = _unpad(_split_carefully(data, separator, line, width))
            yield Table(rows, header, width, "line", is_delimited=True)
            line += count


def _whole_rows(pieces: Iterator[bytes]) -> Iterator[bytes]:
    """Move a row whose quotes are still open at the end of a piece to the next."""
    held = next(pieces, b"")
    for piece in pieces:
        cut = _end_of_rows(held)
        yield held[:cut]
        held = held[cut:] + piece
    yield held


def _end_of_rows(data: bytes) -> int:
    end, quotes = len(data), data.count(b'"') if b'"' in data else 0
    for _ in range(_MOST_LINES_IN_A_ROW):
        if quotes % 2 == 0:
            return end or len(data)
        start = data.rfind(b"\n", 0, end - 1) + 1
        end, quotes = start, quotes - data.count(b'"', start, end)
    return len(data)


def _within_cells(data: bytes, width: int) -> Iterator[tuple[bytes, int]]:
    """Parts and their line counts. Short rows under a wide header take room for every column."""
    count = data.count(b"\n")
    if count * width > _MOST_CELLS and (middle := data.rfind(b"\n", 0, len(data) // 2) + 1):
        middle = _end_of_rows(data[:middle])
        yield from _within_cells(data[:middle], width)
        yield from _within_cells(data[middle:], width)
    else:
        yield data, count


def _unpad(rows: pl.LazyFrame) -> pl.LazyFrame:
    """Cells without the blanks round them, and null where nothing is left."""
    return rows.with_columns(pl.col(pl.String).str.strip_chars(PADDING).replace("", None))


def _first_lines(data: bytes) -> list[str]:
    end = filled = 0
    for _ in range(_MOST_OPENING_LINES):
        if filled == _SAMPLE_LINES or end == len(data) or (filled > 2 and end > _SAMPLE_BYTES):
            break
        start, end = end, data.find(b"\n", end) + 1 or len(data)
        filled += bool(data[start:end].strip(b" \t\r\n,;"))
    return [line[:_SAMPLE_BYTES] for line in data[:end].decode().split("\n")]


def _sample(lines: Sequence[str], separator: str) -> list[tuple[int, list[str]]]:
    rows = (
        (line, [cell.strip() for cell in cells or ()]) for line, cells in _rows(lines, separator)
    )
    return [(line, cells) for line, cells in rows if any(cells)]


def _usual_width(sample: Sequence[tuple[int, list[str]]]) -> tuple[int, int]:
    """The commonest number of cells, and how many rows have it."""
    widths = Counter(len(cells) for _, cells in sample)
    return max(widths.items(), key=lambda item: item[::-1], default=(0, 0))


def _fit(lines: Sequence[str], separator: str, expected: Expected) -> tuple[int, int, int]:
    """How well a separator explains the lines: by known names, then values, then evenness."""
    if not any(separator in line for line in lines):
        return 0, 0, 0
    sample = _sample(lines, separator)
    width, even_rows = _usual_width(sample)
    if width < 2 and len(sample) > 8:
        return 0, 0, 0
    names = max((sum(map(expected.is_name, cells)) for _, cells in sample), default=0)
    values = [sum(map(is_value, cells)) for _, cells in sample]
    return names * (names > 1), sum(n for n in values if n > 1), even_rows * (width > 1)


def _find_header(
    sample: Sequence[tuple[int, list[str]]], expected: Expected
) -> tuple[int | None, int]:
    """Which row of the sample is the header, if any, and which is the first of the data."""
    rows = [cells for _, cells in sample]
    names = [sum(map(expected.is_name, cells)) for cells in rows]
    if max(names, default=0) > 1:
        at = names.index(max(names))
        return at, at + 1
    width = _usual_width(sample)[0]
    if width > 2 and rows[0] == [str(i) for i in range(width)]:  # pandas numbers unnamed columns
        return 0, 1
    first = next((i for i, cells in enumerate(rows) if expected.is_data(cells)), 0)
    for at in range(first):
        if sum(map(bool, rows[at])) >= max(width - 1, 2) and not any(map(is_value, rows[at])):
            return at, at + 1
    if first and any(rows[first][width:]):  # the title goes on, with numbers in it
        first = next((i for i in range(first, len(rows)) if len(rows[i]) == width), first)
    return None, first


def _split_quickly(data: bytes, separator: str, start: int, width: int) -> pl.LazyFrame | None:
    """With polars, unless quotes are out of place or hold line breaks."""
    names = [str(i) for i in range(width + 1)]  # one too many, to catch rows that overflow
    body = b"".join((separator.join(names).encode(), b"\n", data))
    try:
        rows = pl.read_csv(
            body, separator=separator, infer_schema=False, truncate_ragged_lines=True
        )
    except (pl.exceptions.PolarsError, ValueError):
        return None
    if b'"' in body and len(rows) != body.count(b"\n") - body.endswith(b"\n"):
        return None
    cells = rows.lazy().with_row_index(LINE, start + 1)
    marks = {b" ", b"\t", b'"', b"\r"} - {separator.encode()}
    if any(mark in body for mark in marks) or not body.isascii():
        cells = _unpad(cells)
    return cells.with_columns(pl.col(names[-1]).is_not_null().alias(BROKEN))


def _split_carefully(data: bytes, separator: str, start: int, width: int) -> pl.LazyFrame:
    schema = pl.Schema(
        {LINE: pl.UInt32, BROKEN: pl.Boolean} | {str(i): pl.String for i in range(width)}
    )
    padding = [None] * width
    rows = (
        (start + line + 1, cells is None or any(cells[width:]), *[*(cells or ()), *padding][:width])
        for line, cells in _rows(data.decode().split("\n"), separator)
    )
    batches = [pl.DataFrame(schema=schema)]
    while batch := list(islice(rows, _BATCH_ROWS)):
        batches.append(pl.DataFrame(batch, schema, orient="row"))
    return pl.concat(batches).lazy()


def _rows(lines: Sequence[str], separator: str) -> Iterator[_Row]:
    """Split lines into cells. A quote that never closes costs its own line and no other."""
    at = 0
    while at < len(lines):
        ahead = range(at, min(at + _MOST_LINES_IN_A_ROW, len(lines)))
        cells, taken = _first_row((lines[i] for i in ahead), separator)
        if cells is None and separator != " ":  # the csv module refuses blanks after a quote
            unpadded = re.sub(f'(?<=") +(?={re.escape(separator)}|\r*$)', "", lines[at])
            cells, taken = _first_row([unpadded], separator)
        yield at, cells
        at += taken


def _first_row(lines: Iterable[str], separator: str) -> tuple[list[str] | None, int]:
    """Its cells, or None if it is broken, and how many lines it takes."""
    ended = (line.rstrip("\r") + "\n" for line in lines)
    reader = csv.reader(ended, delimiter=separator, skipinitialspace=True, strict=True)
    try:
        return next(reader), reader.line_num
    except csv.Error:
        return None, 1
