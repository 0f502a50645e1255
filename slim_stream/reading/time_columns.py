"""Which column holds the time of the fix, going by names and then by values."""

import re
import time
from contextlib import suppress
from dataclasses import replace
from itertools import product, takewhile

import polars as pl

from slim_stream.limits import MAX_AHEAD_MS
from slim_stream.reading.columns import LAST_RESORT, PLACE_FIELDS, plain
from slim_stream.reading.dates import DAY_FIRST
from slim_stream.reading.evidence import ENOUGH, Evidence
from slim_stream.reading.table import UnreadableError, as_text
from slim_stream.reading.times import is_packed_clock, is_time_of_day, join_date, parse_times

_ROWS = 200
_YEAR_1973_MS, _YEAR_2000_MS = 10**11, 946_684_800_000
_HOUR_MS, _DAY_MS = 3_600_000, 86_400_000
_AIS_SECONDS = 63  # 60 to 63 say why there is none
_LIKE_A_TIME = r"^\d{10,19}(\.\d+)?$|\d.*\d:\d|^\d{8}T\d"
_LIKE_A_DATE = r"^((19|20)\d\d[-/.]?[01]\d[-/.]?[0-3]\d|\d\d?[-/.]\d\d?[-/.](19|20)?\d\d)$"
_PAST_MIDNIGHT = r"^\d{10}|[T ](0?[1-9]|[12]\d):\d|[T ]00?:(0?[1-9]|[1-5]\d)"
_SHORT_DATES = ("%d%m%y", "%y%m%d", "%m%d%y")
_DATES = ("%Y%m%d", "%Y-%m-%d", "%Y/%m/%d", "%d/%m/%Y", "%m/%d/%Y", "%d.%m.%Y", "%d-%m-%Y")
_OF_THE_FIX = re.compile(
    r"^(fix|gps|gnss|position|location|event|device)(time|timestamp|ts|datetime)(utc|ms)?$"
    r"|^(tst|timeposition|(recorded|observed|tracked|measured|captured)at)$"
)
_OF_ARRIVAL = re.compile("created|receiv|^rx|server|ingest|insert|sent|updated|upload")


def choose_time(evidence: Evidence) -> None:
    chosen = evidence.chosen
    if (date := evidence.surest("date", evidence.named("date"))) is not None:
        chosen["date"] = date
    if "time" not in chosen:
        named = evidence.named("time")
        if "date" in chosen and evidence.mostly(chosen["date"], _PAST_MIDNIGHT):
            date = chosen.pop("date")  # it needs no time of day, so must not be joined to one
            named = [
                label
                for label in named
                if evidence.rank(label) < LAST_RESORT and not _is_no_moment(evidence, label)
            ]
            chosen["date"] = date
        if "date" in chosen and not named and "time" not in evidence.given:
            chosen["time"] = chosen.pop("date")
        elif named:
            _choose_among(evidence, named)
    if "time" in chosen:
        if _is_joined(evidence, chosen["time"]):
            _check_digits(evidence)
        else:
            _check_epoch(evidence)
            chosen.pop("date", None)


def _choose_among(evidence: Evidence, named: list[str]) -> None:
    moments = [label for label in named if not _is_no_moment(evidence, label)] or named
    nearest = max(_nearness(evidence, label) for label in moments)
    beside = [label for label in moments if _nearness(evidence, label) == nearest]
    ties = [label for label in beside if evidence.rank(label) == evidence.rank(beside[0])]
    label = evidence.chosen["time"] = beside[0]
    for other in ties[1:]:
        if not _agree(evidence, label, other):
            raise evidence.dilemma("time", label, other)
    if label != named[0]:
        why = "is not beside the position" if named[0] in moments else "holds no dates"
        evidence.say(
            f"{evidence.shown(named[0])} {why}, so {evidence.shown(label)} is taken as the time"
        )
    if label != "time" or "entity" not in evidence.layout.names:  # not our own format
        for other in time_like(evidence):
            if _may_be_the_fix(evidence, other, label):
                raise evidence.dilemma("time", other, label, ", and they differ")
            if 1000 <= _lag_ms(evidence, label, other) < _HOUR_MS and not _is_of_the_fix(label):
                evidence.say(
                    f"{evidence.shown(other)} is a little earlier than {evidence.shown(label)}; "
                    f"if it is the time of the fix, give {evidence.remedy('time', other)}"
                )


