"""From local clock readings to UTC, across daylight-saving changes."""

import re
import zoneinfo

import polars as pl

from slim_stream.reading.table import Notify, UnreadableError

_DAY_MS = 86_400_000


def to_utc(
    clock_ms: pl.Series, entity: pl.Series, zone: str | None, flag: str, notify: Notify
) -> pl.Series:
    """Epoch milliseconds. A reading that the clocks skipped in spring becomes null."""
    if zone is None:
        notify(f"times name no zone, so read as UTC; if they are local, give {flag}")
        return clock_ms
    if fixed := re.fullmatch(r"(?i)(?:utc|gmt)?([-+])([01]?\d):?([0-5]\d)?", zone.strip()):
        return clock_ms - int(fixed[1] + "1") * (int(fixed[2]) * 60 + int(fixed[3] or 0)) * 60_000
    clock, name = clock_ms.cast(pl.Datetime("ms")), _zone_name(zone, flag)
    earlier, later = (
        clock.dt.replace_time_zone(name, ambiguous=which, non_existent="null").dt.epoch("ms")
        for which in ("earliest", "latest")
    )
    is_repeated = (earlier != later).fill_null(False)
    if not is_repeated.any():
        return earlier
    is_later = _is_second_pass(clock_ms, entity, is_repeated)
    if unsettled := (is_repeated & is_later.is_null()).sum():
        notify(
            f"{unsettled:,} of the times fall in the hour that {name} repeats and the order of "
            "rows does not show which; read as the first"
        )
    return later.zip_with(is_later.fill_null(False), earlier)


def _zone_name(zone: str, flag: str) -> str:
    names = {
        name.casefold(): name for name in zoneinfo.available_timezones() if name != "localtime"
    }
    if name := names.get(zone.strip().replace(" ", "_").casefold()):
        return name
    raise UnreadableError(
        f"there is no time zone {zone!r}; give {flag} a name such as Asia/Shanghai, or +08:00"
    )


def _is_second_pass(clock_ms: pl.Series, entity: pl.Series, is_repeated: pl.Series) -> pl.Series:
    """In a repeated hour, rows that are in time order show the moment when the clock goes back.

    The order is the whole file's if it has one, and otherwise each entity's, either way round.
    """
    others = clock_ms.filter(~is_repeated).drop_nulls()
    is_ordered = len(others) > 1 and (others.is_sorted() or others.is_sorted(descending=True))
    rows = pl.DataFrame({"clock": clock_ms, "entity": entity, "is_repeated": is_repeated})
    if is_ordered and others.n_unique() > 1:
        rows = rows.with_columns(entity=pl.lit(""))
    clock = pl.col("clock")
    rows = rows.with_columns(is_rising=(clock.diff().sign().sum() >= 0).over("entity"))

    is_rising, step = pl.col("is_rising"), clock.diff()
    goes_back = pl.when(is_rising).then(step < 0).otherwise(step > 0).fill_null(False)
    is_later = pl.when(goes_back.sum() == 1).then((goes_back.cum_sum() == 1) == is_rising)
    settled = rows.filter("is_repeated").select(is_later.over("entity", clock // _DAY_MS))
    unknown = pl.repeat(None, len(rows), dtype=pl.Boolean, eager=True)
    return unknown.scatter(is_repeated.arg_true(), settled.to_series())
