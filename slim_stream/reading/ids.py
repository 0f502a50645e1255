"""Ids as text, whatever type their column has. What cannot be an id becomes null."""

import polars as pl

from slim_stream.limits import MAX_ID_BYTES
from slim_stream.reading.table import BOOLEANS, as_text

BAD_ID = f"the id must be text or a whole number, of 1 to {MAX_ID_BYTES} bytes"

_ROUNDED = r"^\d[.,]\d{1,5}E\+\d\d$"  # what a spreadsheet leaves of a long number


def is_valid_id(entity: str) -> bool:
    return 0 < len(entity.encode(errors="replace")) <= MAX_ID_BYTES


def parse_ids(cells: pl.Series, is_delimited: bool) -> pl.Series:
    if cells.dtype.is_float():  # pandas makes floats of integers when some are missing
        exact_up_to = 2**53 if cells.dtype == pl.Float64 else 2**24
        is_whole = (cells == cells.floor()) & (cells.abs() <= exact_up_to)
        return cells.set(~is_whole.fill_null(False), None).cast(pl.Int64).cast(pl.String)
    if cells.dtype == pl.Binary:
        return as_text(cells)
    ids = as_text(cells)
    if is_delimited:
        distinct = ids.unique()
        if distinct.str.starts_with('="').any():  # how exports keep 007 from becoming 7
            ids = ids.str.replace(r'^="(.*)"$', "${1}")
        if distinct.str.contains(r"^-?\d+\.0$").all():  # those same floats, saved as text
            ids = ids.str.strip_suffix(".0")
        if distinct.str.contains(_ROUNDED).any():
            ids = ids.set(ids.str.contains(_ROUNDED).fill_null(False), None)
    elif (is_boolean := ids.is_in(list(BOOLEANS.values()))).any():
        ids = ids.set(is_boolean.fill_null(False), None)
    return ids
