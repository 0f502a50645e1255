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


def _side(name: str) -> str | None:
    found = _SIDE_NAME.fullmatch(plain(name))
    return found[1] if found else None


def read_pairs(path: Path | str, notify: Notify) -> set[tuple[str, str]]:
    """The (left, right) pairs in a file. Events are folded into the links that they leave."""

    name = name_of(path, "pairs")

    def say(message: str) -> None:
        notify(f"{name}: {message}")

    expected = Expected(
        is_name=lambda cell: _side(cell) is not None,
        is_data=lambda cells: sum(map(bool, cells)) >= 2,
    )
    with blaming(name):
        table = read_table(path, name, expected, say)
        rows = _rows(table, say)
        has_id = pl.col("left").is_not_null() | pl.col("right").is_not_null()
        is_retraction = pl.col("event") == "unlinked"
        faults = {
            "undecodable": pl.col(BROKEN),
            "bad_id": pl.col("left").is_null() | (pl.col("right").is_null() & ~is_retraction),
        }
        rows = rows.filter(has_id | pl.col(BROKEN))
        rows, bad = sort_out(rows, faults)
        report_bad(len(rows), bad, lambda _: _REMEDY, table.unit, say)
    if rows["event"].is_in(["snapshot", "linked", "updated", "unlinked"]).any():
        return _fold(rows.select("event", "left", "right").iter_rows())
    return set(rows.select("left", "right").iter_rows())


def _rows(table: Table, say: Notify) -> pl.DataFrame:
    """Columns event (empty if there is none), left and right, beside LINE and BROKEN."""
    rows, header = table.rows.collect(), table.header or []
    event = next((pl.col(str(at)) for at, name in enumerate(header) if name == "event"), None)
    sides = {_side(name): str(at) for at, name in reversed(list(enumerate(header)))}
    if {"left", "right"} <= sides.keys():
        left, right = rows[sides["left"]], rows[sides["right"]]
    elif rows.is_empty() or event is not None or not table.width:  # no link was ever made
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

    ids = {"left": left, "right": right}
    rows = rows.select(
        LINE,
        BROKEN,
        event=(pl.lit("") if event is None else event).cast(pl.String).fill_null(""),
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


def _fold(events: Iterable[tuple[str, str, str | None]]) -> set[tuple[str, str]]:
    links: dict[str, str] = {}
    for event, left, right in events:
        if event != "unlinked" and right is not None:
            links[left] = right
        elif right in (None, links.get(left)):
            links.pop(left, None)
    return set(links.items())
