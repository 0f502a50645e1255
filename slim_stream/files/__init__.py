"""Users' files in, links and records out."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import polars as pl

from slim_stream.files.writing import write_links, write_records
from slim_stream.settings import Settings, Side

__all__ = ["read_pairs", "read_records", "write_links", "write_records"]


def read_records(
    source: Any, side: Side, settings: Settings, notify: Callable[[str], None]
) -> pl.DataFrame:
    """One side's records."""
    if isinstance(source, str | Path):
        source = (pl.read_parquet if str(source).endswith(".parquet") else pl.read_csv)(source)
    frame, time = pl.DataFrame(source), pl.col("time")
    if frame["time"].dtype == pl.String:
        time = time.str.to_datetime(time_zone="UTC").dt.epoch("ms")
    else:
        time = pl.when(time < 1e11).then(time * 1000).otherwise(time).cast(pl.Int64)
    return frame.select(pl.col("entity").cast(pl.String), time, "lat", "lon")


def read_pairs(path: Path | str, notify: Callable[[str], None]) -> set[tuple[str, str]]:
    """The pairs in a file of links or truth."""
    return set(pl.read_csv(path, infer_schema=False).select("left", "right").iter_rows())
