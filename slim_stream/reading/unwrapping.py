"""The rows in a JSON object: itself, what its envelope holds, or the batch that it wraps.

Files and messages both go through here, so that the same lines give the same rows.
"""

from collections.abc import Iterator, Mapping
from typing import Any

from slim_stream.limits import MAX_NESTING
from slim_stream.reading.columns import REQUIRED, usual_field
from slim_stream.reading.paths import MISSING, find, leaves

ERASE = "erase"
DELETED: Any = object()  # the row of a change event that says its row is gone

_GTFS_PATHS = {
    "entity": "vehicle.vehicle.id",
    "time": "vehicle.timestamp",
    "lat": "vehicle.position.latitude",
    "lon": "vehicle.position.longitude",
}
_LOOKED_AT = 5  # elements of a list, to tell what it holds
_LONGEST_SHARED = 300  # characters: too many for any field, and few enough to copy to every row

Paths = dict[str, str]  # each path as it was given, and what is left of it at this depth


class Unwrapper:
    """A path may start at the row or at anything around it, and each row answers it as given."""

    def __init__(self, fields: Mapping[str, str], for_file: bool = False) -> None:
        """A file's columns are still to be chosen by name, so its rows keep more of them."""
        self._given, self._for_file = dict(fields), for_file
        self._fields = {name: name for name in (*REQUIRED, "accuracy_m")} | self._given
        self._paths = {path: path for path in self._fields.values()}

    def rows(self, value: dict[str, Any]) -> Iterator[Any]:
        return self._rows(value, self._paths, {}, 0)

    def _rows(self, value: Any, paths: Paths, shared: dict[str, Any], depth: int) -> Iterator[Any]:
        if not isinstance(value, dict) or self._is_erasure(value, paths):
            yield value
        elif depth >= MAX_NESTING or self._is_complete(value, paths, shared):
            yield self._row(value, paths, shared)
        elif step := _envelope_step(value):
            if value[step] is None:
                yield DELETED
                return
            shared = shared | self._named(value, paths, [value[step]])
            content = value[step] if isinstance(value[step], list) else [value[step]]
            for each in content:
                yield from self._rows(each, _below(paths, step), shared, depth + 1)
        elif batch := self._batch(value, paths):
            step, elements = batch
            shared = shared | self._named(value, paths, elements) | self._others(value, elements)
            inner = _below(paths, step)
            for each in elements:
                yield from self._rows(each, inner, shared, depth + 1)
        else:
            yield self._row(value, paths, shared)

    def _is_erasure(self, value: dict[str, Any], paths: Paths) -> bool:
        return (
            not self._for_file
            and value.get(ERASE) not in (None, "")
            and find(value, paths[self._fields["lat"]]) in (MISSING, None, 0)
        )

    def _is_complete(self, value: dict[str, Any], paths: Paths, shared: dict[str, Any]) -> bool:
        """Whether it has its own place, and an id and a time from somewhere."""
        for field in ("lat", "lon", "time", "entity"):
            path = self._fields[field]
            if find(value, paths[path]) is MISSING and (
                field in ("lat", "lon") or not (path in shared or path.startswith("@"))
            ):
                return False
        return True

    def _row(self, value: dict[str, Any], paths: Paths, shared: dict[str, Any]) -> dict[str, Any]:
        added = {}
        if _is_vehicle_position(value):
            value = self._vehicle_position(value)
        for path, rest in paths.items():
            found = find(value, rest)
            if found is MISSING and path in shared:
                added[path] = shared[path]
            elif found is not MISSING and rest != path:
                added[path] = found
        if self._for_file and shared:
            return (
                {name: each for name, each in shared.items() if name not in paths} | value | added
            )
        return value | added if added else value

    def _vehicle_position(self, value: dict[str, Any]) -> dict[str, Any]:
        """GTFS-realtime says where each field is. Its own ``id`` may only count a feed's rows."""
        if self._for_file:
            is_idle = "id" not in self._paths and find(value, _GTFS_PATHS["entity"]) is not MISSING
            return {name: each for name, each in value.items() if name != "id" or not is_idle}
        found = ((f, find(value, path)) for f, path in _GTFS_PATHS.items() if f not in self._given)
        return {field: each for field, each in found if each is not MISSING} | value

    def _batch(self, value: dict[str, Any], paths: Paths) -> tuple[str, list[Any]] | None:
        """The list of rows that it wraps, and the path to that."""
        if _is_feed(value):
            entities = value.get("entity")
            positions = filter(_is_vehicle_position, entities if isinstance(entities, list) else [])
            return "entity", list(positions)
        lists = _lists_of_objects(value)
        if not lists:
            return None
        own = self._fields_in(value, paths)
        if "lat" in own and len(own) > 2:
            return None

        def merit(step: str) -> tuple[bool, int, int]:
            inner, sample = _below(paths, step), lists[step][:_LOOKED_AT]
            held = {f for e in sample if isinstance(e, dict) for f in self._fields_in(e, inner)}
            return "lat" in held, len(held), len(lists[step])

        step = max(lists, key=merit)
        has_place, fields, _ = merit(step)
        if has_place or ("lat" not in own and len(own) <= 2 and self._may_wrap(own, fields)):
            return step, lists[step]
        return None

    def _may_wrap(self, own: set[str], fields_inside: int) -> bool:
        """A message that names an entity is refused rather than taken for an empty batch."""
        return self._for_file or fields_inside > 0 or "entity" not in own

    def _fields_in(self, value: dict[str, Any], paths: Paths) -> set[str]:
        """Those that it holds by the mapping, or seems to by their usual names."""
        held = _usual_fields(value) & set(REQUIRED)
        for field in REQUIRED:
            found = find(value, paths[self._fields[field]])
            if found is not MISSING and not isinstance(found, dict | list):
                held.add(field)
        return held

    def _named(self, wrapper: dict[str, Any], paths: Paths, rows: list[Any]) -> dict[str, Any]:
        """The wrapper's own answers to the paths. Unasked, its time never stands for a fix's."""
        found = {path: find(wrapper, rest) for path, rest in paths.items()}
        if "time" not in self._given:
            if _is_feed(wrapper):
                found["time"] = find(wrapper, "header.timestamp")
            if found["time"] is not MISSING and _have_times(rows):
                del found["time"]
        return {
            path: each[:_LONGEST_SHARED] if isinstance(each, str) else each
            for path, each in found.items()
            if each is not MISSING and not isinstance(each, dict | list)
        }

    def _others(self, wrapper: dict[str, Any], rows: list[Any]) -> dict[str, Any]:
        """For a file, the wrapper's other fields, as more columns to choose from."""
        if not self._for_file:
            return {}
        is_dated = _have_times(rows)
        return {
            name: each[:_LONGEST_SHARED] if isinstance(each, str) else each
            for name, each in leaves(wrapper)
            if not isinstance(each, dict | list)
            and name not in self._paths
            and not (is_dated and "time" in _usual_fields({name: each}))
        }


