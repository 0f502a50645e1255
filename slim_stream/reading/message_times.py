"""The times of messages, in every spelling that files take.

A file's column is judged as a whole. A message's time is judged alone, so that how messages
happen to be batched changes nothing.
"""

import re
from collections.abc import Callable
from contextlib import suppress
from datetime import datetime
from typing import Any

import msgspec
import numpy as np
import polars as pl

from slim_stream import limits
from slim_stream.errors import SlimError
from slim_stream.reading.dates import DAY_FIRST, MONTH_FIRST
from slim_stream.reading.layouts import Instant
from slim_stream.reading.options import Options
from slim_stream.reading.spellings import Floats, as_floats
from slim_stream.reading.table import UnreadableError
from slim_stream.reading.times import TimeOptions, join_date, parse_times
from slim_stream.reading.zones import to_utc
from slim_stream.settings import Settings, Side
from slim_stream.tables.arrays import Ints

# In place of a time:
UNREADABLE, NO_ZONE, NO_ORDER = -1, -2, -3

_NUMBER = re.compile(r"\d{1,20}(?:\.\d+)?", re.ASCII)
_COMPACT = re.compile(r"(19[7-9]|20\d)\d(0[1-9]|1[0-2])([0-2]\d|3[01])([0-2]\d([0-5]\d){1,2})?")
_EITHER_ORDER = re.compile(r"\D*\d\d?[-/.] ?\d\d?[-/.]")
_SPREADSHEET_DAYS = (32_874, 73_051)  # 1990 to 2100
_MICROSECONDS = {"s": 1e6, "ms": 1e3, "us": 1, "ns": 1e-3}
_LONGEST = 100  # characters


