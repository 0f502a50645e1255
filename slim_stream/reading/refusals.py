"""Leave out bad rows, and say how many, why and where."""

from collections.abc import Callable, Mapping

import polars as pl

from slim_stream.reading.table import Notify, UnreadableError, place_of

_NOTABLE_SHARE, _NOTABLE_ROWS = 0.1, 5  # of bad rows, from which a notice names a remedy


def sort_out(
    rows: pl.DataFrame, faults: Mapping[str, pl.Expr]
) -> tuple[pl.DataFrame, dict[str, pl.DataFrame]]:
    """The rows with no fault, and the others by their first, commonest first. Null is a fault."""
    is_bad = (
        rows.lazy().select(pl.any_horizontal(faults.values()).fill_null(True)).collect().to_series()
    )
    if not is_bad.any():
        return rows, {}
    reason = pl.coalesce(
        pl.when(f.fill_null(True)).then(pl.lit(name)) for name, f in faults.items()
    )
    groups = rows.filter(is_bad).with_columns(reason=reason).partition_by("reason")
    return rows.filter(~is_bad), {g["reason"][0]: g for g in sorted(groups, key=len, reverse=True)}


def report_bad(
    good: int,
    bad: Mapping[str, pl.DataFrame],
    remedy: Callable[[str], str],
    unit: str,
    notify: Notify,
    allows_most: bool = False,
) -> None:
    """A notice, or an error if most rows are bad. ``remedy`` says what to try for a reason."""
    if not bad:
        return
    count, commonest = sum(map(len, bad.values())), next(iter(bad))
    total = good + count
    counts = ", ".join(f"{len(g):,} {reason} ({place_of(g, unit)})" for reason, g in bad.items())
    if not good or (count > good and not allows_most):
        raise UnreadableError(f"{count:,} of {total:,} rows are bad: {counts}; {remedy(commonest)}")
    is_notable = len(bad[commonest]) >= max(_NOTABLE_ROWS, _NOTABLE_SHARE * total)
    advice = f"; {remedy(commonest)}" if is_notable and not allows_most else ""
    notify(f"skipped {count:,} of {total:,} rows: {counts}{advice}")