def _below(paths: Paths, step: str) -> Paths:
    return {path: rest.removeprefix(f"{step}.") for path, rest in paths.items()}


def _envelope_step(value: dict[str, Any]) -> str | None:
    """Where Kafka Connect's or Debezium's envelope keeps the row."""
    if len(value) == 2 and "schema" in value and "payload" in value:
        return "payload"
    return "after" if "after" in value and "op" in value else None


def _is_feed(value: dict[str, Any]) -> bool:
    header = value.get("header")
    return isinstance(header, dict) and (
        "gtfsRealtimeVersion" in header or "gtfs_realtime_version" in header
    )


def _is_vehicle_position(value: Any) -> bool:
    return (
        isinstance(value, dict)
        and "vehicle" in value
        and find(value, _GTFS_PATHS["lat"]) is not MISSING
    )


def _lists_of_objects(value: dict[str, Any], prefix: str = "", depth: int = 0) -> dict[str, Any]:
    lists = {}
    for name, item in value.items():
        if isinstance(item, list) and (not item or any(isinstance(e, dict) for e in item[:2])):
            lists[prefix + name] = item
        elif isinstance(item, dict) and depth < MAX_NESTING:
            lists |= _lists_of_objects(item, f"{prefix}{name}.", depth + 1)
    return lists


def _usual_fields(value: dict[str, Any]) -> set[str]:
    plain = (name for name, item in leaves(value) if not isinstance(item, dict | list))
    return {usual[0] for name in plain if (usual := usual_field(name))}


def _have_times(rows: list[Any]) -> bool:
    return any(isinstance(row, dict) and "time" in _usual_fields(row) for row in rows)
