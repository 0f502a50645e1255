"""JSON lines and JSON documents as a table of text cells. Numbers keep their spelling."""

import json
import re
from collections.abc import Iterable, Iterator, Mapping
from contextlib import suppress
from itertools import chain, islice
from typing import Any

import polars as pl

from slim_stream.reading.foreign_json import foreign_form, foreign_row
from slim_stream.reading.paths import MISSING, find, leaves
from slim_stream.reading.splitting import is_too_deep
from slim_stream.reading.table import BOOLEANS, BROKEN, LINE, Expected, Table, UnreadableError
from slim_stream.reading.unwrapping import DELETED, Unwrapper

_BATCH_ROWS = 50_000
_MOST_FIELDS = 1000
_DEEPEST = 200  # far past any real record, and short of what would overflow the decoder's stack
_TOO_DEEP = f"its JSON is nested too deeply, past {_DEEPEST} levels; write a flat object a record"
_OPENING_LINES = 20
_START = re.compile(
    rb'\s*(?:(?://|#).*\s+)*(?:"\{\s*\\"|\{\s*["}]|\[\s*(?:[\[{]|\]\s*$|["\d-].*\]\s*$))', re.M
)
_GAP = re.compile(r"[\s,\ufeff]*")
_LAST_COMMA = re.compile(r",\s*\}\s*$")
_PLACE = re.compile(r"(?=.*\.)-?[\d.]+(, -?[\d.]+)+")
_SURROGATE = re.compile("[\ud800-\udfff]")
_DECODER = json.JSONDecoder(
    parse_int=str, parse_float=lambda text: text.removesuffix(".0"), parse_constant=lambda _: None
)
_UNDECODABLE = object()


def is_json(data: bytes) -> bool:
    """Whether it starts as JSON does, or does so after a first line that is cut or a title."""
    return bool(_START.match(data) or re.match(rb'.*\n\s*\{\s*"', data[:65_536]))


def read_json(data: bytes, expected: Expected, fields: Mapping[str, str] | None = None) -> Table:
    """``fields`` maps ours to paths. Each path that leads somewhere is a column of that name."""
    fields = fields or {}
    values = _values(data.decode())
    first = list(islice(values, 2))
    unwrapper = Unwrapper(fields, for_file=True)
    for _, value in first:
        if cause := foreign_form(value[0] if isinstance(value, list) and value else value, fields):
            raise UnreadableError(cause)
    unit = "line"
    items = (
        (line, item)
        for line, value in chain(first, values)
        for item in _items(value, expected, unwrapper)
        if item is not DELETED
    )
    if len(first) == 1:  # one document, in which a line number would say little
        unit, items = "item", ((n, item) for n, (_, item) in enumerate(items, 1))

    positions: dict[str, str] = {}
    batches = [pl.DataFrame(schema={LINE: pl.UInt32, BROKEN: pl.Boolean})]
    while batch := list(islice(items, _BATCH_ROWS)):
        if not positions and (cause := foreign_row(batch[0][1], fields)):
            raise UnreadableError(cause)
        batches.append(_frame(batch, positions, fields.values()))
    header = None if all(name == at for name, at in positions.items()) else list(positions)
    return Table(pl.concat(batches, how="diagonal").lazy(), header, len(positions), unit)


def _values(text: str) -> Iterator[tuple[int, Any]]:
    """Each top-level value and its line. In JSON lines, a broken line costs no other."""
    start = text[:65_536].split("\n")[:_OPENING_LINES]
    has_value_lines = any(re.fullmatch(r"[\[{].+[\]}]\s*", line) for line in start)
    if not has_value_lines or start[0].strip() == "[":
        try:
            found = list(_sequence(text))
            if found and all(_is_too_deep(line) for line in start if line.strip()):
                raise UnreadableError(_TOO_DEEP)
            yield from found
            return
        except json.JSONDecodeError as error:
            if not any(re.fullmatch(r"\s*\{.+\},?\s*", line) for line in start):
                raise UnreadableError(f"its JSON breaks at line {error.lineno}; mend it") from None
        except RecursionError:
            if "\n{" not in text:  # else lines, the first of them too deep
                raise UnreadableError(_TOO_DEEP) from None
    yield from _by_line(text)


def _by_line(text: str) -> Iterator[tuple[int, Any]]:
    deep = others = 0
    for number, line in enumerate(text.split("\n"), 1):
        if _is_too_deep(line):
            deep += 1
            if deep == _OPENING_LINES and not others:
                break
            yield number, _UNDECODABLE
            continue
        for value in _line_values(line):
            others += 1
            yield number, value
    if deep > others:
        raise UnreadableError(_TOO_DEEP)


def _is_too_deep(line: str) -> bool:
    return len(line) > _DEEPEST and is_too_deep(line.encode(), _DEEPEST)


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


def _items(value: Any, expected: Expected, unwrapper: Unwrapper) -> Iterable[Any]:
    """The rows in a top-level value: itself, its elements, or those that it wraps."""
    if not isinstance(value, list):
        return _rows(value, expected, unwrapper)
    if value and not any(isinstance(item, dict | list) for item in value):
        return [value]
    return (row for item in value for row in _rows(item, expected, unwrapper))


def _rows(value: Any, expected: Expected, unwrapper: Unwrapper) -> Iterable[Any]:
    if not isinstance(value, dict):
        return [value]
    nested = {name: item for name, item in value.items() if isinstance(item, dict | list)}
    if not nested and "op" not in value and "payload" not in value:
        return [value]
    if len(nested) == len(value) and sum(map(expected.is_name, nested)) > 1:  # a list to a column
        columns = {n: c if isinstance(c, dict) else dict(enumerate(c)) for n, c in nested.items()}
        keys = max(columns.values(), key=len)
        if all(column.keys() == keys.keys() for column in columns.values()):
            return [{name: column[key] for name, column in columns.items()} for key in keys]
    return unwrapper.rows(value)


def _cells(row: dict[str, Any], paths: Iterable[str]) -> dict[str, str | None]:
    """Nested fields get dotted names. A list that is not a place becomes empty text."""
    cells = dict(leaves(row))
    for path in paths:
        if (found := find(row, path)) is not MISSING and not isinstance(found, dict):
            cells[path] = found
    for name, item in cells.items():
        if isinstance(item, list):
            is_place = 2 <= len(item) <= 3 and _PLACE.fullmatch(text := ", ".join(map(str, item)))
            cells[name] = f"[{text}]" if is_place else ""
        elif not isinstance(item, str):
            cells[name] = None if item is None else BOOLEANS[item] if isinstance(item, bool) else ""
        elif not item.isascii():
            cells[name] = _SURROGATE.sub("\ufffd", item)
    if all(map(str.isascii, cells)):
        return cells
    return {_SURROGATE.sub("\ufffd", name): cell for name, cell in cells.items()}


def _frame(
    batch: list[tuple[int, Any]], positions: dict[str, str], paths: Iterable[str]
) -> pl.DataFrame:
    """The batch as columns. Names not seen before are added to ``positions``."""
    rows = []
    for _, item in batch:
        if isinstance(item, list):
            item = {str(i): cell for i, cell in enumerate(item)}
        rows.append(_cells(item, paths) if isinstance(item, dict) else {})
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
