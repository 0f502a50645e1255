"""Pages of links and verdicts. A cursor names the last key seen, so changes shift nothing."""

import base64
from datetime import datetime
from itertools import islice

from sortedcontainers import SortedDict

from slim_stream.errors import SlimError
from slim_stream.messages import Link, TimedLink
from slim_stream.web.bodies import LinkPage

DEFAULT_LIMIT = 1000
MAX_LIMIT = 10_000


def page_of(
    links: SortedDict, limit: str | None, cursor: str | None, at: datetime | None
) -> LinkPage:
    """The page that the query's parameters ask for. Blank ones are not given."""
    size, after = page_size(limit, MAX_LIMIT), key_in(cursor)
    later = links.irange(after, inclusive=(False, False))
    ids = list(islice((key for key in later if _holds(links[key], at)), size + 1))
    return LinkPage(
        links=[links[key] for key in ids[:size]],
        next=cursor_of(ids[size - 1]) if len(ids) > size else None,
    )


def _holds(link: Link, at: datetime | None) -> bool:
    return at is None or not isinstance(link, TimedLink) or link.holds_at(at)


def page_size(limit: str | None, most: int) -> int:
    if not limit:
        return DEFAULT_LIMIT
    if limit.isdecimal() and len(limit) < 10 and 1 <= int(limit) <= most:
        return int(limit)
    raise SlimError(f"bad limit; use a whole number from 1 to {most}")


def cursor_of(key: str) -> str:
    return base64.urlsafe_b64encode(key.encode()).decode().rstrip("=")


def key_in(cursor: str | None) -> str | None:
    if not cursor:
        return None
    try:
        return base64.b64decode(cursor + "=" * (-len(cursor) % 4), b"-_", validate=True).decode()
    except ValueError:
        raise SlimError("bad cursor; pass the previous page's next value unchanged") from None