def time_like(evidence: Evidence) -> list[str]:
    """The unused columns that hold times of this century."""
    latest_ms = time.time() * 1000 + MAX_AHEAD_MS
    return [
        label
        for label in evidence.unused()
        if evidence.mostly(label, _LIKE_A_TIME)
        and _YEAR_2000_MS < _median(_read(evidence, label)) < latest_ms
    ]


def date_like(evidence: Evidence) -> list[str]:
    """The unused columns that hold dates with no time of day."""
    return [label for label in evidence.unused() if evidence.mostly(label, _LIKE_A_DATE)]


def _may_be_the_fix(evidence: Evidence, other: str, label: str) -> bool:
    """Whether the chosen time could be an envelope's, and the other the fix's own."""
    closer = _nearness(evidence, other) - _nearness(evidence, label)
    if closer < 0 or _is_of_the_fix(label):
        return False
    lag_ms = _lag_ms(evidence, label, other)
    is_polled = 2 * evidence.cells(label).n_unique() < evidence.cells(other).n_unique()
    if is_polled and 0 < lag_ms < _DAY_MS:  # many fixes share the time of a poll
        return not _agree(evidence, label, other)
    if _is_of_arrival(other):
        return False
    is_suspect = closer > 0 or _is_of_the_fix(other) or (_is_of_arrival(label) and lag_ms >= 0)
    return is_suspect and abs(lag_ms) < 30 * _DAY_MS and not _agree(evidence, label, other)


def _is_of_the_fix(label: str) -> bool:
    return _OF_THE_FIX.match(plain(label.rpartition(".")[2])) is not None


def _is_of_arrival(label: str) -> bool:
    return _OF_ARRIVAL.search(plain(label.rpartition(".")[2])) is not None


def _lag_ms(evidence: Evidence, later: str, earlier: str) -> float:
    return _median(_read(evidence, later) - _read(evidence, earlier))


def _agree(evidence: Evidence, first: str, second: str) -> bool:
    gaps_ms = (_read(evidence, first) - _read(evidence, second)).abs().drop_nulls()
    return len(gaps_ms) > 0 and (gaps_ms < 1000).all()


def _nearness(evidence: Evidence, label: str) -> int:
    """How many of the objects round the position are also round this column."""
    place = next((evidence.chosen[f] for f in PLACE_FIELDS if f in evidence.chosen), "")
    parents = zip(place.split(".")[:-1], label.split(".")[:-1], strict=False)
    return len(list(takewhile(lambda pair: pair[0] == pair[1], parents)))


def _is_joined(evidence: Evidence, label: str) -> bool:
    cells = evidence.cells(label)
    if "date" not in evidence.chosen:
        return False
    return is_time_of_day(cells) or (
        is_packed_clock(cells) and not evidence.options.times.names_unit and not _are_seconds(cells)
    )


