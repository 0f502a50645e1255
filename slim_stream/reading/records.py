"""One side's records from a file, a folder or a table."""

import os
import time
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import polars as pl

from slim_stream.limits import MAX_ACCURACY_M, MAX_AHEAD_MS, MAX_ID_BYTES
from slim_stream.reading.columns import REQUIRED, choose_columns, plain, printable, usual_field
from slim_stream.reading.decoding import LOST
from slim_stream.reading.delimited import is_value
from slim_stream.reading.ids import parse_ids
from slim_stream.reading.numbers import parse_degrees, parse_metres, uses_decimal_comma
from slim_stream.reading.refusals import keep_valid
from slim_stream.reading.sources import blaming, data_files, read_file, read_memory
from slim_stream.reading.table import BROKEN, FILE, LINE, Expected, Notify, Table, UnreadableError
from slim_stream.reading.times import TimeOptions, join_date, parse_times
from slim_stream.settings import RECORD_FIELDS, Settings, Side


@dataclass(frozen=True)
class _Options:
    """One side's view of the file settings."""

    side: Side
    settings: Settings

    def value(self, name: str) -> str | None:
        return getattr(self.settings, f"{self.side}_{name}") or getattr(self.settings, name)

    def flag(self, name: str) -> str:
        """The flag to name in a remedy: this side's own, if either side has one."""
        is_split = any(getattr(self.settings, f"{side}_{name}") for side in ("left", "right"))
        return f"--{self.side + '-' if is_split else ''}{name.replace('_', '-')}"

    @property
    def fields(self) -> dict[str, str]:
        return getattr(self.settings, f"{self.side}_fields")

    @property
    def expected(self) -> Expected:
        pairs = (word.partition("=") for word in (self.value("columns") or "").split(","))
        given = [*self.fields.values(), *(theirs for _, _, theirs in pairs)]
        names = {plain(name) for name in given if not name.strip().isdecimal()} - {""}
        return Expected(
            is_name=lambda cell: usual_field(cell) is not None or plain(cell) in names,
            is_data=lambda cells: sum(map(is_value, cells)) >= 2,
            encoding=self.value("encoding"),
        )


def read_records(source: Any, side: Side, settings: Settings, notify: Notify) -> pl.DataFrame:
    """The valid records in a path or a pandas, polars or Arrow table.

    The columns are entity, time (epoch milliseconds), lat, lon and, if the source has it,
    accuracy_m. ``notify`` is told what was assumed and what was left out.
    """
    path = Path(source).expanduser() if isinstance(source, str | os.PathLike) else None
    name = f"the {side} table" if path is None else str(source)
    options = _Options(side, settings)
    said: set[str] = set()

    def say(message: str) -> None:
        if message not in said:
            said.add(message)
            notify(f"{name}: {message}")

    with blaming(name):
        if path is not None and path.is_dir():
            tables, cells = _read_folder(path, options, say)
        else:
            table = read_memory(source) if path is None else read_file(path, options.expected, say)
            tables, cells = [table], _cells(table, options, say)
        if cells.is_empty():
            raise UnreadableError("it holds no records; check that it is the right one")
        return _records(cells, tables, options, say)


def _read_folder(folder: Path, options: _Options, say: Notify) -> tuple[list[Table], pl.DataFrame]:
    """All files' cells together, so that one file's dates can settle another's."""
    tables, parts, expected = [], [], options.expected
    for file in data_files(folder, say):
        with blaming(folder / file):
            table = read_file(folder / file, expected, say)
            stem = file.with_suffix("") if file.suffix.lower() == ".gz" else file
            cells = _cells(table, options, say, file_entity=stem.with_suffix("").as_posix())
        if not cells.is_empty():
            tables.append(table)
            parts.append(cells.with_columns(pl.lit(file.as_posix()).alias(FILE)))
    if len({part["time"].dtype for part in parts}) > 1:
        parts = [part.cast({"time": pl.String}) for part in parts]
    return tables, pl.concat(parts, how="diagonal_relaxed") if parts else pl.DataFrame()


