"""JSON in forms that are known but not read: what each is, and how to convert it."""

import re
from collections.abc import Mapping
from typing import Any

from slim_stream.reading.columns import usual_field
from slim_stream.reading.paths import MISSING, find, leaves

DECIMALS = (
    "the coordinates are decimals in base64, as Kafka Connect and Debezium write them; set "
    "decimal.handling.mode=double on the connector, or decimal.format=NUMERIC on its converter"
)
_BASE64 = re.compile(r"(?=.*[A-Za-z=])(?:[A-Za-z0-9+/]{4}){0,4}[A-Za-z0-9+/]{2}[A-Za-z0-9+/=]{2}")
_SPELLED_DEGREES = re.compile(r"(?i)[nsew]?[\d+eo]+[nsew]?|null|none|true|unknown\w*|north|east")

_CARRIERS = ("payload", "after", "payload.after", "value", "data", "body", "message", "Message")
_FEATURES = 100  # of a collection, among which a point is looked for
_NAMED_BY_FILE = 'entity: (input_filename | sub(".*/"; "") | sub("[.][^.]*$"; ""))'
_TIMELINE = (
    '.semanticSegments[].timelinePath[]? | [.point | scan("-?[0-9.]+")] as [$lat, $lon] | '
    f"{{{_NAMED_BY_FILE}, time, lat: $lat, lon: $lon}}"
)
_OPENSKY = ".states[]? | select(.[6]) | {entity: .[0], time: .[3], lon: .[5], lat: .[6]}"
_SPLIT = ".columns as $names | .data[] | [$names, .] | transpose | map({(.[0]): .[1]}) | add"
_TRIPS = (
    "(.features // [.])[] | . as $trip | .geometry.coordinates | to_entries[] | "
    "($trip | {id} | map_values(values)) + "
    "($trip.properties // {} | map_values(scalars)) + {lon: .value[0], lat: .value[1], time: "
    "(.value[3] // ($trip.properties | .coordTimes // .times // .timestamps)[.key])}"
)


def foreign_form(value: Any, fields: Mapping[str, str]) -> str | None:
    """Cause and remedy, if a whole document or message is in such a form."""
    if _is_encoded(value):
        return _twice("fromjson")
    if not isinstance(value, dict) or find(value, fields.get("lat", "lat")) is not MISSING:
        return None
    if cause := _known_form(value):
        has_places = any(map(_has_place, [value, *_features(value)]))
        return None if has_places else cause
    return None


def _known_form(value: dict[str, Any]) -> str | None:
    for name in _CARRIERS:
        if _is_encoded(find(value, name)) and re.search(r'(?i)lat\w{0,9}"', find(value, name)):
            return _twice(f".{name} | strings | fromjson")
    if "semanticSegments" in value:
        return f"it is a Google Timeline export; {_jq(_TIMELINE)}"
    if value.keys() >= {"time", "states"} and isinstance(find(value, "states.0"), list):
        return f"it holds OpenSky state vectors, which name no fields; {_jq(_OPENSKY)}"
    if isinstance(value.get("columns"), list) and isinstance(find(value, "data.0"), list):
        return f"it is in pandas' split form; write it with orient='records', or {_jq(_SPLIT)}"
    if "LineString" in (find(value, "geometry.type"), find(value, "features.0.geometry.type")):
        return f"it holds GeoJSON lines, and a record is one point; {_jq(_TRIPS)}"
    return None


def _is_encoded(value: Any) -> bool:
    return isinstance(value, str) and re.match(r'\s*+\[?\s*\{\s*"', value) is not None


def _twice(program: str) -> str:
    cause = "it is JSON encoded twice, as a string that holds an object"
    return f"{cause}; serialize it once, or {_jq(program)}"


def _features(value: dict[str, Any]) -> list[Any]:
    features = value.get("features")
    return features[:_FEATURES] if isinstance(features, list) else []


def _has_place(value: Any) -> bool:
    names = (name for name, _ in leaves(value)) if isinstance(value, dict) else ()
    return any((usual_field(name) or " ")[0] == "lat" for name in names)


def foreign_row(row: Any, fields: Mapping[str, str]) -> str | None:
    """The same for one row."""
    if not isinstance(row, dict):
        return foreign_form(row, fields)
    if "lat" in fields:
        latitudes = [find(row, fields["lat"])]
    else:
        names = (name.removesuffix(".scale") for name, _ in leaves(row))
        latitudes = [find(row, name) for name in names if (usual_field(name) or " ")[0] == "lat"]
    return DECIMALS if latitudes and all(map(is_encoded_decimal, latitudes)) else None


def is_encoded_decimal(value: Any) -> bool:
    if isinstance(value, dict):
        return value.keys() == {"scale", "value"}
    return (
        isinstance(value, str)
        and _BASE64.fullmatch(value) is not None
        and not _SPELLED_DEGREES.fullmatch(value)
    )


def _jq(program: str) -> str:
    return f"convert it with jq -c '{program}' FILE > records.jsonl"
