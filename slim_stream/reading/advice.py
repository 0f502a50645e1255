"""What to tell the sender of a message that is refused, or that may be misread.

These texts reach logs and the dashboard. They hold no value, and since a key can be an id too,
they name only paths that are made of known words.
"""

import re
from collections.abc import Mapping
from contextlib import suppress
from typing import Any

from slim_stream.reading.columns import REQUIRED, plain, usual_field
from slim_stream.reading.geometry import parts_of
from slim_stream.reading.paths import MISSING, find, leaves
from slim_stream.reading.systems import ALL_EAST
from slim_stream.settings import Side

Hint = tuple[str, str]  # a warning's code and message

_PARENTS = re.compile(
    r"(last|current|geo|gps|gnss)?(position|location|point|fix|coord(inate)?s?|pos|loc|geo|gps)"
    r"(report)?|after|asset|attributes|body|data|device|event|(the)?geom(etry)?|wk[bt]|header|message|meta(data)?"
    r"|lat(lon|lng)|(lon|lng)lat|payload|properties|record|source|state|telemetry|tracker|user|value|vehicle|vessel"
)
_TIME_WORDS = re.compile(
    r"(tagblock|rx|gps|gnss|fix|device|server|event|msg|message|position|last|receive[dr]?|unix|utc"
    r"|recorded|reported|updated|created|seen|date|time|timestamp|stamp|epoch|ts|tst|at|ms)+"
)
_ID_WORDS = re.compile(
    r"(unique|bike|scooter|serial|unit|tracker)(id|no|number)|plate|callsign|vin"
)
_FIX_TIMES = re.compile(r"tst|(gps|gnss|fix|position)(time|timestamp|ts)|(recorded|observed)at")
_PAIRS = re.compile("coord(inate)?s?|pos(ition)?|loc(ation)?|point|lat(lon|lng)|(lon|lng)lat")
_HEMISPHERES = re.compile("^(ns|ew|hem|northsouth|eastwest|lat|lon|lng)")
_NEGATIVE = {"s": "lat", "south": "lat", "w": "lon", "west": "lon"}
_DATED = re.compile(r"\d{4}-\d\d-\d\d|\d\d?[-/.]\d\d?[-/.]\d\d|\d\d?:\d\d.*\d{4}|\d{4}.*\d:\d\d")
_EARLIEST_EPOCH = 3e8
_UNRANKED = 1000


def candidates(row: dict[str, Any]) -> dict[str, list[str]]:
    """For each field, the paths whose name and value both suit it, the likeliest first."""
    found: list[tuple[float, int, str, str]] = []
    for at, (path, value) in enumerate(leaves(row)):
        if (meant := _meaning(path)) and _suits(meant[0], value):
            found.append((meant[1], at, meant[0], path))
    ranked: dict[str, list[str]] = {}
    for *_, field, path in sorted(found):
        ranked.setdefault(field, []).append(path)
    if "lat" not in ranked:
        ranked |= _pair(row)
    if beside := ranked.get("lat", [""])[0].rpartition(".")[0]:
        ranked.get("time", []).sort(key=lambda path: not path.startswith(f"{beside}."))
    return ranked


def _pair(row: dict[str, Any]) -> dict[str, list[str]]:
    """A place as a shape, or as two numbers whose name or values show the order."""
    for path, value in leaves(row):
        if isinstance(value, str) and "lat" in parts_of(value):
            return {axis: [f"{path}.{axis}"] for axis in ("lat", "lon")}
        name, paths = plain(path.rpartition(".")[2]), [f"{path}.0", f"{path}.1"]
        if not _PAIRS.fullmatch(name):
            continue
        with suppress(TypeError, ValueError, OverflowError):
            first, second = (abs(float(find(row, each))) for each in paths)
            is_lon_first = first > 90 or name.startswith(("lon", "lng", "coordinates"))
            # In text, lat comes first by custom.
            is_usual = isinstance(value, str) and value[0] != "[" and not is_lon_first
            if second > 90 or name.startswith("lat") or is_usual:
                return {"lat": paths[:1], "lon": paths[1:]}
            if is_lon_first:
                return {"lat": paths[1:], "lon": paths[:1]}
    return {}


def _meaning(path: str) -> tuple[str, float] | None:
    name = plain(path.rpartition(".")[2])
    if _FIX_TIMES.fullmatch(name):
        return "time", -1
    if usual := usual_field(path):
        is_bare_id = usual[0] == "entity" and plain(path) in ("id", "identifier")
        return usual[0], _UNRANKED + 1 if is_bare_id else usual[1]
    if _ID_WORDS.fullmatch(name):
        return "entity", 0.5 if name == "uniqueid" else 1.5
    return ("time", _UNRANKED) if len(name) < 40 and _TIME_WORDS.fullmatch(name) else None


def _suits(field: str, value: Any) -> bool:
    if isinstance(value, bool) or not isinstance(value, str | int | float) or value == "":
        return False
    if field != "time":
        return True
    try:
        return float(value) >= _EARLIEST_EPOCH
    except (ValueError, OverflowError):
        return isinstance(value, str) and len(value) < 100 and bool(_DATED.search(value))


def _is_safe(path: str) -> bool:
    *parents, name = path.split(".")
    return bool(re.fullmatch(r"\w{1,40}", name, re.ASCII)) and all(
        _PARENTS.fullmatch(plain(step)) and step.replace("_", "").isalpha() for step in parents
    )


