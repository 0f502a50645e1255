"""The ends of a period, between milliseconds and the times of messages. None is an open end."""

from datetime import UTC, datetime, timedelta

from slim_stream.tables.arrays import HIGHEST

OPEN = HIGHEST // 2  # the end of what still holds; its negative is the start of what always has

_EPOCH, _MS = datetime.fromtimestamp(0, UTC), timedelta(milliseconds=1)


def moment(time_ms: int) -> datetime:
    return _EPOCH + time_ms * _MS


def end(time_ms: int) -> datetime | None:
    return None if abs(time_ms) == OPEN else moment(time_ms)


def milliseconds(since: datetime | None, until: datetime | None) -> tuple[int, int]:
    return (since - _EPOCH) // _MS if since else -OPEN, (until - _EPOCH) // _MS if until else OPEN
