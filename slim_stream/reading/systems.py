"""From coordinates in any system to WGS 84 degrees."""

import re
from functools import lru_cache
from typing import Any

import polars as pl

from slim_stream.reading.extras import geo_library
from slim_stream.reading.table import Notify, UnreadableError

MINUTES = "ddmm"  # NMEA's 4807.038 for 48°7.038'
ALL_EAST = "0-360"  # longitudes that go on east past 180

_WGS84 = re.compile(r"(?i)(epsg:)?(4326|4979)|(ogc:)?crs84|wgs ?84")
_SCALED = re.compile(r"(?i)e([1-9])")
_STRAY_SHARE = 0.01  # of longitudes past 180, below which they may be just bad rows


def is_wgs84(crs: str | None) -> bool:
    return crs is None or _WGS84.fullmatch(crs.strip()) is not None


def counts_degrees(crs: str, flag: str) -> bool:
    """Whether coordinates in this system are small numbers, as degrees are."""
    if _SCALED.fullmatch(crs) or crs.lower() == MINUTES:
        return False
    return is_wgs84(crs) or crs == ALL_EAST or _transformer(crs, flag).source_crs.is_geographic


def to_degrees(lat: pl.Series, lon: pl.Series, crs: str, flag: str) -> tuple[pl.Series, pl.Series]:
    """In a projected system, ``lat`` is the northing and ``lon`` the easting."""
    if scaled := _SCALED.fullmatch(crs):
        digits = int(scaled[1])
        return (lat / 10**digits).round(digits), (lon / 10**digits).round(digits)
    if crs.lower() == MINUTES:
        return _from_minutes(lat), _from_minutes(lon)
    if crs == ALL_EAST:
        return lat, _brought_round(lon, 1)
    east, north = _transformer(crs, flag).transform(lon.to_numpy(), lat.to_numpy())
    is_missing, has_no_fix = lat.is_null() | lon.is_null(), ((lat == 0) & (lon == 0))
    lat, lon = (
        pl.Series(values).set(has_no_fix.fill_null(False), 0).set(is_missing, None)
        for values in (north, east)
    )
    return lat, lon


def _from_minutes(packed: pl.Series) -> pl.Series:
    minutes = packed.abs() % 100
    degrees = packed.sign() * (packed.abs() // 100 + minutes / 60)
    return degrees.set((minutes >= 60).fill_null(False), float("nan"))


@lru_cache(16)
def _transformer(crs: str, flag: str) -> Any:
    pyproj = geo_library("pyproj", f"converting from {name_of_system(crs)}")
    try:
        source = pyproj.CRS.from_user_input(crs)
        if source.is_geographic or source.is_projected:
            return pyproj.Transformer.from_crs(source, "EPSG:4326", always_xy=True)
    except pyproj.exceptions.ProjError:
        pass
    raise UnreadableError(
        f"{name_of_system(crs)} is no system of places on Earth; "
        f"give {flag} a code such as EPSG:32632, or E7"
    )


def name_of_system(crs: str) -> str:
    return crs if len(crs) < 40 and crs.isprintable() else "the system that it declares"


def wrap_longitudes(lat: pl.Series, lon: pl.Series, notify: Notify) -> pl.Series:
    """Longitudes that run on past 180, as in 0 to 360, brought round. A stray one is left bad."""
    if (lon.abs() > 180).sum() < 2:
        return lon
    placed = lon.filter(lat.is_between(-90, 90) & lon.is_between(-360, 360))
    for sign in (1, -1):
        run = placed * sign
        past = run.filter(run > 180)
        is_common = sign == 1 and len(past) > _STRAY_SHARE * len(run)
        crosses = run.is_between(179, 180).any() and (past < 181).any()
        if past.n_unique() > 1 and not (run < 0).any() and (is_common or crosses):
            notify(f"longitudes run from 0 to {360 * sign}, so those past 180 are brought round")
            return _brought_round(lon, sign)
    return lon


def _brought_round(lon: pl.Series, sign: int) -> pl.Series:
    is_past = (lon * sign).is_between(180, 360, closed="right").fill_null(False)
    return (lon - 360 * sign).round(10).zip_with(is_past, lon)
