"""JSON lines and JSON documents as a table of text cells. Numbers keep their spelling."""

import json
import re
from collections.abc import Iterable, Iterator
from contextlib import suppress
from itertools import islice
from typing import Any

import polars as pl

from slim_stream.limits import MAX_NESTING
from slim_stream.reading.table import BROKEN, LINE, Expected, Table, UnreadableError

_BATCH_ROWS = 50_000
_MOST_FIELDS = 1000
_START = re.compile(
    rb'\s*(?:(?://|#).*\s+)*(?:\{\s*["}]|\[\s*(?:[\[{]|\]\s*$|["\d-].*\]\s*$))', re.M
)
_GAP = re.compile(r"[\s,\ufeff]*")
_LAST_COMMA = re.compile(r",\s*\}\s*$")
_SURROGATE = re.compile("[\ud800-\udfff]")
_DECODER = json.JSONDecoder(
    parse_int=str, parse_float=lambda text: text.removesuffix(".0"), parse_constant=lambda _: None
)
_UNDECODABLE = object()


def is_json(data: bytes) -> bool:
    """Whether it starts as JSON does, or does so after a first line that is cut or a title."""
    return bool(_START.match(data) or re.match(rb'.*\n\s*\{\s*"', data[:65_536]))


def read_json(data: bytes, expected: Expected) -> Table:
    values = _values(data.decode())
    first = list(islice(values, 2))
    unit = "line"
    items = (
        (line, item)
        for part in (first, values)
        for line, value in part
        for item in _items(value, expected)
    )
    if len(first) == 1:  # one document, in which a line number would say little
        unit, items = "item", ((n, item) for n, (_, item) in enumerate(items, 1))

    positions: dict[str, str] = {}
    batches = [pl.DataFrame(schema={LINE: pl.UInt32, BROKEN: pl.Boolean})]
    while batch := list(islice(items, _BATCH_ROWS)):
        batches.append(_frame(batch, positions))
    header = None if all(name == at for name, at in positions.items()) else list(positions)
    return Table(pl.concat(batches, how="diagonal").lazy(), header, len(positions), unit)


def _values(text: str) -> Iterator[tuple[int, Any]]:
    """Each top-level value and its line. In JSON lines, a broken line costs no other."""
    start = text[:65_536].split("\n")[:20]
    has_value_lines = any(re.fullmatch(r"[\[{].+[\]}]\s*", line) for line in start)
    if not has_value_lines or start[0].strip() == "[":
        try:
            yield from list(_sequence(text))
            return
        except json.JSONDecodeError as error:
            if not any(re.fullmatch(r"\s*\{.+\},?\s*", line) for line in start):
                raise UnreadableError(f"its JSON breaks at line {error.lineno}; mend it") from None
        except RecursionError:
            raise UnreadableError("its JSON is nested too deeply; flatten it") from None
    for number, line in enumerate(text.split("\n"), 1):
        for value in _line_values(line):
            yield number, value


def _line_values(line: str) -> list[Any]:
    with suppress(ValueError, RecursionError):
        return [_DECODER.decode(line)]
    with suppress(ValueError, RecursionError):  # none or several, or a comma too many
        return [value for _, value in _sequence(_LAST_COMMA.sub("}", line))]
    return [_UNDECODABLE]


def _sequence(text: str) -> Iterator[tuple[int, Any]]:
    line, previous, at = 1, 0, 0
    while (gap := _GAP.match(text, at)) and (at := gap.end()) < len(text):
        line, previous = line + text.count("\n", previous, at), at
        value, at = _DECODER.raw_decode(text, at)
        yield line, value


def _items(value: Any, expected: Expected) -> Iterable[Any]:
    """The rows in a top-level value: itself, its elements, or those of the list that it wraps."""
    if isinstance(value, list):
        return (
            value if not value or any(isinstance(item, dict | list) for item in value) else [value]
        )
    if not isinstance(value, dict):
        return [value]
    nested = {name: item for name, item in value.items() if isinstance(item, dict | list)}
    if not nested:
        return [value]
    if len(nested) == len(value) and sum(map(expected.is_name, nested)) > 1:  # a list to a column
        columns = {n: c if isinstance(c, dict) else dict(enumerate(c)) for n, c in nested.items()}
        keys = max(columns.values(), key=len)
        if all(column.keys() == keys.keys() for column in columns.values()):
            return [{name: column[key] for name, column in columns.items()} for key in keys]
    shared = {name: item for name, item in value.items() if name not in nested}
    wrapped = [
        item
        for item in nested.values()
        if isinstance(item, list) and (not item or isinstance(item[0], dict))
    ]
    if not wrapped or sum(map(expected.is_name, _flatten(value))) > 2:
        return [value]
    return [shared | item if isinstance(item, dict) else item for item in max(wrapped, key=len)]


def _flatten(value: dict[str, Any], prefix: str = "", depth: int = 0) -> dict[str, str | None]:
    """Nested fields get dotted names. Booleans and lists become empty text, valid as nothing."""
    cells: dict[str, str | None] = {}
    if value.get("type") == "Point" and isinstance(value.get("coordinates"), list):  # GeoJSON
        value = dict(zip(("lon", "lat"), value["coordinates"], strict=False))
    for name, item in value.items():
        if isinstance(item, str):
            cells[prefix + name] = item if item.isascii() else _SURROGATE.sub("\ufffd", item)
        elif isinstance(item, dict) and depth < MAX_NESTING:
            cells |= _flatten(item, f"{prefix}{name}.", depth + 1)
        else:
            cells[prefix + name] = None if item is None else ""
    return cells


def _frame(batch: list[tuple[int, Any]], positions: dict[str, str]) -> pl.DataFrame:
    """The batch as columns. Names not seen before are added to ``positions``."""
    rows = []
    for _, item in batch:
        if isinstance(item, list):
            item = {str(i): cell for i, cell in enumerate(item)}
        rows.append(_flatten(item) if isinstance(item, dict) else {})
    for name in {name: None for row in rows for name in row}:
        if len(positions) < _MOST_FIELDS:
            positions.setdefault(name, str(len(positions)))
    return pl.DataFrame(
        [
            pl.Series(LINE, [line for line, _ in batch], pl.UInt32),
            pl.Series(BROKEN, [not isinstance(item, dict | list) for _, item in batch]),
            *(
                pl.Series(at, [row.get(name) for row in rows], pl.String)
                for name, at in positions.items()
            ),
        ]
    )