def _cells(
    table: Table, options: _Options, say: Notify, file_entity: str | None = None
) -> pl.DataFrame:
    """The table's unparsed cells under the names of their fields, without empty rows."""
    if not table.width:
        return pl.DataFrame()
    spec, flag = options.value("columns"), options.flag("columns")
    chosen = choose_columns(table, spec, options.fields, flag, needs_entity=file_entity is None)
    named = {field: pl.col(str(at)) for field, at in chosen.items()}
    cells = table.rows.select(LINE, BROKEN, **named).collect()
    if table.is_delimited and cells["time"].has_nulls():
        cells = cells.filter(pl.col(BROKEN) | pl.any_horizontal(pl.col(*chosen).is_not_null()))
    if cells.is_empty():
        return cells

    sources = {
        field: printable(table.header[at]) if table.header else f"column {at + 1}"
        for field, at in chosen.items()
    }
    if "date" in chosen and (joined := join_date(cells["date"], cells["time"])) is not None:
        cells = cells.with_columns(time=joined)
        sources["time"] = f"{sources['date']} + {sources['time']}"
    if file_entity is not None and _lacks_entity(cells, sources, spec):
        cells = cells.with_columns(entity=pl.lit(file_entity))
        sources["entity"] = "file name"
    fields = [field for field in RECORD_FIELDS if field in sources]
    if all(sources[field] == field for field in fields):
        say(f"took {', '.join(fields)} as named")
    else:
        say("took " + ", ".join(f"{sources[field]} as {field}" for field in fields))
    return cells.select(LINE, BROKEN, *fields)


def _lacks_entity(cells: pl.DataFrame, sources: dict[str, str], spec: str | None) -> bool:
    """Whether a folder's file has no entity column, or only an ``id`` that numbers its rows."""
    if "entity" not in sources:
        return True
    is_vague = not spec and plain(sources["entity"]) == "id"
    return is_vague and 1 < len(cells) == cells["entity"].n_unique()


def _records(
    cells: pl.DataFrame, tables: Sequence[Table], options: _Options, say: Notify
) -> pl.DataFrame:
    entity = parse_ids(cells["entity"], any(table.is_delimited for table in tables))
    time_options = TimeOptions(
        options.value("timezone"),
        options.value("time_format"),
        options.flag("timezone"),
        options.flag("time_format"),
    )
    parsed = {
        "entity": entity,
        "time": parse_times(cells["time"], entity, time_options, say),
        "lat": parse_degrees(cells["lat"], "NS"),
        "lon": parse_degrees(cells["lon"], "EW"),
    }
    if "accuracy_m" in cells.columns:
        parsed["accuracy_m"] = parse_metres(cells["accuracy_m"], uses_decimal_comma(cells["lat"]))
    is_broken = pl.col(BROKEN)
    if any(table.unit != "row" for table in tables) and entity.unique().str.contains(LOST).any():
        is_broken |= pl.lit(entity).str.contains(LOST).fill_null(False)
    rows = cells.with_columns(
        is_broken, is_incomplete=pl.any_horizontal(pl.col(*REQUIRED).is_null()), **parsed
    )
    faults = _faults("accuracy_m" in parsed)
    return keep_valid(rows, faults, _remedies(options), tables[0].unit, say).select(*parsed)


def _faults(has_accuracy: bool) -> dict[str, pl.Expr]:
    """The stream's reasons for refusing a record."""
    lat, lon, time_ms = pl.col("lat"), pl.col("lon"), pl.col("time")
    faults = {
        "undecodable": pl.col(BROKEN),
        "missing_field": pl.col("is_incomplete"),
        "bad_id": ~pl.col("entity").str.len_bytes().is_between(1, MAX_ID_BYTES),
        "bad_time": time_ms < 0,
        "future_time": time_ms > int(time.time() * 1000) + MAX_AHEAD_MS,
        "bad_coordinates": ~(lat.is_between(-90, 90) & lon.is_between(-180, 180)),
        "null_island": (lat == 0) & (lon == 0),
    }
    if has_accuracy:
        faults["bad_accuracy"] = ~pl.col("accuracy_m").fill_null(0).is_between(0, MAX_ACCURACY_M)
    return faults


def _remedies(options: _Options) -> dict[str, str]:
    """What to try when a reason accounts for most of a file."""
    columns = options.flag("columns")
    times = f"say how times are written with {options.flag('time_format')}, or check {columns}"
    return {
        "undecodable": "quote cells that hold the separator, give every column a name, "
        f"or check {options.flag('encoding')}",
        "missing_field": f"name columns that are filled in with {columns}",
        "bad_id": f"ids are text or whole numbers of at most {MAX_ID_BYTES} bytes, not rounded "
        f"by a spreadsheet; check {columns}",
        "bad_time": times,
        "future_time": times,
        "bad_coordinates": f"they must be degrees; if lat and lon are swapped, give {columns}",
        "null_island": f"0,0 means no fix; remove those rows, or check {columns}",
        "bad_accuracy": f"accuracy is 0 to {MAX_ACCURACY_M:,} metres; to ignore it, rename it",
    }