class TimeReader:
    def __init__(self, side: Side, settings: Settings) -> None:
        self.zone, self.format = map(Options(side, settings).value, ("timezone", "time_format"))
        self.has_pattern = "%" in (self.format or "")
        self._order = self.format if self.format in (DAY_FIRST, MONTH_FIRST) else None
        self._unit = None if self.has_pattern or self._order else self.format
        self.has_unit = self._unit is not None
        self._flags = f"--{side}-timezone", f"--{side}-time-format"
        if self.zone or self.format:
            try:
                self._parse(pl.Series(["2024-03-04 10:00:00"]), None, self.format, [])
                self._parse(pl.Series(["2024-03-04 10:00:00"]), self.zone, None, [])
            except UnreadableError as error:
                raise SlimError(str(error)) from None

    def read(self, values: list[Any] | np.ndarray) -> Ints:
        """Epoch milliseconds from dates, floats and text, or the reason why not."""
        if isinstance(values, np.ndarray):
            return self._numbers(values) if values.dtype == float else values.astype(np.int64)
        readers: dict[type, Callable[[list[Any]], Ints]] = {
            datetime: _instants,
            float: self._numbers,
            str: self._texts,
        }
        kinds = set(map(type, values))
        if len(kinds) == 1:
            return readers[kinds.pop()](values)
        times = np.empty(len(values), np.int64)
        for kind in kinds:
            where = [at for at, value in enumerate(values) if type(value) is kind]
            times[where] = readers[kind]([values[at] for at in where])
        return times

    def read_with_dates(self, parts: list[tuple[str, str]]) -> Ints:
        """From dates and their times of day, which are either all clocks or all bare digits."""
        dates, clocks = (pl.Series(column) for column in zip(*parts, strict=True))
        return self._texts(join_date(dates, clocks, self.format).fill_null("").to_list())

    def guesses_unit(self, value: Any) -> bool:
        is_quoted = isinstance(value, str) and _NUMBER.fullmatch(value)
        return not self.has_unit and bool(is_quoted or isinstance(value, float))

    def guesses_order(self, value: Any) -> bool:
        return not self.format and isinstance(value, str) and bool(_EITHER_ORDER.match(value))

    def _numbers(self, values: list[float] | Floats) -> Ints:
        numbers = np.clip(as_floats(values), -1, 9e18)
        times = self._epochs(numbers)
        if self.has_pattern:
            fitted = self._column([f"{each:.0f}" for each in numbers.tolist()], self.format)
            times = np.where((fitted == UNREADABLE) | (numbers % 1 > 0), times, fitted)
        return times

    def _epochs(self, numbers: Floats) -> Ints:
        if self._unit == "excel":
            return self._column(numbers, self._unit)
        units = np.searchsorted(limits.EPOCH_UNIT_BOUNDS, numbers, side="right")
        microseconds = _MICROSECONDS.get(self._unit or "") or np.take(
            [*_MICROSECONDS.values()], units
        )
        times = _floored(np.minimum(numbers * microseconds, 9e18))
        if self._unit:
            return times

        # Digits such as 20240304100004. The shorter forms are fair epochs too, and only a zone,
        # which an epoch has no use for, shows that they are not.
        may_be_date = _within(numbers, 1.97e11, 2.1e11) | _within(numbers, 1.97e13, 2.1e13)
        if self.zone:
            may_be_date |= _within(numbers, 1.97e7, 2.1e7)
            if (is_days := _within(numbers, *_SPREADSHEET_DAYS)).any():
                times[is_days] = self._column(numbers[is_days], "excel")
        digits = {at: f"{numbers[at]:.0f}" for at in np.flatnonzero(may_be_date).tolist()}
        if dates := {at: text for at, text in digits.items() if _COMPACT.fullmatch(text)}:
            times[list(dates)] = self._column(list(dates.values()), DAY_FIRST)
        return times

    def _texts(self, texts: list[str]) -> Ints:
        if not self.has_pattern and all(map(_NUMBER.fullmatch, texts)):
            return self._epochs(np.minimum(np.fromiter(map(float, texts), float), 9e18))
        with suppress(msgspec.ValidationError):
            return _instants(msgspec.convert(texts, list[Instant]))
        times = dict.fromkeys(texts, UNREADABLE)
        unread = [text for text in times if 0 < len(text) <= _LONGEST]
        for read in (_rfc_3339, self._by_pattern, self._quoted_epochs, self._dates):
            if unread:
                times.update(zip(unread, read(unread).tolist(), strict=True))
                unread = [text for text in unread if times[text] == UNREADABLE]
        return np.fromiter(map(times.__getitem__, texts), np.int64, len(texts))

    def _by_pattern(self, texts: list[str]) -> Ints:
        return self._column(texts, self.format) if self.has_pattern else _unreadable(texts)

    def _quoted_epochs(self, texts: list[str]) -> Ints:
        times = _unreadable(texts)
        if where := [at for at, text in enumerate(texts) if _NUMBER.fullmatch(text.strip())]:
            times[where] = self._epochs(np.minimum([float(texts[at]) for at in where], 9e18))
        return times

    def _dates(self, texts: list[str]) -> Ints:
        times = _unreadable(texts)
        where = np.flatnonzero([not _NUMBER.fullmatch(text.strip()) for text in texts])
        if len(where):
            times[where] = self._column([texts[at] for at in where], self._order or DAY_FIRST)
        either = [at for at in where if not self._order and _EITHER_ORDER.match(texts[at])]
        if either:
            one, other = times[either], self._column([texts[at] for at in either], MONTH_FIRST)
            is_open = (one != other) & (one != UNREADABLE) & (other != UNREADABLE)
            times[either] = np.where(is_open, NO_ORDER, np.where(one == UNREADABLE, other, one))
        return times

    def _column(self, values: list[str] | Floats, form: str | None) -> Ints:
        cells = pl.Series("time", values)
        said: list[str] = []
        try:
            clock = self._parse(cells, None, form, said)
            if self.has_pattern and any(repr(self.format) in each for each in said):
                return _unreadable(cells)  # the pattern fits none, and was set aside
            # A time that names no zone moves with the one assumed. With no notice, none does.
            shifted = self._parse(cells, "+01:00", form, []) if said else clock
        except UnreadableError:
            return _unreadable(cells)
        times = np.maximum(clock.fill_null(UNREADABLE).to_numpy(), UNREADABLE)
        is_local = (clock != shifted).fill_null(False).to_numpy() & (times >= 0)
        if is_local.any():
            times[is_local] = self._zoned(times[is_local]) if self.zone else NO_ZONE
        return times

    def _zoned(self, clock_ms: Ints) -> Ints:
        """Sorted, no reading goes back, so one in an hour that repeats is taken for the first."""
        distinct, where = np.unique(clock_ms, return_inverse=True)
        nobody = pl.repeat("", len(distinct), eager=True)
        utc_ms = to_utc(pl.Series(distinct), nobody, self.zone, self._flags[0], lambda _: None)
        return np.maximum(utc_ms.fill_null(UNREADABLE).to_numpy(), UNREADABLE)[where]

    def _parse(
        self, cells: pl.Series, zone: str | None, form: str | None, said: list[str]
    ) -> pl.Series:
        nobody = pl.repeat("", len(cells), eager=True)
        return parse_times(cells, nobody, TimeOptions(zone, form, *self._flags), said.append)


def _rfc_3339(texts: list[str]) -> Ints:
    found = {}
    for at, text in enumerate(texts):
        with suppress(msgspec.ValidationError):
            found[at] = msgspec.convert(text, Instant)
    times = _unreadable(texts)
    times[list(found)] = _instants(list(found.values()))
    return times


def _instants(times: list[datetime]) -> Ints:
    return _floored(np.fromiter(map(datetime.timestamp, times), float, len(times)) * 1e6)


def _floored(microseconds: Floats) -> Ints:
    """Rounding to microseconds first undoes a float's error."""
    return np.maximum(np.rint(microseconds).astype(np.int64) // 1000, UNREADABLE)


def _within(numbers: Floats, low: float, high: float) -> Any:
    return (numbers >= low) & (numbers < high)


def _unreadable(values: list[str] | pl.Series) -> Ints:
    return np.full(len(values), UNREADABLE, np.int64)
