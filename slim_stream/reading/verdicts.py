"""Verdicts from messages, requests and files. An error's text quotes nothing of the input."""

from datetime import datetime
from pathlib import Path
from typing import Any, get_args

import polars as pl
from pydantic import AwareDatetime, TypeAdapter, ValidationError

from slim_stream.errors import SlimError
from slim_stream.geo import periods
from slim_stream.messages import Verdict, VerdictKind
from slim_stream.reading.decoding import LOST
from slim_stream.reading.ids import BAD_ID, is_valid_id
from slim_stream.reading.pairs import TIME_REMEDY, pair_rows
from slim_stream.reading.sources import blaming, name_of
from slim_stream.reading.table import BROKEN, LINE, Notify, UnreadableError

VERDICT = "verdict"

_TIME: TypeAdapter[datetime | None] = TypeAdapter(AwareDatetime | None)


def is_verdict(row: dict[str, Any]) -> bool:
    return VERDICT in row and ("left" in row or "right" in row)


def verdict_of(row: dict[str, Any], is_timed: bool) -> Verdict:
    """Raises SlimError."""
    if row.get(VERDICT) not in get_args(VerdictKind):
        raise SlimError("the verdict must be same, different or withdrawn")
    left, right = (
        str(each) if type(each) in (str, int) else "" for each in map(row.get, ("left", "right"))
    )
    if not (is_valid_id(left) and is_valid_id(right)):
        raise SlimError(f"a verdict needs left and right: {BAD_ID}")
    try:
        given = (_TIME.validate_python(row.get(end) or None) for end in ("since", "until"))
        since_ms, until_ms = periods.milliseconds(*given)
        since, until = periods.end(since_ms), periods.end(until_ms)
    except (ValidationError, OverflowError):
        raise SlimError(TIME_REMEDY) from None
    if (since or until) and not is_timed:
        raise SlimError("a verdict has a period only under --pairing timed; leave it out")
    if since_ms > until_ms:
        raise SlimError("the period ends before it begins; swap since and until")
    return Verdict(left=left, right=right, verdict=row[VERDICT], since=since, until=until)


def read_verdicts(path: Path, is_timed: bool, notify: Notify) -> list[tuple[str, Verdict]]:
    """Each with where it stands, such as ``line 4``. Any bad row is an error."""
    name, found = name_of(path, "verdicts"), []
    with blaming(name):
        rows, unit = pair_rows(path, name, notify, unnamed=(VERDICT, "since", "until"))
        rows = rows.with_columns(
            pl.col(VERDICT).str.strip_chars().str.to_lowercase(),
            pl.col("since", "until").cast(pl.Datetime("ms", "UTC")),
        )
        for row in rows.iter_rows(named=True):
            where = f"{unit} {row[LINE]}"
            try:
                if row["unreadable_end"]:
                    raise SlimError(TIME_REMEDY)
                if row[BROKEN] or row[VERDICT] not in ("same", "different"):
                    raise SlimError("write rows of left,right,verdict, with same or different")
                verdict = verdict_of(row, is_timed)
                if LOST in verdict.left + verdict.right:
                    raise SlimError("an id has bytes that are not UTF-8; save the file as UTF-8")
                found.append((where, verdict))
            except SlimError as error:
                raise UnreadableError(f"{where}: {error}") from None
    return found
