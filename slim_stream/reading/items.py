"""From JSON items to the raw values of their fields, whatever the items wrap."""

import re
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from datetime import datetime
from itertools import islice, repeat
from typing import Any

import msgspec
import numpy as np

from slim_stream import limits
from slim_stream.errors import SlimError
from slim_stream.reading.advice import Adviser
from slim_stream.reading.columns import REQUIRED
from slim_stream.reading.decoding import LOST
from slim_stream.reading.foreign_json import foreign_form
from slim_stream.reading.layouts import Layout, layouts_for
from slim_stream.reading.paths import MISSING, find
from slim_stream.reading.spellings import scalar
from slim_stream.reading.splitting import is_feed_message, is_too_deep
from slim_stream.reading.unwrapping import DELETED, ERASE, Unwrapper
from slim_stream.reading.verdicts import VERDICT, is_verdict
from slim_stream.settings import KEY, RECORD_FIELDS
from slim_stream.tables.arrays import Ints

TOO_MANY = f"send at most {limits.MAX_REQUEST_RECORDS:,} records in a request"
_FRAMED = "it is Avro or Protobuf in Schema Registry framing; give --schema-registry URL"
_NOT_A_NUMBER = re.compile(rb"(?<=:)\s*-?(?:NaN|Infinity)(?=\s*[,}])")  # as Python's json writes
_ANY = msgspec.json.Decoder(float_hook=float)
_MOST_ADVICE = 20  # kinds of item in a batch that are looked over for what they lack


@dataclass(frozen=True)
class Fault:
    reason: str
    detail: str | None = None  # if not the reason's usual one


class Opened(bytes):
    """A binary message that was within the limit on size, though its JSON is not."""


class Unopened(bytes):
    """In an item's place, a message that could not be turned into JSON."""

    fault: Fault

    @classmethod
    def of(cls, message: bytes, reason: str, detail: str | None = None) -> "Unopened":
        item = cls(message)
        item.fault = Fault(reason, detail)
        return item


@dataclass
class Rows:
    """The items with their batches opened. Each row is values, a fault, an erasure or a verdict."""

    texts: Sequence[bytes]
    sources: Sequence[int]  # the item of each
    valued: Sequence[int]  # the rows that the columns hold
    columns: dict[str, Any]  # lists, or arrays from a stencil
    faults: dict[int, Fault] = field(default_factory=dict)
    erasures: dict[int, Any] = field(default_factory=dict)  # with the id as it was sent
    verdicts: dict[int, dict[str, Any]] = field(default_factory=dict)  # likewise
    deletions: int = 0  # change events that hold no row
    named: tuple[Sequence[Any], Ints] | None = None  # the distinct ids, and each row's

    def entities(self) -> tuple[Sequence[Any], Ints]:
        if self.named:
            return self.named
        column = self.columns["entity"]
        numbers = {each: at for at, each in enumerate(dict.fromkeys(column))}
        return list(numbers), np.fromiter(map(numbers.__getitem__, column), np.int64, len(column))


def decoded(item: bytes) -> Any:
    """Raises ValueError."""
    try:
        return _ANY.decode(item)
    except ValueError:
        return _ANY.decode(_NOT_A_NUMBER.sub(b"null", item))


