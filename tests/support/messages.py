"""Messages through the service's parser, as plain rows to compare."""

import json

from slim_stream.geo.places import unpack_places
from slim_stream.reading.framing import TopicParser
from slim_stream.settings import Settings

NOW_MS = 1_750_000_000_000
TIME_MS = 1_709_546_404_000
ROW = ("17", TIME_MS, 48.8566, 2.3522)
RECORD = {"entity": "17", "time": "2024-03-04T10:00:04Z", "lat": 48.8566, "lon": 2.3522}


def encoded(value):
    return value if isinstance(value, bytes) else json.dumps(value).encode()


def parse(*values, keys=None, schemas=None, fields="", **settings):
    parser = TopicParser("left", Settings(left_fields=fields, **settings))
    return parser.parse(list(map(encoded, values)), keys, schemas or {}, NOW_MS)[0]


def rows_of(parsed):
    records = parsed.records
    lats, lons = (degrees.round(6).tolist() for degrees in unpack_places(records.place))
    ids = [parsed.ids[key] for key in records.entity.tolist()]
    return list(zip(ids, records.time.tolist(), lats, lons, strict=True))


def read(*values, **options):
    parsed = parse(*values, **options)
    assert not parsed.refused
    return rows_of(parsed)


def refusal(value, **options):
    (refused,) = parse(value, **options).refused
    return f"{refused.reason}: {refused.detail}"