def _read(evidence: Evidence, label: str) -> pl.Series:
    """The same few rows of any column, as milliseconds."""
    step = max(len(evidence.rows) // _ROWS, 1)
    cells = evidence.cells(label).gather_every(step)
    options = evidence.options.times
    if _is_joined(evidence, label):
        dates = evidence.cells(evidence.chosen["date"]).gather_every(step)
        cells = join_date(dates, cells, options.format)
    for form in (options.format, DAY_FIRST):  # either order will do to compare columns
        with suppress(UnreadableError, pl.exceptions.PolarsError):
            one_track = pl.repeat("", len(cells), eager=True)
            return parse_times(cells, one_track, replace(options, format=form), lambda _: None)
    return pl.Series(dtype=pl.Int64).clear(len(cells))


def _median(numbers: pl.Series) -> float:
    median = numbers.median()
    return median if isinstance(median, float) else float("nan")


def _is_no_moment(evidence: Evidence, label: str) -> bool:
    """Whether it holds times of day with no date, or numbers too small to be an epoch."""
    cells = evidence.cells(label)
    if _is_joined(evidence, label):
        return False
    if evidence.options.times.names_unit or not evidence.mostly(label, r"^\d{1,8}(\.\d+)?$"):
        return is_time_of_day(cells)
    return _median(_read(evidence, label)) < _YEAR_1973_MS


def _are_seconds(cells: pl.Series) -> bool:
    numbers = as_text(cells).cast(pl.Float64, strict=False).drop_nulls()
    return len(numbers) >= ENOUGH and numbers.is_between(0, _AIS_SECONDS).all()


def _check_digits(evidence: Evidence) -> None:
    """Bare digits may not show their form: 1230 is noon or midnight, 010224 any of three days."""
    date, clock = (evidence.glance(evidence.chosen[field]) for field in ("date", "time"))
    if "%" in (evidence.options.times.format or "") or is_time_of_day(clock):
        return
    date = date.str.replace(r" 00:00:00.*|\.0$", "").str.replace(r"^\d{5}$", "0${0}")
    is_short_date = date.str.contains(r"^\d{6}$").all()
    days = [
        form
        for form in (_SHORT_DATES if is_short_date else _DATES)
        if date.str.to_date(form, strict=False).count() > 0.9 * len(date)
    ]
    is_short = clock.str.contains(r"^(\d{1,3}|[01]\d{3}|2[0-3]\d\d)(\.0)?$").all()
    seconds = "%H%M%S" + ".%f" * clock.str.contains(r"\.\d*[1-9]").any()
    if days and (is_short or is_short_date):
        forms = product(days[:2], ["%H%M", seconds] if is_short else [seconds])
        remedies = (evidence.options.giving("time_format", " ".join(form)) for form in forms)
        shown = " and ".join(evidence.shown(evidence.chosen[field]) for field in ("date", "time"))
        raise UnreadableError(
            f"the digits of {shown} do not show their form; give {' or '.join(remedies)}"
        )


def _check_epoch(evidence: Evidence) -> None:
    """Small numbers are seconds since 1970 only if nothing suggests otherwise."""
    label = evidence.chosen["time"]
    cells, shown = evidence.cells(label), evidence.shown(label)
    if not _is_no_moment(evidence, label):
        return
    others = time_like(evidence) or date_like(evidence) or "date" in evidence.chosen
    as_seconds = evidence.options.giving("time_format", "s")
    if is_time_of_day(cells):
        if not others or evidence.options.times.format:
            return
        what = "times of day with no date"
    elif _are_seconds(cells):
        what = "only 0 to 59, like the second of a minute"
    elif is_packed_clock(cells) and cells.n_unique() >= 2 * ENOUGH:
        what = "times of day like HHMMSS, with no date"
    elif others and "time" not in evidence.given:
        what = "numbers too small to be dates"
    else:
        evidence.say(f"{shown} holds small numbers, so they are read as seconds into 1970")
        return

    dates = date_like(evidence)
    if moments := time_like(evidence):
        remedy = f"give {evidence.remedy('time', moments[0])}"
    elif dates and (is_time_of_day(cells) or is_packed_clock(cells)) and not _are_seconds(cells):
        remedy = f"give {evidence.remedy('date', dates[0])}"
    else:
        remedy = "export it with whole dates and times"
    if not is_time_of_day(cells):
        remedy += f", or if they do count seconds from 1970, give {as_seconds}"
    raise UnreadableError(f"{shown} holds {what}; {remedy}")
