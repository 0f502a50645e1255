"""Which columns hold the place, and in what form."""

import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from itertools import product

import polars as pl

from slim_stream.reading import geometry, systems
from slim_stream.reading.columns import POINT_FIELDS, plain, sureness
from slim_stream.reading.evidence import Evidence
from slim_stream.reading.numbers import parse_degrees
from slim_stream.reading.options import Options
from slim_stream.reading.table import Notify, Table, UnreadableError, as_text

_AXIS_RANK = 2  # of x and y, which need not be degrees
_SHAPES = "|".join(f"(?:{form})" for form in (geometry.WKT, geometry.HEX_WKB, geometry.GEOJSON))
_PLACE_NAME = re.compile("coord|pos|loc|point|geo|lat|lon|lng")
_SCALE = re.compile(r"(?i)e[567]$")


@dataclass(frozen=True)
class _Hemisphere:
    coordinate: str
    values: str
    negative: str
    name: str


_HEMISPHERES = {
    "ns": _Hemisphere("lat", "(?i)^(n|s|north|south)$", "(?i)^s", "lat|^n(or)?s|north|^hem"),
    "ew": _Hemisphere("lon", "(?i)^(e|w|east|west)$", "(?i)^w", "lon|lng|^e(or)?w|east|^hem"),
}


def choose_place(evidence: Evidence) -> None:
    chosen = evidence.chosen
    if not chosen.keys() & POINT_FIELDS:
        for field in ("lat", "lon"):
            if (label := evidence.surest(field, evidence.named(field))) is not None:
                chosen[field] = label
        if _wants_point(evidence) and (label := _point_column(evidence)) is not None:
            chosen["point"] = label
    if chosen.keys() & POINT_FIELDS:
        for field in ("lat", "lon"):
            chosen.pop(field, None)
    if "point" in chosen:
        label = chosen.pop("point")
        chosen[_order(evidence, label)] = label
    if {"lat", "lon"} <= chosen.keys():
        _find_hemispheres(evidence)


def _wants_point(evidence: Evidence) -> bool:
    """Whether lat and lon are lacking, or are only an x and a y that need a system."""
    if evidence.given.keys() & {"lat", "lon", "point"}:
        return False
    if not {"lat", "lon"} <= evidence.chosen.keys():
        return True
    lat, lon = evidence.chosen["lat"], evidence.chosen["lon"]
    if evidence.options.value("crs") or sureness(lat) < _AXIS_RANK:
        return False
    return not _are_degrees(*_numbers(evidence.cells(lat), evidence.cells(lon)))


def _point_column(evidence: Evidence) -> str | None:
    unused = evidence.unused()
    if declared := [label for label in evidence.table.geometries if label in unused]:
        return declared[0]
    found = [label for label in unused if _holds_points(evidence, label)]
    if len(found) > 1 and found[0] not in ("geometry", "geom"):
        raise evidence.dilemma("point", *found[:2])
    if not found and "lat" not in evidence.chosen:
        for label in unused:
            if evidence.mostly(label, geometry.TRIP):
                raise UnreadableError(
                    f"{evidence.shown(label)} holds a whole trip in each row, as a polyline with "
                    "no time for each point; write a row for each point, as pandas' explode does, "
                    "and add its place in the trip times the interval to the trip's start time"
                )
            first, second = label, label.removesuffix("0") + "1"
            if first.endswith(".0") and second in unused and _PLACE_NAME.search(label.lower()):
                give = evidence.options.columns_with
                raise UnreadableError(
                    f"{evidence.shown(label[:-2])} does not show whether lat or lon comes first; "
                    f"give {give(lon=first, lat=second)} or {give(lat=first, lon=second)}"
                )
    return found[0] if found else None


def _holds_points(evidence: Evidence, label: str) -> bool:
    cells = evidence.cells(label)
    if isinstance(cells.dtype, pl.List):
        is_numbers = cells.dtype.inner.is_float() and cells.list.len().is_between(2, 3).all()
        return bool(is_numbers and _PLACE_NAME.search(label.lower()))
    if cells.dtype == pl.Binary:
        return cells.drop_nulls().head(20).bin.encode("hex").str.contains(geometry.HEX_WKB).any()
    is_pair = evidence.mostly(label, geometry.PAIR) and evidence.mostly(label, r"\d\.\d.*\d\.\d")
    return is_pair or evidence.mostly(label, _SHAPES)


