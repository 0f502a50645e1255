"""Pairs of ids from a file of links, of truth, or of the events that ``watch`` prints."""

import re
from collections.abc import Iterable, Sequence
from pathlib import Path

import polars as pl

from slim_stream.reading.columns import plain, printable
from slim_stream.reading.formulas import unescape_formulas
from slim_stream.reading.ids import parse_ids
from slim_stream.reading.refusals import report_bad, sort_out
from slim_stream.reading.sources import blaming, name_of, read_table
from slim_stream.reading.table import BROKEN, LINE, Expected, Notify, Table, UnreadableError

_SIDE_NAME = re.compile(r"(?:id|entity|user)?(left|right)(?:id|entity|entityid|user|userid)?")
_ID_NAME = re.compile(r"(?i)(.*[_ ])?(id|user|entity)([_ ]?[12ablr])?|.*(?-i:[a-z]I[dD])")
_REMEDY = "give two columns of ids, or name two columns left and right"
TIME_REMEDY = "write since and until as 2024-03-04T08:00:00Z, and leave an open end empty"
_ENDS = ("since", "until")


def _side(name: str) -> str | None:
    found = _SIDE_NAME.fullmatch(plain(name))
    return found[1] if found else None


def read_pairs(path: Path | str, notify: Notify) -> set[tuple[str, str]]:
    return set(read_links(path, notify).select("left", "right").iter_rows())


def read_links(path: Path | str, notify: Notify) -> pl.DataFrame:
    """Columns left and right, and since and until in milliseconds, which are null if open.

    Events are folded into the links that they leave.
    """
    name = name_of(path, "pairs")
    with blaming(name):
        rows, unit = pair_rows(path, name, notify)
        is_retraction = pl.col("event") == "unlinked"
        faults = {
            "undecodable": pl.col(BROKEN),
            "bad_id": pl.col("left").is_null() | (pl.col("right").is_null() & ~is_retraction),
        }
        faults |= {"bad_time": pl.col("unreadable_end")}
        rows, bad = sort_out(rows, faults)
        report_bad(
            len(rows),
            bad,
            lambda why: TIME_REMEDY if why == "bad_time" else _REMEDY,
            unit,
            lambda message: notify(f"{name}: {message}"),
        )
    if rows["event"].is_in(["snapshot", "linked", "updated", "unlinked"]).any():
        rows = rows[_standing(rows.select("event", "key", "left", "right").iter_rows())]
    return rows.select("left", "right", *_ENDS)


def pair_rows(
    path: Path | str, name: str, notify: Notify, unnamed: Sequence[str] = ()
) -> tuple[pl.DataFrame, str]:
    """Columns event, key and verdict (empty if there are none), left, right and the ends.

    ``unnamed`` are those that follow the ids where there is no header. Also returns what a row's
    number counts, such as lines.
    """

    def say(message: str) -> None:
        notify(f"{name}: {message}")

    expected = Expected(
        is_name=lambda cell: _side(cell) is not None,
        is_data=lambda cells: sum(map(bool, cells)) >= 2,
    )
    table = read_table(path, name, expected, say)
    rows = _rows(table, say, unnamed)
    has_id = pl.col("left").is_not_null() | pl.col("right").is_not_null()
    return rows.filter(has_id | pl.col(BROKEN)), table.unit


def _rows(table: Table, say: Notify, unnamed: Sequence[str]) -> pl.DataFrame:
    rows, header = table.rows.collect(), table.header or []
    titles = [*map(plain, header)] or ["", "", *unnamed][: table.width]
    named = {name: str(at) for at, name in reversed(list(enumerate(titles)))}
    sides = {_side(name): str(at) for at, name in reversed(list(enumerate(header)))}
    if {"left", "right"} <= sides.keys():
        left, right = rows[sides["left"]], rows[sides["right"]]
    elif rows.is_empty() or "event" in named or not table.width:  # no link was ever made
        left = right = pl.Series(dtype=pl.String).clear(len(rows))
    elif table.width < 2:
        raise UnreadableError(f"it has only one column; {_REMEDY}")
    else:
        if not header and _starts_with_header(rows):
            header, rows = (
                [name or "" for name in rows.select(map(str, range(table.width))).row(0)],
                rows[1:],
            )
        # An unnamed first column is the index that pandas writes.
        first = int(table.width > 2 and header[:1] == [""])
        left, right = rows[str(first)], rows[str(first + 1)]
        names = map(printable, header[first:]) if header else iter(("column 1", "column 2"))
        say(f"took {next(names)} as left, {next(names)} as right")

    def text(name: str) -> pl.Expr:
        return (pl.col(named[name]) if name in named else pl.lit("")).cast(pl.String).fill_null("")

    ids, ends = {"left": left, "right": right}, {end: _milliseconds(text(end)) for end in _ENDS}
    rows = rows.select(
        LINE,
        BROKEN,
        event=text("event"),
        key=text("key"),
        verdict=text("verdict"),
        unreadable_end=pl.any_horizontal(ends[end].is_null() & (text(end) != "") for end in _ENDS),
        **ends,
        **{
            side: parse_ids(cells, table.is_delimited).replace("", None)
            for side, cells in ids.items()
        },
    )
    return (
        rows.with_columns(unescape_formulas(pl.col("left", "right")))
        if table.is_delimited
        else rows
    )


def _milliseconds(text: pl.Expr) -> pl.Expr:
    """RFC 3339. A time that names no zone is in UTC."""
    zoned = text.str.replace(r"^(\S+)[ T](\d\d:\d\d:[\d.]+)$", "${1}T${2}Z").str.replace(" ", "T")
    return zoned.str.to_datetime("%+", time_zone="UTC", strict=False).dt.epoch("ms")


def _starts_with_header(rows: pl.DataFrame) -> bool:
    """Whether the first row names ids, or lacks the digits that every id below it has."""
    cells = rows.select(pl.col("0", "1").fill_null("")).filter(pl.col("1") != "")
    if cells.is_empty():
        return False
    first: Sequence[str] = cells.row(0)
    if not first[0] and "2" in rows.columns:
        return True
    if all(re.search("(?i)id", name) and _ID_NAME.fullmatch(name) for name in first):
        return True
    has_digit = [column.str.contains(r"\d") for column in cells]
    return len(cells) > 1 and any(not column[0] and column[1:].all() for column in has_digit)


def _standing(events: Iterable[tuple[str, str, str, str | None]]) -> list[int]:
    """The rows whose links no later event replaces or ends."""
    links: dict[str, tuple[int, str]] = {}
    for row, (event, key, left, right) in enumerate(events):
        if event != "unlinked" and right is not None:
            links[key or left] = row, right
        elif (key or left) in links and right in (None, links[key or left][1]):
            del links[key or left]
    return [row for row, _ in links.values()]
