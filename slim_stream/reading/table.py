"""What every reader returns, and what it is told to look for."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import polars as pl

Notify = Callable[[str], None]

PADDING = " \t\r\n\u00a0\u202f\u200b\ufeff"

# Columns that readers add. A table's own columns are named by position: "0", "1" and so on.
LINE = "line"  # where the row starts, from 1
BROKEN = "broken"  # the row could not be split into its fields
FILE = "file"  # in a folder, the file that the row is from


@dataclass(frozen=True)
class Table:
    rows: pl.LazyFrame
    header: list[str] | None
    width: int
    unit: str  # what LINE counts: line, row or item
    is_delimited: bool = False  # so a spreadsheet may have had a hand in its cells


@dataclass(frozen=True)
class Expected:
    """How to tell the header and the data from whatever surrounds them."""

    is_name: Callable[[str], bool]
    is_data: Callable[[Sequence[str]], bool]
    encoding: str | None = None


class UnreadableError(Exception):
    """Cause and remedy, still without the source's name."""


def named_table(frame: pl.LazyFrame) -> Table:
    """A table from typed columns. The fields of a struct become ``column.field``."""
    names: list[str] = []
    columns = []
    pending: list[tuple[str, pl.Expr, object]] = [
        (name, pl.nth(i), kind) for i, (name, kind) in enumerate(frame.collect_schema().items())
    ]
    for name, column, kind in pending:
        if isinstance(kind, pl.Struct):
            pending += [
                (f"{name}.{field.name}", column.struct[i], field.dtype)
                for i, field in enumerate(kind.fields)
            ]
        else:
            columns.append(column.alias(str(len(names))))
            names.append(name)
    rows = frame.select(columns).with_row_index(LINE, 1).with_columns(pl.lit(False).alias(BROKEN))
    return Table(rows, names, len(names), "row")


def place_of(rows: pl.DataFrame, unit: str, most: int = 5) -> str:
    """Where these rows are, such as ``lines 4, 9 and 12 more``."""
    first = rows.head(most)
    if FILE in rows.columns:
        places = ", ".join(f"{file}:{line}" for file, line in first.select(FILE, LINE).iter_rows())
    else:
        places = f"{unit}{'s' * (len(rows) > 1)} {', '.join(map(str, first[LINE]))}"
    return places + (f" and {len(rows) - most:,} more" if len(rows) > most else "")
