"""Typed tables: Parquet, Arrow, and those of pandas, polars and the libraries built on them."""

import json
import os
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import polars as pl

from slim_stream.reading.columns import usual_field
from slim_stream.reading.table import BROKEN, LINE, Table, UnreadableError

_ANY_ZONE = "POLARS_IGNORE_TIMEZONE_PARSE_ERROR"
_ELEMENTS = 2  # of a list of numbers, that become columns
_ARROW_WKB = "ogc.wkb"  # GeoArrow's name before it had its own


@contextmanager
def any_zone() -> Iterator[None]:
    """Let polars open columns in zones such as +05:30, for which it has only this switch.

    The instants are stored in UTC, so the zone is never needed.
    """
    is_ours = _ANY_ZONE not in os.environ
    os.environ.setdefault(_ANY_ZONE, "1")
    try:
        yield
    finally:
        if is_ours:
            os.environ.pop(_ANY_ZONE, None)


def read_parquet(path: Path) -> Table:
    geometries: dict[str, str | None] = {}
    with path.open("rb") as file:
        metadata = pl.read_parquet_metadata(file)
    with suppress(KeyError, TypeError, AttributeError, ValueError):  # not GeoParquet
        geo = json.loads(metadata["geo"])
        for name in (geo["primary_column"], *geo["columns"]):
            geometries[name] = _crs(geo["columns"][name])
    return named_table(pl.scan_parquet(path, glob=False), geometries)


def read_arrow(path: Path, is_stream: bool) -> Table:
    with path.open("rb") as file:
        return named_table((pl.read_ipc_stream if is_stream else pl.read_ipc)(file).lazy())


def is_table(source: Any) -> bool:
    marks = "collect_schema", "iloc", "__arrow_c_stream__", "to_point_gdf"
    return any(hasattr(source, mark) for mark in marks)


def read_memory(source: Any) -> Table:
    if isinstance(source, pl.DataFrame | pl.LazyFrame):
        return named_table(source.lazy())
    if hasattr(source, "iloc") and hasattr(source, "columns"):
        return _from_pandas(source)
    if hasattr(source, "to_point_gdf"):  # MovingPandas
        if not len(getattr(source, "trajectories", [source])):
            return named_table(pl.LazyFrame())
        points = source.to_point_gdf(return_orig_tz=True)
        return replace(_from_pandas(points), track=source.get_traj_id_col())
    if hasattr(source, "__arrow_c_stream__"):
        return named_table(pl.DataFrame(source).lazy())
    raise UnreadableError(
        f"a {type(source).__name__} is not a table; "
        "give a path, a list of paths, or a pandas, polars or Arrow table"
    )


def named_table(frame: pl.LazyFrame, declared: Mapping[str, str | None] | None = None) -> Table:
    """A table from typed columns. A struct gives ``column.field``, and a list ``column.0``."""
    geometries = dict(declared or {})
    columns: list[tuple[str, pl.Expr]] = []
    pending: list[tuple[str, pl.Expr, Any]] = [
        (name, pl.nth(i), kind) for i, (name, kind) in enumerate(frame.collect_schema().items())
    ]
    for name, column, kind in pending:
        if isinstance(kind, pl.BaseExtension):
            if kind.ext_name().startswith("geoarrow.") or kind.ext_name() == _ARROW_WKB:
                with suppress(AttributeError, ValueError):
                    geometries.setdefault(name, _crs(json.loads(kind.ext_metadata() or "{}")))
            column, kind = column.ext.storage(), kind.ext_storage()
        if isinstance(kind, pl.Struct):
            pending += [
                (f"{name}.{field.name}", column.struct[i], field.dtype)
                for i, field in enumerate(kind.fields)
            ]
            if name in geometries:
                columns.append((name, pl.concat_list(column.struct[0], column.struct[1])))
            continue
        if isinstance(kind, pl.Array):
            column = column.arr.to_list()
        if isinstance(kind, pl.Array | pl.List) and kind.inner.is_numeric():
            pending += [
                (f"{name}.{i}", column.list.get(i, null_on_oob=True), kind.inner)
                for i in range(_ELEMENTS)
            ]
        elif isinstance(kind, pl.Datetime) and kind.time_zone not in (None, "UTC"):
            column = column.cast(pl.Int64).cast(pl.Datetime(kind.time_unit, "UTC"))
        columns.append((name, column))
    rows = frame.select(column.alias(str(at)) for at, (_, column) in enumerate(columns))
    rows = rows.with_row_index(LINE, 1).with_columns(pl.lit(False).alias(BROKEN))
    names = [name for name, _ in columns]
    present = {name: crs for name, crs in geometries.items() if name in names}
    return Table(rows, names, len(names), "row", geometries=present)


def _crs(metadata: Mapping[str, Any]) -> str | None:
    """The system that GeoParquet or GeoArrow declares, by its code if it has one."""
    crs = metadata.get("crs")
    if not isinstance(crs, dict):
        return crs and str(crs)
    return "{authority}:{code}".format_map(crs["id"]) if "id" in crs else json.dumps(crs)


def _from_pandas(frame: Any) -> Table:
    if not frame.columns.is_unique:
        raise UnreadableError("two columns have the same name; drop or rename one")
    named = {str(name): column for name, column in frame.items()}
    has_time = any((usual_field(name) or [""])[0] == "time" for name in named)
    for level, name in reversed(list(enumerate(frame.index.names))):
        values = frame.index.get_level_values(level)
        if not name and values.dtype.kind == "M":
            name = "index" if has_time else "time"
        elif not name and values.dtype.kind == "O":
            name = "index"
        if name and str(name) not in named:
            named = {str(name): values.to_series(), **named}

    columns: dict[str, pl.Series] = {}
    geometries: dict[str, str | None] = {}
    for name, column in named.items():
        if column.dtype.name == "geometry":
            import shapely

            columns[name] = pl.Series(shapely.to_wkb(column.to_numpy()).tolist(), dtype=pl.Binary)
            geometries[name] = column.array.crs and column.array.crs.to_string()
        else:
            columns[name] = _from_series(column)
    if (active := getattr(frame, "active_geometry_name", None)) in geometries:
        geometries = {active: geometries[active], **geometries}
    return named_table(pl.LazyFrame(columns), geometries)


def _from_series(column: Any) -> pl.Series:
    if getattr(column.dtype, "tz", None):
        column = column.dt.tz_convert("UTC")
    try:
        return pl.Series(pl.from_pandas(column))
    except (ImportError, TypeError, ValueError, OverflowError, NotImplementedError):
        # Mixed types, or no pyarrow: go by how the values print.
        cells = zip(column, column.isna(), strict=True)
        return pl.Series([None if no else str(x) for x, no in cells], dtype=pl.String)
