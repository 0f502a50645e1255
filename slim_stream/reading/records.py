"""One side's records from a file, a folder or a table."""

import time
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import polars as pl

from slim_stream.limits import MAX_ACCURACY_M, MAX_AHEAD_MS, MAX_ID_BYTES
from slim_stream.reading.choosing import Plan
from slim_stream.reading.columns import IGNORED, POINT_FIELDS, REQUIRED
from slim_stream.reading.decoding import LOST
from slim_stream.reading.gathering import Gathering, sources_of
from slim_stream.reading.ids import parse_ids
from slim_stream.reading.numbers import parse_degrees, parse_metres, uses_decimal_comma
from slim_stream.reading.options import Options
from slim_stream.reading.refusals import report_bad, sort_out
from slim_stream.reading.remedies import remedy_for
from slim_stream.reading.sources import check_one_pipe, name_of, opened
from slim_stream.reading.systems import wrap_longitudes
from slim_stream.reading.table import BROKEN, LINE, Notify, place_of
from slim_stream.reading.times import parse_times, time_form
from slim_stream.settings import RECORD_FIELDS, SIDES, Settings, Side


@dataclass(frozen=True)
class FieldReading:
    column: str  # as the notices name it, such as "date + time"
    how: str


@dataclass(frozen=True)
class Refusal:
    count: int
    row: int  # the first of them, from 1
    where: str  # the same in words, such as "line 4" or "a.csv:4"
    remedy: str


@dataclass(frozen=True)
class FileReading:
    """How the start of a source is read."""

    rows: int
    records: pl.DataFrame  # the valid ones, as read_records gives them
    fields: dict[str, FieldReading]
    refused: dict[str, Refusal]  # by reason, commonest first
    settings: dict[str, str | bool]  # by name, such as left_columns
    notices: list[str]


def read_records(
    source: Any, side: Side, settings: Settings, notify: Notify, is_paired: bool = False
) -> pl.DataFrame:
    """The valid records in a path, a list of paths, or a pandas, polars or Arrow table.

    The columns are entity, time (epoch milliseconds), lat, lon and, if the source has it,
    accuracy_m. ``notify`` is told what was assumed and what was left out. If the settings also
    serve another source, ``is_paired`` makes remedies name this side's own flags.
    """
    name, options = name_of(source, side), Options(side, settings, is_paired)
    said: set[str] = set()

    def say(message: str) -> None:
        if message not in said:
            said.add(message)
            notify(f"{name}: {message}")

    with opened(source, name, options.expected, say) as tables:
        gathering = Gathering(options, say)
        good, bad = _parse(gathering.cells(tables), gathering, options, say)

        def remedy(reason: str) -> str:
            advice = remedy_for(reason, bad[reason], gathering.plans[0], options)
            can_go_on = 0 < len(good) < sum(map(len, bad.values()))
            return advice + "; to go on without those rows, give --allow-bad-rows" * can_go_on

        report_bad(len(good), bad, remedy, gathering.units[0], say, settings.allow_bad_rows)
    return good


def read_sides(left: Any, right: Any, settings: Settings, notify: Notify) -> Iterator[pl.DataFrame]:
    """The left side's records, and then the right's."""
    check_one_pipe(left, right)
    for side, source in zip(SIDES, (left, right), strict=True):
        yield read_records(source, side, settings, notify, is_paired=True)


def describe_file(source: Any, side: Side, settings: Settings) -> FileReading:
    """From a sample. Bad rows are no error here, but columns that cannot be told are."""
    options = Options(side, settings, is_paired=True, is_sample=True)
    notices: list[str] = []
    with opened(source, name_of(source, side), options.expected, notices.append) as tables:
        gathering = Gathering(options, notices.append)
        cells = gathering.cells(tables)
        good, bad = _parse(cells, gathering, options, notices.append)
    plan = gathering.plans[0]
    refused = {
        reason: Refusal(
            len(rows),
            rows[LINE][0],
            place_of(rows.head(1), gathering.units[0]),
            remedy_for(reason, rows, plan, options),
        )
        for reason, rows in bad.items()
    }
    point = next((field for field in POINT_FIELDS if field in plan.columns), None)
    place = {None: "", "point": "a point's ", "latlon": "lat,lon in ", "lonlat": "lon,lat in "}
    how = dict.fromkeys(("lat", "lon"), place[point] + (plan.crs or "degrees")) | {
        "entity": "text",
        "time": time_form(cells["time"], options.times),
        "accuracy_m": "metres",
    }
    fields = {name: FieldReading(at, how[name]) for name, at in sources_of(plan).items()}
    is_mostly_bad = 0 < len(good) * 2 < len(cells)
    found = _settings(plan, options) | ({"allow_bad_rows": True} if is_mostly_bad else {})
    return FileReading(len(cells), good, fields, refused, found, list(dict.fromkeys(notices)))


def _settings(plan: Plan, options: Options) -> dict[str, str | bool]:
    ordered = sorted(plan.columns, key=lambda f: (*RECORD_FIELDS[:2], f).index(f))
    pairs = [f"{field}={plan.word(field)}" for field in ordered]
    pairs += [f"{field}={IGNORED}" for field in plan.ignored if field not in plan.columns]
    values = {"columns": ",".join(pairs), "crs": plan.crs} | {
        name: options.value(name)
        for name in ("timezone", "time_format", "encoding", "part", "skip_where")
    }
    return {f"{options.side}_{name}": value for name, value in values.items() if value}


def _parse(
    cells: pl.DataFrame, gathering: Gathering, options: Options, say: Notify
) -> tuple[pl.DataFrame, dict[str, pl.DataFrame]]:
    """The valid records, and the other rows by their reason."""
    entity = parse_ids(cells["entity"], gathering.is_delimited)
    lat = parse_degrees(cells["lat"], "NS")
    parsed = {
        "entity": entity,
        "time": parse_times(cells["time"], entity, options.times, say),
        "lat": lat,
        "lon": wrap_longitudes(lat, parse_degrees(cells["lon"], "EW"), say),
    }
    if "accuracy_m" in cells.columns:
        parsed["accuracy_m"] = parse_metres(cells["accuracy_m"], uses_decimal_comma(cells["lat"]))
    is_broken = pl.col(BROKEN)
    if gathering.units != ["row"] and entity.unique().str.contains(LOST).any():
        is_broken |= pl.lit(entity).str.contains(LOST).fill_null(False)
    rows = cells.with_columns(
        is_broken, is_incomplete=pl.any_horizontal(pl.col(*REQUIRED).is_null()), **parsed
    )
    good, bad = sort_out(rows, _faults("accuracy_m" in parsed))
    return good.select(*parsed), bad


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
