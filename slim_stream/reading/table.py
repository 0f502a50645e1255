"""What every reader returns, and what it is told to look for."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field

import polars as pl

Notify = Callable[[str], None]

PADDING = " \t\r\n\u00a0\u202f\u200b\ufeff"

# Columns that readers add. A table's own columns are named by position: "0", "1" and so on.
LINE = "line"  # where the row starts, from 1
BROKEN = "broken"  # the row could not be split into its fields
FILE = "file"  # in a folder, the file that the row is from

# JSON's booleans among text cells: they can mark a row, but are no id, time or number.
BOOLEANS = {True: "\0true", False: "\0false"}


@dataclass(frozen=True)
class Table:
    rows: pl.LazyFrame
    header: list[str] | None
    width: int
    unit: str  # what LINE counts: line, row or item
    is_delimited: bool = False  # so a spreadsheet may have had a hand in its cells
    # The columns that are declared to be geometry, the main one first, and each one's system.
    geometries: Mapping[str, str | None] = field(default_factory=dict)
    track: str | None = None  # the column that the format itself names tracks by


@dataclass(frozen=True)
class Expected:
    """How to tell the header and the data from whatever surrounds them."""

    is_name: Callable[[str], bool]
    is_data: Callable[[Sequence[str]], bool]
    encoding: str | None = None
    encoding_flag: str = "--encoding"
    fields: Mapping[str, str] = field(default_factory=dict)  # the names and paths given for fields
    part: str | None = None  # which sheets, layers or files
    part_flag: str | None = None
    is_sample: bool = False  # so the start is enough


class UnreadableError(Exception):
    """Cause and remedy, still without the source's name."""


def stack(frames: Sequence[pl.DataFrame]) -> pl.DataFrame:
    """One below the other, by name. A column whose types cannot be reconciled becomes text."""
    kinds: dict[str, set[pl.DataType]] = {}
    for frame in frames:
        for name, kind in frame.schema.items():
            kinds.setdefault(name, set()).update([kind] if kind != pl.Null else [])
    mixed = {
        name
        for name, found in kinds.items()
        if len(found) > 1 and (name == "time" or not all(kind.is_numeric() for kind in found))
    }
    if mixed:
        frames = [
            pl.DataFrame([as_text(cells) if cells.name in mixed else cells for cells in frame])
            for frame in frames
        ]
    return pl.concat(frames, how="diagonal_relaxed")


def as_text(cells: pl.Series) -> pl.Series:
    """Bytes that are not UTF-8 become hexadecimal, and lists and objects null."""
    if cells.dtype.is_nested() or cells.dtype in (pl.Object, pl.Duration):
        return pl.Series(cells.name, dtype=pl.String).clear(len(cells))
    try:
        return cells.cast(pl.String)
    except pl.exceptions.PolarsError:
        return cells.bin.encode("hex")


def place_of(rows: pl.DataFrame, unit: str, most: int = 5) -> str:
    """Where these rows are, such as ``lines 4, 9 and 12 more``."""
    first = rows.head(most)
    if FILE in rows.columns:
        places = ", ".join(f"{file}:{line}" for file, line in first.select(FILE, LINE).iter_rows())
    else:
        places = f"{unit}{'s' * (len(rows) > 1)} {', '.join(map(str, first[LINE]))}"
    return places + (f" and {len(rows) - most:,} more" if len(rows) > most else "")
