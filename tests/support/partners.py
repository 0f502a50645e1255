"""What a subscriber may rely on after any one message, and timed links in a form to compare."""

from datetime import UTC, datetime

import slim_stream

DAWN, DUSK = datetime.min.replace(tzinfo=UTC), datetime.max.replace(tzinfo=UTC)


def _moment(value):
    return datetime.fromisoformat(value) if isinstance(value, str) else value


def period(link):
    """Of a link as a dict. A fixed link holds for all time."""
    return _moment(link.get("since")) or DAWN, _moment(link.get("until")) or DUSK


def assert_alone(link, links):
    """No other of ``links`` takes either of its ids at any of its time. All are dicts."""
    since, until = period(link)
    for other in links:
        if other is not link and (other["left"] == link["left"] or other["right"] == link["right"]):
            begins, ends = period(other)
            assert ends < since or until < begins, (link, other)


def spells(links):
    """In one order, and without what only the service knows."""
    return sorted((x["left"], x["right"], *period(x), x["score"], x["probability"]) for x in links)


def batch_spells(left, right, **settings):
    table = slim_stream.link(left, right, **{"method": "likelihood", "pairing": "timed"} | settings)
    return spells(table.iter_rows(named=True))
