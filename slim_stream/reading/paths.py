"""Paths into JSON values, such as ``position.lat`` and ``coordinates.0``."""

from collections.abc import Iterator
from typing import Any

from slim_stream.limits import MAX_NESTING
from slim_stream.reading.geometry import parts_of

MISSING: Any = object()
POINT_AXES = ("lon", "lat")  # a GeoJSON point's coordinates, in order

_LONGEST_TUPLE = 4  # a longer list is not a place or a time


def find(value: Any, path: str) -> Any:
    """What the path leads to, or MISSING. A name that holds dots comes before a nested one."""
    if isinstance(value, list):
        step, _, rest = path.partition(".")
        if not is_index(step) or int(step) >= len(value):
            return MISSING
        return find(value[int(step)], rest) if rest else value[int(step)]
    if isinstance(value, str) and path in (*POINT_AXES, "0", "1"):
        return parts_of(value).get(path, MISSING)
    if not isinstance(value, dict):
        return MISSING
    if path in value:
        return value[path]
    dot = -1
    while (dot := path.find(".", dot + 1)) >= 0:
        if path[:dot] in value:
            return find(value[path[:dot]], path[dot + 1 :])
    if path in POINT_AXES and _is_point(value):
        return find(value["coordinates"], str(POINT_AXES.index(path)))
    return MISSING


def is_index(step: str) -> bool:
    return step.isascii() and step.isdecimal() and len(step) < 10


def leaves(value: dict[str, Any], prefix: str = "", depth: int = 0) -> Iterator[tuple[str, Any]]:
    """Each field that is not an object, by its path, and the elements of short plain lists."""
    if _is_point(value):
        place = dict(zip(POINT_AXES, value["coordinates"], strict=False))
        value = place | {n: item for n, item in value.items() if n not in ("type", "coordinates")}
    for name, item in value.items():
        if isinstance(item, dict) and depth < MAX_NESTING:
            yield from leaves(item, f"{prefix}{name}.", depth + 1)
            continue
        yield prefix + name, item
        if isinstance(item, list) and len(item) <= _LONGEST_TUPLE:
            for at, element in enumerate(item):
                if not isinstance(element, dict | list):
                    yield f"{prefix}{name}.{at}", element


def _is_point(value: dict[str, Any]) -> bool:
    return value.get("type") == "Point" and isinstance(value.get("coordinates"), list)
