"""Pages of links. A cursor names the last left id seen, so changes shift nothing."""

import base64
import heapq
from collections.abc import Mapping

from slim_stream.errors import SlimError
from slim_stream.messages import Link
from slim_stream.web.bodies import LinkPage

DEFAULT_LIMIT = 1000
MAX_LIMIT = 10_000


def page_of(links: Mapping[str, Link], limit: str | None, cursor: str | None) -> LinkPage:
    """The page that the query's ``limit`` and ``cursor`` ask for. Blank ones are not given."""
    size = _size(limit) if limit else DEFAULT_LIMIT
    after = _left_id(cursor) if cursor else None
    ids = heapq.nsmallest(size + 1, (left for left in links if after is None or left > after))
    return LinkPage(
        links=[links[left] for left in ids[:size]],
        next=_cursor(ids[size - 1]) if len(ids) > size else None,
    )


def _size(limit: str) -> int:
    if limit.isdecimal() and len(limit) < 10 and 1 <= int(limit) <= MAX_LIMIT:
        return int(limit)
    raise SlimError(f"bad limit; use a whole number from 1 to {MAX_LIMIT}")


def _cursor(left: str) -> str:
    return base64.urlsafe_b64encode(left.encode()).decode().rstrip("=")


def _left_id(cursor: str) -> str:
    try:
        return base64.b64decode(cursor + "=" * (-len(cursor) % 4), b"-_", validate=True).decode()
    except ValueError:
        raise SlimError("bad cursor; pass the previous page's next value unchanged") from None
