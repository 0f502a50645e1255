"""Dates and times written as text, split into a clock reading and an offset from UTC."""

import polars as pl

from slim_stream.reading.table import Notify, UnreadableError

DAY_FIRST, MONTH_FIRST = "day-first", "month-first"

_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_MONTH = (
    "jan(?:uary)?|feb(?:ruary)?|mar(?:ch)?|apr(?:il)?|may|june?|july?|aug(?:ust)?"
    "|sep(?:t|tember)?|oct(?:ober)?|nov(?:ember)?|dec(?:ember)?"
)
_TIDYING = (
    (r"[\s\u202f]+", " "),
    (r"^'|\[[a-z_/]+\]$| \([a-z ]+\)$", ""),  # a zone's name after its offset adds nothing
    (r"\b(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? ", ""),
    (r"(\d)(?:st|nd|rd|th)\b", "${1}"),
    (
        r"^((?:19|20)\d\d)(\d\d)(\d\d)(?:[t _-]?(\d\d):?(\d\d):?(\d\d)?|$)",
        "${1}-${2}-${3} ${4}:${5}:${6}",
    ),
    (r" ::$|:$", ""),
    (r"^(\S+ \d\d?)\.(\d\d)\.(\d\d)", "${1}:${2}:${3}"),
)
_CLOCK = (
    r"(?:t|,? at |,? |_|^)(?<hour>\d\d?):(?<minute>\d\d?)"
    r"(?::(?<second>\d\d?)(?:[.,](?<fraction>\d+))?)?"
    r"(?: ?(?<half>[ap])\.?m\.?)?"
    r"(?: ?(?<utc>z|utc|gmt))?(?: ?(?<sign>[-+\u2212])(?<zone_h>\d\d?):?(?<zone_m>\d\d)?(?: utc)?)?"
)
# Each reads a date into the same groups. `a` and `b` are the day and the month in unknown order.
_DATES = (
    r"^(?<year>\d{4})[-/.] ?(?<month>\d\d?)[-/.] ?(?<day>\d\d?)\.?$",
    r"^(?<a>\d\d?)[-/.] ?(?<b>\d\d?)(?:[-/.] ?(?<year>\d{4})|[/.](?<short_year>\d\d))$",
    rf"^(?<day>\d\d?)\.?[-/ ]?(?<name>{_MONTH})[-/ .,]*(?:(?<year>\d{{4}})|(?<short_year>\d\d))$",
    rf"^(?<name>{_MONTH})[-/ .]+(?<day>\d\d?)[-/ ,]+(?<year>\d{{4}})$",
    rf"^(?<year>\d{{4}})[-/ ](?<name>{_MONTH})[-/ ](?<day>\d\d?)$",
)
_DATE_PARTS = ("year", "short_year", "month", "name", "day", "a", "b")
_STRAY_SHARE = 0.01  # of dates in the other order, up to which they are just bad rows


def parse_dates(text: pl.Series, order: str | None, flag: str, notify: Notify) -> pl.DataFrame:
    """Columns ``clock_ms`` (as if in UTC) and ``offset_ms`` (null if the text names no zone)."""
    tidy = text.str.to_lowercase()
    for pattern, replacement in _TIDYING:
        tidy = tidy.str.replace_all(pattern, replacement)
    dates = tidy.str.replace(_CLOCK, " ").str.replace_all(" +", " ").str.strip_chars(" ,")
    distinct = dates.drop_nulls().unique()
    days = _days(distinct, dates, order, flag, notify)
    parts = tidy.str.extract_groups(_CLOCK).struct.unnest()
    parts = parts.with_columns(
        day_ms=dates.replace_strict(distinct, days, default=None, return_dtype=pl.Int64)
    )

    hour, minute, second, zone_h, zone_m = (
        pl.col(name).cast(pl.Int64, strict=False).fill_null(0)
        for name in ("hour", "minute", "second", "zone_h", "zone_m")
    )
    half = pl.col("half")
    is_sound = (minute < 60) & (second <= 60) & (zone_h < 24) & (zone_m < 60)
    is_sound &= (half.is_null() | (hour <= 12)) & (
        (hour < 24) | (hour + minute + second == 24) & (hour == 24)
    )
    hour = pl.when(half.is_null()).then(hour).otherwise(hour % 12 + 12 * (half == "p"))
    milli = pl.col("fraction").str.pad_end(3, "0").str.head(3).cast(pl.Int64, strict=False)
    clock_ms = pl.col("day_ms") + ((hour * 60 + minute) * 60 + second) * 1000 + milli.fill_null(0)
    sign = pl.when(pl.col("sign") == "+").then(1).otherwise(-1)
    has_zone = pl.col("utc").is_not_null() | pl.col("sign").is_not_null()
    return parts.select(
        clock_ms=pl.when(is_sound).then(clock_ms),
        offset_ms=pl.when(has_zone).then(sign * (zone_h * 60 + zone_m) * 60_000),
    )


def _days(
    distinct: pl.Series, dates: pl.Series, order: str | None, flag: str, notify: Notify
) -> pl.Series:
    """The start of each distinct date in epoch milliseconds."""
    readings = [distinct.str.extract_groups(pattern).struct.unnest() for pattern in _DATES]
    parts = pl.select(
        pl.coalesce(reading[name] for reading in readings if name in reading.columns).alias(name)
        for name in _DATE_PARTS
    )
    short_year = pl.col("short_year").cast(pl.Int64, strict=False)
    year = pl.coalesce("year", (short_year + 1900 + 100 * (short_year < 70)).cast(pl.String))
    named = pl.col("name").str.head(3).replace(_MONTHS, [str(n) for n in range(1, 13)])

    def read(day: str, month: str) -> pl.Series:
        text = pl.format(
            "{}-{}-{}", year, pl.coalesce("month", named, month), pl.coalesce("day", day)
        )
        return parts.select(text.str.to_date("%Y-%m-%d", strict=False).dt.epoch("ms")).to_series()

    by_order = {DAY_FIRST: read("a", "b"), MONTH_FIRST: read("b", "a")}
    if order or by_order[DAY_FIRST].equals(by_order[MONTH_FIRST]):
        return by_order[order or DAY_FIRST]

    # An order is ruled out by the dates that only the other one can read.
    day_first, month_first = by_order.values()
    only = {
        DAY_FIRST: distinct.filter(day_first.is_not_null() & month_first.is_null()),
        MONTH_FIRST: distinct.filter(month_first.is_not_null() & day_first.is_null()),
    }
    votes = {name: int(dates.is_in(found.implode()).sum()) for name, found in only.items()}
    remedy = f"give {flag} {DAY_FIRST} or {flag} {MONTH_FIRST}"
    if not any(votes.values()):
        example = distinct.filter(day_first != month_first).min()
        raise UnreadableError(
            f"dates such as {example!s} do not show whether the day or the month is first; {remedy}"
        )
    if min(votes.values()) > _STRAY_SHARE * sum(votes.values()):
        examples = " and ".join(str(found.min()) for found in only.values())
        raise UnreadableError(
            f"dates such as {examples} put day and month in both orders; {remedy}"
        )
    order = max(votes, key=votes.__getitem__)
    notify(f"dates read as {order}, as {only[order].min()!s} shows")
    return by_order[order]
