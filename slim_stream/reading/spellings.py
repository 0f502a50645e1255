"""The values of messages as ids, degrees and metres. Odd ones go to the files' readers."""

import re
from array import array
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Any

import msgspec
import numpy as np
import polars as pl
from numpy.typing import NDArray

from slim_stream.errors import SlimError
from slim_stream.reading.ids import parse_ids
from slim_stream.reading.numbers import parse_degrees, parse_metres
from slim_stream.reading.options import Options
from slim_stream.reading.systems import counts_degrees, is_wgs84, to_degrees
from slim_stream.reading.table import UnreadableError
from slim_stream.settings import Settings, Side

Floats = NDArray[np.float64]

_HUGE = 1e300


def scalar(value: Any) -> str | float:
    """A number or text as it is, and anything else as empty text, which is valid as nothing."""
    if type(value) is int:
        return float(max(-_HUGE, min(value, _HUGE)))
    return value if isinstance(value, str | float) else ""


def read_ids(distinct: Sequence[str | int | float]) -> list[str]:
    """One that cannot be an id is empty."""
    fractional = [each for each in distinct if isinstance(each, float)]
    if not fractional:
        return list(map(str, distinct))
    whole = iter(parse_ids(pl.Series(fractional), False).fill_null(""))
    return [next(whole) if isinstance(each, float) else str(each) for each in distinct]


class PlaceReader:
    def __init__(self, side: Side, settings: Settings) -> None:
        options, self._flag = Options(side, settings), f"--{side}-crs"
        scale = re.search(r"(?i)e[567]$", options.fields.get("lat", ""))
        self._crs = options.value("crs") or (scale[0] if scale else None)
        try:
            self._counts_degrees = not self._crs or counts_degrees(self._crs, self._flag)
        except UnreadableError as error:
            raise SlimError(str(error)) from None

    def read(self, lats: list[Any], lons: list[Any]) -> tuple[Floats, Floats]:
        """In WGS 84. Where the system counts no degrees, those that ``replay`` sends still pass."""
        lat, lon = _read_degrees(lats, "NS"), _read_degrees(lons, "EW")
        if not self._crs or is_wgs84(self._crs) or not len(lats):
            return lat, lon
        converted = to_degrees(pl.Series(lat), pl.Series(lon), self._crs, self._flag)
        north, east = (each.fill_null(np.nan).to_numpy() for each in converted)
        stays = (np.abs(lat) <= 90) & (np.abs(lon) <= 180) & (not self._counts_degrees)
        return np.where(stays, lat, north), np.where(stays, lon, east)


def _read_degrees(values: list[Any], hemispheres: str) -> Floats:
    """NaN where they cannot be read."""
    return _numbers(values, lambda text: parse_degrees(text, hemispheres).fill_null(np.nan))


def read_metres(values: list[Any] | Floats) -> Floats:
    """0 where none is given, and NaN where it cannot be read."""
    if isinstance(values, np.ndarray):
        return values
    if values.count(None) == len(values):
        return np.zeros(len(values))
    given = [0.0 if each is None else each for each in values]
    return _numbers(given, lambda text: parse_metres(text, decimal_comma=False).fill_null(0))


def as_floats(values: list[float] | Floats) -> Floats:
    return values if isinstance(values, np.ndarray) else np.frombuffer(array("d", values))


def _numbers(values: list[Any], read_text: Callable[[pl.Series], pl.Series]) -> Floats:
    with suppress(TypeError):  # there is text among them
        return as_floats(values)
    with suppress(msgspec.ValidationError):
        numbers = np.array(msgspec.convert(values, list[float], strict=False), float)
        if not np.isnan(numbers).any():
            return numbers
    is_text = np.array([isinstance(each, str) for each in values])
    objects, numbers = np.array(values, object), np.empty(len(values))
    numbers[~is_text] = objects[~is_text]
    numbers[is_text] = read_text(pl.Series(objects[is_text].tolist(), dtype=pl.String)).to_numpy()
    return numbers
