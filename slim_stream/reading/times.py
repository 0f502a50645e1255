"""A column of times in any usual form, as epoch milliseconds. What cannot be read becomes null."""

import re
import time
from dataclasses import dataclass

import polars as pl

from slim_stream.limits import EPOCH_UNIT_BOUNDS
from slim_stream.reading.dates import DAY_FIRST, MONTH_FIRST, parse_dates
from slim_stream.reading.numbers import respell
from slim_stream.reading.table import Notify, UnreadableError
from slim_stream.reading.zones import to_utc

_DAY_MS = 86_400_000
_UNITS = ("s", "ms", "us", "ns")
_EPOCH, _EXCEL = "epoch", "excel"
_EXCEL_1970 = 25_569  # a spreadsheet counts days from 1899-12-30
_SAMPLE = 1000
_ISO = re.compile(r"\d{4}-\d\d-\d\d([T ])\d\d:\d\d:\d\d(\.\d+)?(Z|[-+]\d\d(?::?\d\d)?)?")
_COMPACT = r"^(19[7-9]|20\d)\d(0[1-9]|1[0-2])(0[1-9]|[12]\d|3[01])([0-2]\d[0-5]\d([0-5]\d)?)?$"
_ROUNDED = r"^\d([.,]\d{1,5})?E\+\d\d$"


@dataclass(frozen=True)
class TimeOptions:
    zone: str | None
    format: str | None
    zone_flag: str
    format_flag: str

    @property
    def names_unit(self) -> bool:
        """Whether the format says what a plain number means."""
        return self.format in (*_UNITS, _EPOCH, _EXCEL, "%s")


def parse_times(
    cells: pl.Series, entity: pl.Series, options: TimeOptions, notify: Notify
) -> pl.Series:
    """``entity`` serves to follow each track through an hour that the clocks repeat."""
    clock_ms, offset_ms = _read(cells, options, notify)
    sample = _sample(clock_ms)
    if len(sample) > 1 and (sample % _DAY_MS == 0).all() and (clock_ms % _DAY_MS == 0).all():
        notify("times are dates with no time of day, so read as midnight; links will be weak")
    if offset_ms is None:
        return clock_ms
    utc_ms = clock_ms - offset_ms
    if utc_ms.null_count() == clock_ms.null_count():
        return utc_ms
    local_ms = clock_ms.set(offset_ms.is_not_null(), None)
    return utc_ms.fill_null(to_utc(local_ms, entity, options.zone, options.zone_flag, notify))