class Adviser:
    def __init__(self, side: Side, given: Mapping[str, str]) -> None:
        self._side, self._given = side, dict(given)
        self._paths = {field: field for field in REQUIRED} | self._given
        self._format_flag = f"--{side}-time-format"
        self.no_zone = (
            f"the time names no zone; give --{side}-timezone UTC, or a name such as Europe/Paris"
        )
        self.no_order = (
            "the date does not show whether the day or the month is first; give "
            f"{self._format_flag} day-first or {self._format_flag} month-first"
        )
        self.past_180 = (
            f"the longitude is past 180; if they run from 0 to 360, give --{side}-crs {ALL_EAST}"
        )
        self.unknown_time = (
            "the time is in no known form, or is before 1970; send RFC 3339 or a Unix epoch, or "
            f"give {self._format_flag} a pattern such as '%d/%m/%Y %H:%M'"
        )
        self.early_times = (
            "early_times",
            f"the {side} side sends numbers that, as epochs, are before 1980; if they are meant "
            f"otherwise, give {self._format_flag} excel or a pattern such as %Y%m%d, or map "
            f"another field; if they are epochs, give {self._format_flag} epoch",
        )
        self.date_order = (
            "date_order",
            f"the {side} side's dates will be refused on days up to the 12th; give "
            f"{self._format_flag} day-first or {self._format_flag} month-first",
        )

    def missing(self, fields: list[str], row: dict[str, Any]) -> str:
        """``row`` is as a file would have it, with all that its wrapper holds."""
        path = self._paths[fields[0]]
        if path.startswith("@key"):
            return f"the message has no {path}; give it a Kafka key, or a field named {path!r}"
        ranked, cause = candidates(row), f"the field {path!r} is missing"
        found = {field: safe for field in fields if (safe := self._first_safe(ranked, field))}
        time = self._first_safe(ranked, "time")
        if time and "time" not in self._given and self._is_of_the_fix(time, found.get("lat")):
            found["time"] = time
        if found.keys() >= set(fields):
            return f"{cause}; if these are right, give {self._flag(found)}"
        if set(fields) - set(found) == {"entity"} and "entity" not in self._given:
            keyed = self._flag({"entity": "@key"} | found)
            return f"{cause}; map it, or if the id is the Kafka key, give {keyed}"
        return f"{cause}; slim-stream inspect shows the paths to give --{self._side}-fields"

    def not_an_epoch(self, row: dict[str, Any]) -> str | None:
        """For a small number as the time: the remedy, if the row has a better one."""
        cause = "the time is a second of the minute or a time of day, not an epoch"
        if others := [p for p in candidates(row).get("time", []) if p != self._paths["time"]]:
            path = next(filter(_is_safe, others), "PATH")
            return f"{cause}; give {self._flag({'time': path})}"
        if date_in(row) is not None:
            return (
                f"{cause}; to join it to the date, give {self._format_flag} a pattern for both, "
                "such as '%d%m%y %H%M%S'"
            )
        return None

    def hints(self, row: dict[str, Any]) -> list[Hint]:
        """About an accepted row. Mapping a field, even to its own name, settles its doubt."""
        if row.keys() <= self._paths.keys():
            return []
        ranked, found = candidates(row), []
        path = self._first_safe(ranked, "accuracy_m")
        if path and "accuracy_m" not in self._given and find(row, "accuracy_m") is MISSING:
            message = (
                f"the {self._side} side sends {path!r}, which link would use but the service "
                f"ignores; if it is in metres, give {self._flag({'accuracy_m': path})}"
            )
            if find(row, path) != 0:
                found.append(("unmapped_accuracy", message))
        path = next((p for p in ranked.get("time", []) if self._is_of_the_fix(p)), None)
        if path and "time" not in self._given and find(row, "time") != find(row, path):
            message = (
                f"the {self._side} side sends {path!r} beside 'time', which may only say when it "
                f"was sent; choose with {self._flag({'time': path})}, or with time=time there"
            )
            if "time" in row:
                found.append(("other_time", message))
        if self._leaves_out_a_sign(row):
            message = (
                f"the {self._side} side names south or west in a field of its own, which the "
                "service ignores; send signed degrees, or text such as '33.5 S'"
            )
            found.append(("hemisphere_apart", message))
        return found

    def _is_of_the_fix(self, path: str, lat: str | None = None) -> bool:
        beside = (lat or self._paths["lat"]).rpartition(".")[0]
        is_beside = bool(beside) and path.startswith(f"{beside}.")
        return _is_safe(path) and (is_beside or _meaning(path) == ("time", -1))

    def _leaves_out_a_sign(self, row: dict[str, Any]) -> bool:
        for path, value in leaves(row):
            field = _NEGATIVE.get(value.lower()) if isinstance(value, str) else None
            if field and _HEMISPHERES.search(plain(path.rpartition(".")[2])):
                with suppress(TypeError, ValueError):
                    if float(find(row, self._paths[field])) > 0:
                        return True
        return False

    def _first_safe(self, ranked: Mapping[str, list[str]], field: str) -> str | None:
        best = ranked.get(field, [])[:1]
        return best[0] if best and _is_safe(best[0]) else None

    def _flag(self, changes: Mapping[str, str]) -> str:
        return f"--{self._side}-fields {spell_fields(self._given | dict(changes))}"


def spell_fields(fields: Mapping[str, str]) -> str:
    return ",".join(f"{field}={path}" for field, path in fields.items())


def date_in(row: dict[str, Any]) -> str | None:
    """The field that would complete a time of day."""
    for path, value in leaves(row):
        usual = usual_field(path)
        if usual and usual[0] == "date" and type(value) in (str, int):
            return str(value)
    return None