def _order(evidence: Evidence, label: str) -> str:
    """Geometry has x first. For two bare numbers, the name or the values may tell."""
    cells = evidence.cells(label)
    is_bare = isinstance(cells.dtype, pl.List) or evidence.mostly(label, geometry.PAIR)
    if label in evidence.table.geometries or not is_bare:
        return "point"
    name = plain(label)
    if re.search("lat.*(lon|lng)", name) or evidence.mostly(label, "[NS].*[EW]"):
        return "latlon"
    if re.search("(lon|lng).*lat", name) or evidence.mostly(label, "[EW].*[NS]"):
        return "lonlat"
    first, second = (parse_degrees(each, "NS") for each in geometry.split_pairs(cells)[:2])
    fits = {"latlon": _are_degrees(first, second), "lonlat": _are_degrees(second, first)}
    if sum(fits.values()) == 1:
        return max(fits, key=fits.__getitem__)
    is_list = isinstance(cells.dtype, pl.List) or evidence.mostly(label, r"^\[") or "coord" in name
    if is_list or not fits["latlon"]:
        raise UnreadableError(
            f"{evidence.shown(label)} does not show whether lat or lon comes first; "
            f"give {evidence.remedy('latlon', label)} or {evidence.remedy('lonlat', label)}"
        )
    evidence.say(
        f"{evidence.shown(label)} is read with lat first; "
        f"if lon is first, give {evidence.remedy('lonlat', label)}"
    )
    return "latlon"


def _find_hemispheres(evidence: Evidence) -> None:
    """Columns of N and S and of E and W. One alone could be a heading, unless its name says."""
    found = {}
    for field, hemisphere in _HEMISPHERES.items():
        fitting = [
            label
            for label in (evidence.unused() if field not in evidence.given else ())
            if (text := evidence.glance(label)).str.contains(hemisphere.values).sum()
            > 0.9 * len(text)
        ]
        if named := [label for label in fitting if re.search(hemisphere.name, plain(label))]:
            evidence.chosen[field] = named[0]
        found[field] = named or fitting
    position = evidence.layout.labels.index
    lat, lon = (position(evidence.chosen[field]) for field in ("lat", "lon"))
    for ns, ew in product(found["ns"], found["ew"]):
        at = position(ns), position(ew)
        if at == (lat + 1, lon + 1) or sorted(at) == [max(lat, lon) + 1, max(lat, lon) + 2]:
            evidence.chosen |= {"ns": ns, "ew": ew}


def choose_system(evidence: Evidence) -> str | None:
    """The system to assume where a file declares none. A shared one may be for the other file."""
    options, chosen = evidence.options, evidence.chosen
    if scale := _SCALE.search(chosen.get("lat", "")):
        crs = options.own("crs") or scale[0].upper()
    else:
        crs = options.value("crs") or ""
    if not crs or options.own("crs") or systems.counts_degrees(crs, options.flag("crs")):
        return crs or None
    if _are_degrees(*positions(evidence)):
        evidence.say(f"its places are degrees already, so they are not read as {crs}")
        return None
    return crs


def positions(evidence: Evidence) -> tuple[pl.Series, pl.Series]:
    """The evidence's lat and lon as numbers, in the file's own system."""
    return _numbers(*_coordinates(evidence.cells, evidence.chosen)[:2])


def _numbers(lat: pl.Series, lon: pl.Series) -> tuple[pl.Series, pl.Series]:
    return parse_degrees(lat, "NS"), parse_degrees(lon, "EW")


def _are_degrees(lat: pl.Series, lon: pl.Series) -> bool:
    is_place = lat.is_finite() & lon.is_finite() & ((lat != 0) | (lon != 0))
    return (is_place & (lat.abs() <= 90) & (lon.abs() <= 360)).sum() * 20 >= 19 * is_place.sum()


def _coordinates(
    cells: Callable[[str], pl.Series], chosen: Mapping[str, str]
) -> tuple[pl.Series, pl.Series, str | None]:
    for field in POINT_FIELDS:
        if field in chosen:
            first, second, crs = geometry.split_pairs(cells(chosen[field]))
            return (first, second, crs) if field == "latlon" else (second, first, crs)
    return cells(chosen["lat"]), cells(chosen["lon"]), None


def read_places(
    cells: Callable[[str], pl.Series],
    chosen: Mapping[str, str],
    assumed: str | None,
    table: Table,
    options: Options,
    say: Notify,
) -> tuple[pl.Series, pl.Series]:
    """A table's lat and lon in WGS 84. They stay unparsed if they need no other change."""
    lat, lon, declared = _coordinates(cells, chosen)
    label = next(chosen[field] for field in (*POINT_FIELDS, "lat") if field in chosen)
    for name in (label, label.rpartition(".")[0]):
        declared = table.geometries.get(name) or declared
    crs = options.own("crs") or declared or assumed
    if systems.is_wgs84(crs) and not chosen.keys() & _HEMISPHERES:
        return lat, lon

    numbers = {
        field: number.fill_null(float("nan")).set(raw.is_null(), None)
        for field, raw, number in zip(("lat", "lon"), (lat, lon), _numbers(lat, lon), strict=True)
    }
    for field, hemisphere in _HEMISPHERES.items():
        if field in chosen:
            letters = as_text(cells(chosen[field])).str.strip_chars()
            is_negative = letters.str.contains(hemisphere.negative).fill_null(False)
            number = numbers[hemisphere.coordinate]
            numbers[hemisphere.coordinate] = (-number.abs()).zip_with(is_negative, number)
    if crs is None or systems.is_wgs84(crs):
        return numbers["lat"], numbers["lon"]
    converted = systems.to_degrees(numbers["lat"], numbers["lon"], crs, options.flag("crs"))
    say(f"places converted from {systems.name_of_system(crs)}")
    return converted