def time_form(cells: pl.Series, options: TimeOptions) -> str:
    """How most of the times are written, in words."""
    sample = _sample(cells)
    clock_ms, offset_ms = _read(cells, options, lambda _: None)
    if not clock_ms.count():
        return "not readable"
    is_local = offset_ms is not None and offset_ms.count() * 2 < clock_ms.count()
    if is_local:
        return f"dates and times with no zone, in {options.zone or 'UTC'}"
    numbers = _numbers(sample.cast(pl.String)).drop_nulls()
    if len(numbers) * 2 <= len(sample):
        return "dates and times with a zone"
    unit = _UNITS[sum(numbers[len(numbers) // 2] >= bound for bound in EPOCH_UNIT_BOUNDS)]
    return f"epoch in {options.format if options.format in _UNITS else unit}"


def join_date(date: pl.Series, cells: pl.Series, form: str | None = None) -> pl.Series:
    """Dates and times of day as one text. Bare digits are HHMMSS, unless ``form`` says HHMM."""
    midnight = r"[T ]00:00:00(\.0+)?( ?(Z|\+00:?00))?$|\.0$"
    day = date.cast(pl.String).str.replace(midnight, "").str.replace(r"^\d{5}$", "0${0}")
    clock = cells.cast(pl.String)
    if is_time_of_day(cells):
        return day + " " + clock
    digits, fraction = (
        clock.str.extract_groups(r"^(\d+)(?:\.0+|(\.\d+))?$").struct.unnest().get_columns()
    )
    if "%H%M" in (form or ""):
        digits = digits.str.zfill(6 if "%S" in (form or "") else 4)
    else:
        digits = digits.str.zfill(6).str.replace(r"^(..)(..)(..)$", "${1}:${2}:${3}")
    return day + " " + digits + fraction.fill_null("")


def is_time_of_day(cells: pl.Series) -> bool:
    if cells.dtype not in (pl.String, pl.Time):
        return False
    sample = _sample(cells).cast(pl.String)
    return sample.str.contains(r"^\s*\d\d?:\d").sum() * 2 > len(sample)


def is_packed_clock(cells: pl.Series) -> bool:
    """Whether they are numbers that all read as HHMMSS or HHMM, with or without leading zeros."""
    if cells.dtype != pl.String and not cells.dtype.is_numeric():
        return False
    text = _sample(cells).cast(pl.String)
    number = text.filter(text.str.contains(r"^\d{1,6}(\.\d+)?$")).cast(pl.Float64, strict=False)
    is_clock = (number < 240_000) & (number % 10_000 < 6000) & (number % 100 < 60)
    return is_clock.sum() * 100 > 98 * len(text)


# Clock readings as if in UTC, and their offsets: null where local, or None if all are in UTC.
_Reading = tuple[pl.Series, pl.Series | None]


def _local(clock_ms: pl.Series) -> _Reading:
    return clock_ms, clock_ms.clear(len(clock_ms))


def _sample(cells: pl.Series) -> pl.Series:
    return cells.gather_every(max(len(cells) // _SAMPLE, 1)).drop_nulls()


def _read(cells: pl.Series, options: TimeOptions, notify: Notify) -> _Reading:
    form = options.format
    words = (*_UNITS, _EPOCH, _EXCEL, DAY_FIRST, MONTH_FIRST)
    if form and "%" not in form and form not in words:
        raise UnreadableError(
            f"{form!r} is not a time format; give {options.format_flag} a pattern such as "
            f"'%d/%m/%Y %H:%M', or one of {', '.join(words)}"
        )
    if cells.dtype in (pl.Datetime, pl.Date):
        clock_ms = cells.dt.epoch("ms")
        return (clock_ms, None) if getattr(cells.dtype, "time_zone", None) else _local(clock_ms)
    if not (cells.dtype.is_integer() or cells.dtype.is_float()):
        cells = cells.cast(pl.String)
    if form and "%" in form:
        reading = _by_pattern(cells.cast(pl.String).str.strip_chars(), form, options.format_flag)
        if reading[0].count():
            return reading
        notify(f"no time fits the format {form!r}, so it is not used")
        form = None

    sample = _sample(cells).cast(pl.String)
    if form not in (*_UNITS, _EPOCH, _EXCEL):
        if _is_mostly(sample.str.contains(_COMPACT)):
            return _by_text(cells.cast(pl.String), None, options.format_flag, notify)
        if len(sample) and sample.str.contains(_ROUNDED).all():
            raise UnreadableError(
                f"a spreadsheet has rounded its times to the like of {sample[0]}; "
                "export it again with all their digits"
            )
    if form == _EXCEL or (form is None and _is_excel(sample)):
        if form is None:
            notify(f"times read as spreadsheet days; for seconds, give {options.format_flag} s")
        seconds = ((_numbers(cells) - _EXCEL_1970) * 86_400).round()
        return _local((seconds * 1000).cast(pl.Int64, strict=False))
    if cells.dtype != pl.String:
        return _by_epoch(cells, form), None
    return _by_text_or_epoch(cells, sample, form, options.format_flag, notify)


def _is_mostly(holds: pl.Series) -> bool:
    return holds.sum() * 10 > 9 * len(holds)


def _numbers(cells: pl.Series) -> pl.Series:
    text = respell(cells, decimal_comma=False) if cells.dtype == pl.String else cells
    return text.cast(pl.Float64, strict=False)


def _is_excel(sample: pl.Series) -> bool:
    """Whether the numbers are days from 1990 to now, with fractions for the time of day."""
    days = _numbers(sample).drop_nulls()
    in_range = days.is_between(_EXCEL_1970 + 7305, _EXCEL_1970 + time.time() / 86_400 + 2)
    return len(days) * 2 > len(sample) and _is_mostly(in_range) and (days % 1 != 0).any()


def _by_pattern(text: pl.Series, pattern: str, flag: str) -> _Reading:
    chrono = pattern.replace(".%f", "%.f").replace("%z", "%#z")
    try:
        parsed = text.str.to_datetime(chrono, time_unit="ms", strict=False)
    except pl.exceptions.PolarsError as error:
        cause = str(error).partition("\n")[0].rstrip(".")
        raise UnreadableError(f"{pattern!r} is not usable ({cause}); correct {flag}") from None
    clock_ms = parsed.dt.epoch("ms")
    return (clock_ms, None) if re.search(r"%[#:]*z|%[+s]|[^%]Z$", pattern) else _local(clock_ms)


def _by_epoch(numbers: pl.Series, unit: str | None) -> pl.Series:
    """Each number in the unit given, or else in the one that its size implies."""
    numbers = numbers.cast(pl.Float64 if numbers.dtype.is_float() else pl.Int64, strict=False)
    number = pl.col(numbers.name)
    in_ms = [number * 1000, number, number // 1000, number // 1_000_000]
    if numbers.dtype.is_float():  # 0.123 s is stored as a shade under 123 ms
        in_ms[0] = (number * 1e6).round() // 1000
    else:
        in_ms[0] = number.clip(-1, 2**53) * 1000
    ends = numbers.min(), numbers.max()
    sizes = {
        sum(end >= b for b in EPOCH_UNIT_BOUNDS) for end in ends if isinstance(end, int | float)
    }
    if unit in _UNITS:
        chosen = in_ms[_UNITS.index(unit)]
    elif len(sizes) == 1:
        chosen = in_ms[sizes.pop()]
    else:
        below = (
            pl.when(number < b).then(ms) for b, ms in zip(EPOCH_UNIT_BOUNDS, in_ms, strict=False)
        )
        chosen = pl.coalesce(*below, in_ms[-1])
    return numbers.to_frame().select(chosen.floor().cast(pl.Int64, strict=False)).to_series()


def _by_text_or_epoch(
    text: pl.Series, sample: pl.Series, form: str | None, flag: str, notify: Notify
) -> _Reading:
    """The first time's form is tried on all, quickly; only the rest go the slow way."""
    iso = _ISO.fullmatch(sample[0]) if len(sample) else None
    if iso:
        zone = "Z" if iso[3] == "Z" else "%z" if iso[3] else ""
        pattern = f"%Y-%m-%d{iso[1]}%H:%M:%S{'%.f' if iso[2] else ''}{zone}"
        clock_ms, offset_ms = _by_pattern(text, pattern, flag)
    else:
        clock_ms, offset_ms = _by_epoch(text.cast(pl.Int64, strict=False), form), None
    if clock_ms.null_count() == text.null_count():
        return clock_ms, offset_ms

    odd = (clock_ms.is_null() & text.is_not_null()).arg_true()
    rest = text.gather(odd)
    plain = respell(rest, decimal_comma=False)
    epoch_ms = _by_epoch(plain.cast(pl.Int64, strict=False), form)
    epoch_ms = epoch_ms.fill_null(_by_epoch(plain.cast(pl.Float64, strict=False), form))
    order = form if form in (DAY_FIRST, MONTH_FIRST) else None
    dated_ms, dated_offset_ms = _by_text(
        rest.set(epoch_ms.is_not_null(), None), order, flag, notify
    )
    if offset_ms is None:
        offset_ms = pl.zeros(len(text), pl.Int64, eager=True)
    return (
        clock_ms.scatter(odd, epoch_ms.fill_null(dated_ms)),
        offset_ms.scatter(odd, dated_offset_ms.set(epoch_ms.is_not_null(), 0)),
    )


def _by_text(
    text: pl.Series, order: str | None, flag: str, notify: Notify
) -> tuple[pl.Series, pl.Series]:
    parsed = parse_dates(text.str.strip_chars(), order, flag, notify)
    return parsed["clock_ms"], parsed["offset_ms"]
