"""GPX and GeoPackage files, through GDAL."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

import polars as pl

from slim_stream.reading.extras import geo_library
from slim_stream.reading.frames import named_table
from slim_stream.reading.table import Table, UnreadableError

_TRACK = "track"


@contextmanager
def _gdal(form: str) -> Iterator[Any]:
    pyogrio = geo_library("pyogrio", f"reading {form}")
    try:
        with warnings.catch_warnings(action="ignore"):  # about suffixes and dropped measures
            yield pyogrio
    except (pyogrio.errors.DataSourceError, pyogrio.errors.DataLayerError, ValueError) as error:
        cause = " ".join(str(error).partition(";")[0].split()).rstrip(".")
        raise UnreadableError(f"it is not sound {form} ({cause}); export it again") from None


def point_layers(path: Path) -> list[str]:
    """A GeoPackage's layers of points, or all its layers if it has none of those."""
    with _gdal("GeoPackage") as pyogrio:
        layers = pyogrio.list_layers(path).tolist()
    points = [name for name, shape in layers if "Point" in (shape or "") or shape == "Unknown"]
    return points or [name for name, _ in layers]


def read_layer(path: Path, layer: str, most_rows: int | None) -> Table:
    with _gdal("GeoPackage") as pyogrio:
        frame, geometries = _features(pyogrio, path, layer=layer, max_features=most_rows)
    return named_table(frame.lazy(), geometries)


def read_gpx(path: Path) -> Table:
    """The tracks' points, or else the waypoints."""
    with _gdal("GPX") as pyogrio:
        columns = ["track_fid", "time"]
        points, geometries = _features(pyogrio, path, layer="track_points", columns=columns)
        if points.is_empty():
            points, _ = _features(pyogrio, path, layer="waypoints", columns=["name", "time"])
            points = points.rename({"name": _TRACK})
        else:
            tracks, _ = _features(
                pyogrio, path, layer="tracks", columns=["name"], read_geometry=False
            )
            number = pl.format("track {}", pl.int_range(1, pl.len() + 1))
            names = tracks.select(pl.col("name").fill_null(number).alias(_TRACK)).to_series()
            points = points.with_columns(names.gather(points["track_fid"])).drop("track_fid")
    if len(points) and not points["time"].count():
        raise UnreadableError("its GPX points have no times; export a recorded track, not a route")
    return replace(named_table(points.lazy(), geometries), unit="point", track=_TRACK)


def _features(
    pyogrio: Any, path: Path, **options: Any
) -> tuple[pl.DataFrame, dict[str, str | None]]:
    about, _, shapes, values = pyogrio.raw.read(path, datetime_as_string=True, **options)
    columns = {
        name: pl.Series(cells.tolist(), strict=False) if cells.dtype == object else pl.Series(cells)
        for name, cells in zip(about["fields"], values, strict=True)
    }
    if shapes is None:
        return pl.DataFrame(columns), {}
    columns["geometry"] = pl.Series(shapes.tolist(), dtype=pl.Binary)
    is_undefined = "undefined" in (about["crs"] or "").lower()
    return pl.DataFrame(columns), {"geometry": None if is_undefined else about["crs"]}
