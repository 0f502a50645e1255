"""Leave out bad rows, and say how many, why and where."""

from collections.abc import Mapping

import polars as pl

from slim_stream.reading.table import Notify, UnreadableError, place_of


def keep_valid(
    rows: pl.DataFrame,
    faults: Mapping[str, pl.Expr],
    remedies: Mapping[str, str],
    unit: str,
    notify: Notify,
) -> pl.DataFrame:
    """The rows with no fault. Each of the others counts under its first; null is a fault."""
    is_bad = (
        rows.lazy().select(pl.any_horizontal(faults.values()).fill_null(True)).collect().to_series()
    )
    if not is_bad.any():
        return rows
    reason = pl.coalesce(
        pl.when(f.fill_null(True)).then(pl.lit(name)) for name, f in faults.items()
    )
    bad = rows.filter(is_bad).with_columns(reason=reason)
    groups = sorted(bad.partition_by("reason"), key=len, reverse=True)
    counts = [f"{len(g):,} {g['reason'][0]} ({place_of(g, unit)})" for g in groups]
    if 2 * len(bad) > len(rows):
        remedy = remedies[groups[0]["reason"][0]]
        raise UnreadableError(
            f"{len(bad):,} of {len(rows):,} rows are bad: {', '.join(counts)}; {remedy}"
        )
    notify(f"skipped {len(bad):,} of {len(rows):,} rows: {', '.join(counts)}")
    return rows.filter(~is_bad)