class ItemReader:
    def __init__(self, given: dict[str, str], adviser: Adviser, is_posted: bool) -> None:
        self._paths = {name: name for name in RECORD_FIELDS} | given
        self._keyed = [name for name, path in self._paths.items() if KEY.fullmatch(path)]
        self._layouts = layouts_for({n: p for n, p in self._paths.items() if n not in self._keyed})
        self._literal = layouts_for(self._paths)[:1]
        self._unwrapper, self._as_for_file = Unwrapper(given), Unwrapper(given, for_file=True)
        self._given, self._adviser, self._is_posted = given, adviser, is_posted
        self._longest = limits.MAX_REQUEST_BYTES if is_posted else limits.MAX_MESSAGE_BYTES

    def read(self, items: Sequence[bytes], keys: Sequence[dict[str, Any]] | None) -> Rows:
        """``keys`` has, for each item, what its Kafka key gives the paths that start ``@key``."""
        layout = self._layout_for(items, keys is not None)
        if layout and _are_within_limits(items):
            with suppress(ValueError):
                found = list(map(layout.decode, items))
                columns = {name: list(map(get, found)) for name, get in layout.getters.items()}
                if keys is None or self._add_keyed(columns, keys):
                    every = range(len(items))
                    return Rows(items, every, every, columns)
        return self._one_by_one(items, keys, layout)

    def layout_for_stencil(self, item: bytes) -> Layout | None:
        """Of the Kafka key, a stencil's rows can have only the id."""
        return self._layout_for([item], True) if self._keyed in ([], ["entity"]) else None

    def first_row(self, text: bytes) -> dict[str, Any]:
        """A row's text as an object, without any envelope."""
        value = value_of(text)
        row = next(self._unwrapper.rows(value), None) if isinstance(value, dict) else None
        return row if isinstance(row, dict) else {}

    def _layout_for(self, items: Sequence[bytes], has_keys: bool) -> Layout | None:
        layouts = self._literal if self._keyed and not has_keys else self._layouts
        for item in (items[0], items[len(items) // 2], items[-1]) if items else ():
            if _are_within_limits([item]):
                for layout in layouts:
                    if layout.takes(item):
                        return layout
        return None

    def _add_keyed(self, columns: dict[str, list[Any]], keys: Sequence[dict[str, Any]]) -> bool:
        for name in self._keyed:
            column = list(map(dict.get, keys, repeat(self._paths[name])))
            if not set(map(type, column)) <= {str, int}:
                return False
            columns[name] = column if name == "entity" else list(map(scalar, column))
        return True

    def _one_by_one(
        self, items: Sequence[bytes], keys: Sequence[dict[str, Any]] | None, layout: Layout | None
    ) -> Rows:
        texts: list[bytes] = []
        sources: list[int] = []
        valued: list[int] = []
        rows = Rows(texts, sources, valued, {name: [] for name in RECORD_FIELDS})
        advice: dict[Any, str] = {}
        layouts = list(dict.fromkeys([layout, *self._literal] if layout else self._literal))
        for number, item in enumerate(items):
            for text, outcome in self._outcomes(
                item, keys[number] if keys else {}, layouts, advice
            ):
                if outcome is DELETED:
                    rows.deletions += 1
                    continue
                if isinstance(outcome, Fault):
                    rows.faults[len(texts)] = outcome
                elif ERASE in outcome:
                    rows.erasures[len(texts)] = outcome[ERASE]
                elif VERDICT in outcome:
                    rows.verdicts[len(texts)] = outcome
                else:
                    valued.append(len(texts))
                    for name, column in rows.columns.items():
                        column.append(outcome[name])
                texts.append(text)
                sources.append(number)
            if self._is_posted and len(texts) > limits.MAX_REQUEST_RECORDS:
                raise SlimError(TOO_MANY)
        return rows

    def _outcomes(
        self, item: bytes, key: dict[str, Any], layouts: list[Layout], advice: dict[Any, str]
    ) -> list[tuple[bytes, Any]]:
        """Each row's own text, which reads the same by itself, and what it holds."""
        if isinstance(item, Unopened):
            return [(item, item.fault)]
        if len(item) > self._longest and not isinstance(item, Opened):
            return [(item, Fault("too_large"))]
        is_large, is_feed = len(item) > limits.MAX_MESSAGE_BYTES, is_feed_message(item)
        if not is_feed and not item.startswith(b"\x00") and is_too_deep(item):
            return [(item, Fault("too_large" if is_large else "too_deep"))]
        for layout in () if is_large else layouts:
            try:
                found = layout.decode(item)
            except ValueError:
                continue
            values = {name: get(found) for name, get in layout.getters.items()}
            if not self._keyed:
                return [(item, values)]
            if isinstance(outcome := self._completed(values, key), dict):
                return [(item, outcome)]
        value = value_of(item)
        if not isinstance(value, dict):
            detail = _FRAMED if item.startswith(b"\x00") else foreign_form(value, self._given)
            return [(item, Fault("too_large") if is_large else Fault("undecodable", detail))]

        held = list(islice(self._unwrapper.rows(value), limits.MAX_REQUEST_RECORDS + 1))
        if len(held) > limits.MAX_REQUEST_RECORDS and self._is_posted:
            raise SlimError(TOO_MANY)
        if len(held) > limits.MAX_REQUEST_RECORDS:
            return [(item, Fault("too_large", f"over {limits.MAX_REQUEST_RECORDS:,} records"))]
        cause = foreign_form(value, self._given)
        if cause and not held:
            return [(item, Fault("undecodable", cause))]
        outcomes = []
        was_mended = not is_feed and _mended(item) != item
        for row in held:
            is_whole = row is DELETED or (len(held) == 1 and not is_feed)
            text = item if is_whole else msgspec.json.encode(row)
            is_too_long = len(text) > limits.MAX_MESSAGE_BYTES
            outcome = Fault("too_large") if is_too_long else self._values(row, key)
            if cause and (isinstance(outcome, list) or isinstance(row, str)):
                outcome = Fault("undecodable", cause)
            elif isinstance(outcome, list):
                outcome = self._lacking(outcome, value, row, advice)
            if was_mended and isinstance(outcome, dict) and _is_damaged(outcome):
                return [(item, Fault("undecodable"))]
            outcomes.append((text, outcome))
        return outcomes

    def _values(self, row: Any, key: dict[str, Any]) -> Any:
        """By field, or else the erasure, verdict or fault, or a list of the fields it lacks."""
        if not isinstance(row, dict):
            return row if row is DELETED else Fault("undecodable", foreign_form(row, {}))
        values = {name: find(row, path) for name, path in self._paths.items()}
        if self._is_erasure(row, values):
            return {ERASE: row[ERASE]}
        if is_verdict(row) and values["lat"] in (MISSING, None):
            return {name: row.get(name) for name in (VERDICT, "left", "right", "since", "until")}
        return self._completed(values, key)

    def _completed(self, values: dict[str, Any], key: dict[str, Any]) -> Any:
        """With no Kafka key, as over HTTP, a field of the path's own name stands in."""
        for name in self._keyed:
            values[name] = key.get(self._paths[name], values.get(name, MISSING))
            if isinstance(values[name], Fault):
                return values[name]
        if lacking := [name for name in REQUIRED if values[name] is MISSING]:
            return lacking
        entity, accuracy = values["entity"], values["accuracy_m"]
        time = values["time"]
        return {name: scalar(value) for name, value in values.items()} | {
            "time": time if isinstance(time, datetime) else scalar(time),
            "entity": entity if type(entity) is int else scalar(entity),
            "accuracy_m": None if accuracy in (None, MISSING) else scalar(accuracy),
        }

    def _is_erasure(self, row: dict[str, Any], values: dict[str, Any]) -> bool:
        """Avro and Protobuf give an erasure every other field too, as null, zero or empty."""
        if type(row.get(ERASE)) not in (str, int, float):
            return False
        has_own_id = "entity" not in self._keyed and self._paths["entity"] != ERASE
        if has_own_id and values["entity"] is MISSING:
            return True
        has_no_id = not has_own_id or values["entity"] in (None, "", 0, "0")
        return has_no_id and row[ERASE] != "" and values["lat"] in (MISSING, None, 0)

    def _lacking(
        self, fields: list[str], value: dict[str, Any], row: dict[str, Any], advice: dict[Any, str]
    ) -> Fault:
        kind = (*fields, None, *islice(row, 50))
        if kind not in advice:
            if len(advice) >= _MOST_ADVICE:
                return Fault("missing_field", self._adviser.missing(fields, {}))
            wider = next(self._as_for_file.rows(value), None)
            advice[kind] = self._adviser.missing(fields, wider if isinstance(wider, dict) else row)
        return Fault("missing_field", advice[kind])


def value_of(item: bytes) -> Any:
    """Of JSON or a GTFS-realtime feed message. None if it is neither.

    Bytes that are not UTF-8 are replaced, since they may lie in a field that is of no use.
    """
    try:
        if not is_feed_message(item):
            return decoded(_mended(item))
        from slim_stream.reading.protobuf import read_feed

        return read_feed(item)
    except (ValueError, RecursionError):
        return None


def _mended(item: bytes) -> bytes:
    return item if item.isascii() else item.decode(errors="replace").encode()


def _is_damaged(values: dict[str, Any]) -> bool:
    """Whether a value lost bytes that were not UTF-8, which could make two ids one."""
    return any(isinstance(each, str) and LOST in each for each in values.values())


def _are_within_limits(items: Sequence[bytes]) -> bool:
    longest = max(map(len, items))
    if longest > limits.MAX_MESSAGE_BYTES:
        return False
    if longest <= 3 * limits.MAX_NESTING:
        return True
    opened = sum(max(map(bytes.count, items, repeat(each))) for each in b"{[")
    return opened <= limits.MAX_NESTING or not any(map(is_too_deep, items))
