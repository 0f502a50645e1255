"""From JSON items to records, erasures and refusals."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import datetime
from operator import attrgetter
from typing import Annotated, Any

import msgspec
import numpy as np

from slim_stream import limits
from slim_stream.geo.places import pack_places, parse_points, points
from slim_stream.geo.records import Records, entity_keys
from slim_stream.reading.splitting import is_too_deep
from slim_stream.settings import SIDES, Settings, Side
from slim_stream.tables.arrays import Ints, among, unique

# Details are fixed text: they reach logs and the dashboard, where no payload may.
DETAILS = {
    "undecodable": "not a JSON object in UTF-8",
    "too_large": f"over {limits.MAX_MESSAGE_BYTES:,} bytes",
    "too_deep": f"nested more than {limits.MAX_NESTING} deep",
    "bad_id": f"the id must be text or a whole number, of 1 to {limits.MAX_ID_BYTES} bytes",
    "bad_time": "the time must be RFC 3339 with an offset, or a Unix epoch number, from 1970 on",
    "future_time": "the time is more than a day ahead",
    "bad_coordinates": "latitude must be a number from -90 to 90, and longitude from -180 to 180",
    "null_island": "exactly 0,0 is what a device reports when it has no fix",
    "ignored_place": "at one of --ignore-places",
    "missing_field": "a required field is missing",
    "too_old": "older than the retention period",
    "erased": "dated before its entity was erased",
    "bad_accuracy": f"the accuracy must be a number of metres from 0 to {limits.MAX_ACCURACY_M:,}",
}
_REASON_BY_FIELD = {
    "entity": "bad_id",
    "time": "bad_time",
    "lat": "bad_coordinates",
    "lon": "bad_coordinates",
    "accuracy_m": "bad_accuracy",
}
_NOT_A_NUMBER = re.compile(rb"(?<=:)\s*-?(?:NaN|Infinity)(?=\s*[,}])")  # as Python's json writes


@dataclass(frozen=True)
class Refused:
    index: int  # of the item
    reason: str
    detail: str


@dataclass(frozen=True)
class Parsed:
    records: Records  # unsorted
    items: Ints  # the index of each
    offset_ms: int  # that was added to their times
    ids: dict[int, str]  # of their keys
    erasures: list[tuple[int, int]]  # index of the item, entity key
    refused: list[Refused]  # by index


class _Erasure(msgspec.Struct):
    erase: str | int


def is_valid_id(entity: str) -> bool:
    return 0 < len(entity.encode(errors="replace")) <= limits.MAX_ID_BYTES


class Parser:
    """One side's records, under that service's own field names."""

    def __init__(self, side: Side, settings: Settings) -> None:
        self._side, self._offset_ms = SIDES.index(side), settings.offset_ms(side)
        self._ignored = parse_points(settings.ignore_places)
        self._names = {name: name for name in _REASON_BY_FIELD} | getattr(
            settings, f"{side}_fields"
        )
        fields: list[Any] = [
            ("entity", str | int),
            ("time", float | Annotated[datetime, msgspec.Meta(tz=True)]),
            ("lat", float),
            ("lon", float),
            ("accuracy_m", float | None, None),
        ]
        record = msgspec.defstruct("Record", fields, rename=self._names, gc=False)
        self._decode = msgspec.json.Decoder(record).decode

    def parse(self, items: Sequence[bytes], now_ms: int) -> Parsed:
        refused: list[Refused] = []
        erasures: list[tuple[int, int]] = []
        decoded, indexes = self._decode_all(items), np.arange(len(items))
        if decoded is None:
            outcomes = [self._decode_one(index, item) for index, item in enumerate(items)]
            refused = [each for each in outcomes if isinstance(each, Refused)]
            erasures = [each for each in outcomes if isinstance(each, tuple)]
            indexes = indexes[[isinstance(each, msgspec.Struct) for each in outcomes]]
            decoded = [outcomes[index] for index in indexes.tolist()]

        numbers: dict[str | int, int] = {}
        entities = np.array([numbers.setdefault(r.entity, len(numbers)) for r in decoded], np.intp)
        ids = [str(entity) for entity in numbers]
        times = _epoch_ms([r.time for r in decoded])
        lat, lon = (
            np.fromiter(map(attrgetter(name), decoded), float, len(decoded))
            for name in ("lat", "lon")
        )
        accuracy = np.array([r.accuracy_m or 0.0 for r in decoded])
        good = np.ones(len(decoded), np.bool_)
        for reason, bad in (
            ("bad_id", ~np.array([is_valid_id(entity) for entity in ids], np.bool_)[entities]),
            ("bad_time", times < 0),
            ("future_time", times > now_ms + limits.MAX_AHEAD_MS),
            ("bad_coordinates", (np.abs(lat) > 90) | (np.abs(lon) > 180)),
            ("null_island", (lat == 0) & (lon == 0)),
            ("bad_accuracy", (accuracy < 0) | (accuracy > limits.MAX_ACCURACY_M)),
        ):
            refused += [_refusal(index, reason) for index in indexes[bad & good].tolist()]
            good &= ~bad

        places = pack_places(lat[good], lon[good], accuracy[good])
        if (ignored := among(points(places), self._ignored)).any():
            refused += [
                _refusal(index, "ignored_place") for index in indexes[good][ignored].tolist()
            ]
            places, good[good] = places[~ignored], ~ignored

        keys = entity_keys(self._side, ids)
        records = Records(
            entity=keys[entities[good]], time=times[good] + self._offset_ms, place=places
        )
        named = {int(keys[at]): ids[at] for at in unique(entities[good]).tolist()}
        refused.sort(key=attrgetter("index"))
        return Parsed(records, indexes[good], self._offset_ms, named, erasures, refused)

    def _decode_all(self, items: Sequence[bytes]) -> list[Any] | None:
        """The quick way, for when every item is a plain record."""
        longest = max(map(len, items), default=0)
        if longest > limits.MAX_MESSAGE_BYTES:
            return None
        if longest > 3 * limits.MAX_NESTING and any(map(is_too_deep, items)):
            return None
        try:
            return list(map(self._decode, items))
        except ValueError:
            return None

    def _decode_one(self, index: int, item: bytes) -> Any:
        if len(item) > limits.MAX_MESSAGE_BYTES:
            return _refusal(index, "too_large")
        if is_too_deep(item):
            return _refusal(index, "too_deep")
        try:
            try:
                return self._decode(item)
            except msgspec.ValidationError:
                raise
            except ValueError:
                return self._decode(_NOT_A_NUMBER.sub(b"null", item))
        except msgspec.ValidationError as error:
            return self._diagnose(index, item, str(error))
        except ValueError:
            return _refusal(index, "undecodable")

    def _diagnose(self, index: int, item: bytes, error: str) -> Refused | tuple[int, int]:
        for field, name in self._names.items():
            if error.endswith(f"`$.{name}`"):
                return _refusal(index, _REASON_BY_FIELD[field])
            if error.endswith(f"missing required field `{name}`"):
                erasure = self._erasure(index, item) if field == "entity" else None
                return erasure or Refused(index, "missing_field", f"the field {name!r} is missing")
        return _refusal(index, "undecodable")

    def _erasure(self, index: int, item: bytes) -> Refused | tuple[int, int] | None:
        try:
            entity = str(msgspec.json.decode(item, type=_Erasure).erase)
        except ValueError:
            return None
        if not is_valid_id(entity):
            return _refusal(index, "bad_id")
        return index, int(entity_keys(self._side, [entity])[0])


def _refusal(index: int, reason: str) -> Refused:
    return Refused(index, reason, DETAILS[reason])


def _epoch_ms(times: list[Any]) -> Ints:
    """From dates and epoch numbers. Rounding to microseconds first undoes a float's error."""
    kinds = set(map(type, times))
    if kinds == {datetime}:
        microseconds = np.fromiter(map(datetime.timestamp, times), float, len(times)) * 1e6
    elif datetime in kinds:
        dated = np.array([isinstance(time, datetime) for time in times])
        result, objects = np.empty(len(times), np.int64), np.array(times, object)
        for some in (dated, ~dated):
            result[some] = _epoch_ms(objects[some].tolist())
        return result
    else:
        numbers = np.clip(np.array(times, float), -1, 1e19)
        units = np.searchsorted(limits.EPOCH_UNIT_BOUNDS, numbers, side="right")
        microseconds = numbers * np.array([1e6, 1e3, 1, 1e-3])[units]
    return np.rint(microseconds).astype(np.int64) // 1000
