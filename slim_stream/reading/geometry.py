"""Both coordinates from one cell: WKT, WKB, GeoJSON, a list, or two numbers in text."""

import base64
import re
from contextlib import suppress
from functools import lru_cache
from typing import Any

import numpy as np
import polars as pl

from slim_stream.reading.table import PADDING, UnreadableError, as_text

_NUMBER = r"[-+\u2212]?\d+(?:\.\d+)?(?:[eE]-?\d+)?°?(?: ?[NSEW])?"
PAIR = rf"^(?:geo:)?[(\[]?\s*({_NUMBER})\s*[,;/ ]\s*({_NUMBER})(?:\s*,\s*[-\d.]+)?\s*[)\]]?$"
WKT = r"(?i)^(?:srid=\d+;\s*)?(?:multi)?point\s*[zm]*\s*(?:\(|empty)"
HEX_WKB = r"(?i)^(?:\\x|0x)?(?:01[\da-f]{4}00[02468ace]0|00[02468ace]000[\da-f]{4})[\da-f]{32,}$"
GEOJSON = r'^\{.*"type"\s*:\s*"Point"'
TRIP = r"(?i)^(?:(?:srid=\d+;\s*)?(?:multi)?linestring[ zm]*\(|\[\s*\[\s*-?\d+\.\d+\s*,)"

_SHAPE_PREFIX = r"(?i)^(srid=\d+;|\\x|0x)\s*"
_BASE64_WKB = r"A[AQ][A-Za-z\d+/]{26,}={0,2}"  # as Debezium writes a PostGIS column
_MOST_BYTES = 400  # more than any point takes, so GEOS never meets a huge or deeply nested shape


def split_pairs(cells: pl.Series) -> tuple[pl.Series, pl.Series, str | None]:
    """Each cell's first and second number, and the system that the cells themselves name.

    An empty cell gives nulls, and one that holds no point gives NaN.
    """
    if isinstance(cells.dtype, pl.List) and cells.dtype.inner.is_numeric():
        lists = cells.list
        return lists.get(0, null_on_oob=True), lists.get(1, null_on_oob=True), None
    if cells.dtype != pl.Binary:
        cells = as_text(cells).str.strip_chars(PADDING).str.replace_all(r"[\u00a0\u202f]", " ")
        first, second = cells.str.extract_groups(PAIR).struct.unnest().get_columns()
        if first.count():
            is_bad = first.is_null() & cells.is_not_null()
            return first.set(is_bad, "nan"), second.set(is_bad, "nan"), None
    return _from_shapes(cells)


@lru_cache(1)  # a row's lat and lon are asked for in turn
def parts_of(text: str) -> dict[str, str]:
    """Of one value, as text: a shape's ``lat`` and ``lon``, or a pair's ``0`` and ``1``."""
    if len(text) > _MOST_BYTES:
        return {}
    if pair := re.match(PAIR, text.strip(PADDING)):
        return dict(zip("01", pair.groups(), strict=True))
    if re.fullmatch(_BASE64_WKB, text):
        with suppress(ValueError):
            text = base64.b64decode(text).hex()
    text = re.sub(_SHAPE_PREFIX, "", text.strip(PADDING))
    for form, parse in _shape_parsers():
        if re.match(form, text):
            with np.errstate(all="ignore"):
                (x,), (y,) = _axes(_parsed(parse, np.array([text], object)))
            return {"lat": str(y), "lon": str(x)}
    return {}


def _parsed(parse: Any, values: np.ndarray) -> np.ndarray:
    """None for what is no shape. At some, such as curves, shapely raises whatever it is told."""
    import shapely

    try:
        return parse(values, on_invalid="ignore")
    except (NotImplementedError, UnicodeError, shapely.GEOSException):
        if len(values) == 1:
            return np.array([None])
        return np.concatenate([_parsed(parse, half) for half in np.array_split(values, 2)])


def _shape_parsers() -> list[tuple[str, Any]]:
    import shapely

    return [(WKT, shapely.from_wkt), (HEX_WKB, shapely.from_wkb), (GEOJSON, shapely.from_geojson)]


def _axes(shapes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The x and y of each shape that is one point. NaN for the rest."""
    import shapely

    is_wrapped = shapely.get_type_id(shapes) == shapely.GeometryType.MULTIPOINT
    is_wrapped &= shapely.get_num_geometries(shapes) == 1
    points = shapes.copy()
    points[is_wrapped] = shapely.get_geometry(shapes[is_wrapped], 0)
    points[shapely.is_empty(points)] = None
    return shapely.get_x(points), shapely.get_y(points)


def _from_shapes(cells: pl.Series) -> tuple[pl.Series, pl.Series, str | None]:
    import shapely

    if cells.dtype == pl.Binary:
        codes = pl.Series(dtype=pl.Int64)
        forms = [(shapely.from_wkb, cells, cells.bin.size() <= _MOST_BYTES)]
    else:
        text = cells.set((cells.str.len_bytes() > _MOST_BYTES).fill_null(False), None)
        codes = text.str.extract(r"(?i)^srid=(\d{1,9});").drop_nulls().cast(pl.Int64)
        text = text.str.replace(_SHAPE_PREFIX, "")
        forms = [(parse, text, text.str.contains(form)) for form, parse in _shape_parsers()]
    shapes = np.full(len(cells), None, object)
    with np.errstate(all="ignore"):
        for parse, values, fits in forms:
            if len(at := fits.arg_true()):
                shapes[at.to_numpy()] = _parsed(parse, values.gather(at).to_numpy())
        codes = pl.concat([codes, pl.Series(shapely.get_srid(shapes), dtype=pl.Int64)])
        x, y = (
            pl.Series(each, dtype=pl.Float64).set(cells.is_null(), None) for each in _axes(shapes)
        )
    if len(codes := codes.filter(codes > 0).unique()) > 1:
        raise UnreadableError(
            f"its points are in both EPSG:{codes[0]} and EPSG:{codes[1]}; export them in one system"
        )
    return x, y, f"EPSG:{codes[0]}" if len(codes) else None
