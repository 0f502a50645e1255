"""CSV and its relatives: find the separator and the header, then split the rows into text cells."""

import csv
import re
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from itertools import islice

import polars as pl

from slim_stream.reading.table import BROKEN, LINE, PADDING, Expected, Notify, Table

_SEPARATORS = "\t;,| "  # a tie goes to the first
_SAMPLE_LINES = 60
_BATCH_ROWS = 100_000
_MOST_LINES_IN_A_ROW = 100
_VALUE = re.compile(r"[-+\u2212]?\d+([.,]\d+)?([eE][-+]?\d+)?|\d+[-/.]\w+[-/.]\d[-+:.\w ]*")

_Row = tuple[int, list[str] | None]  # its first line from 0, and its cells unless it is broken


def is_value(cell: str) -> bool:
    """Whether the cell looks like a number or a date."""
    return _VALUE.fullmatch(cell) is not None


def read_delimited(data: bytes, expected: Expected, notify: Notify) -> Table:
    lines = _first_lines(data)
    declared = re.match(r'"?sep=(.)', lines[0], re.IGNORECASE)
    if declared:
        lines[0] = ""
    separator = (
        declared[1] if declared else max(_SEPARATORS, key=lambda s: _fit(lines, s, expected))
    )
    sample = _sample(lines, separator)
    header_at, data_at = _find_header(sample, expected)
    top = sample[data_at if header_at is None else header_at][0] if sample else 0
    if any(line < top for line, _ in sample):
        notify(f"skipped what is above line {top + 1} as a title")

    header = None if header_at is None else sample[header_at][1]
    width = len(header) if header else _usual_width(sample[data_at:])[0]
    start = sample[data_at][0] if data_at < len(sample) else len(lines)
    if separator == " " and (b"  " in data or b"\n " in data or data.startswith(b" ")):
        data = re.sub(rb"(?m)^ +| +(?= )", b"", data)
    rows = None
    if not any(f'{separator} "' in line for line in lines):
        rows = _split_quickly(data, separator, start, width)
    if rows is None:
        rows = _unpad(_split_carefully(data, separator, start, width))
    return Table(rows, header, width, "line", is_delimited=True)


def _unpad(rows: pl.LazyFrame) -> pl.LazyFrame:
    """Cells without the blanks round them, and null where nothing is left."""
    return rows.with_columns(pl.col(pl.String).str.strip_chars(PADDING).replace("", None))


def _first_lines(data: bytes) -> list[str]:
    end = filled = 0
    while filled < _SAMPLE_LINES and end < len(data):
        start, end = end, data.find(b"\n", end) + 1 or len(data)
        filled += bool(data[start:end].strip(b" \t\r\n,;"))
    return data[:end].decode().split("\n")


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
    return None, first


def _split_quickly(data: bytes, separator: str, start: int, width: int) -> pl.LazyFrame | None:
    """With polars, unless quotes are out of place or hold line breaks."""
    names = [str(i) for i in range(width + 1)]  # one too many, to catch rows that overflow
    offset = 0
    for _ in range(start):
        offset = data.find(b"\n", offset) + 1 or len(data)
    body = b"".join((separator.join(names).encode(), b"\n", memoryview(data)[offset:]))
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
        for line, cells in _rows(data.decode().split("\n")[start:], separator)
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
