"""Messages through the service's parser, as plain rows to compare."""

import json
from io import BytesIO
from itertools import zip_longest

import fastavro

from slim_stream.geo.places import unpack_places
from slim_stream.reading.framing import Registered, compile_schema
from slim_stream.reading.packed import Packed
from slim_stream.reading.topics import TopicParser
from slim_stream.settings import Settings

NOW_MS = 1_750_000_000_000
LATE_MS = 2**42
TIME_MS = 1_709_546_404_000
ROW = ("17", TIME_MS, 48.8566, 2.3522)
RECORD = {"entity": "17", "time": "2024-03-04T10:00:04Z", "lat": 48.8566, "lon": 2.3522}


def encoded(value):
    return value if isinstance(value, bytes) else json.dumps(value).encode()


def frame(number):
    return b"\x00" + number.to_bytes(4)


def avro(schema, value, number=1):
    body = BytesIO()
    fastavro.schemaless_writer(body, schema, value)
    return frame(number) + body.getvalue()


def schemas_of(*schemas, fields=""):
    """Numbered from 1: Protobuf as text, and Avro as objects."""
    registered = (
        Registered("PROTOBUF", each)
        if isinstance(each, str)
        else Registered("AVRO", json.dumps(each))
        for each in schemas
    )
    settings = Settings(left_fields=fields)
    return {n: compile_schema(each, settings) for n, each in enumerate(registered, 1)}


def parse(*values, keys=None, schemas=None, fields="", **settings):
    parser = TopicParser("left", Settings(left_fields=fields, **settings))
    return parser.parse(list(map(encoded, values)), keys, schemas or {}, NOW_MS)[0]


def both_ways(values, keys=None, schemas=None, fields="", **settings):
    """What a topic's reader and the ordinary way make of them, and how many a stencil read."""
    parser, keys = TopicParser("left", Settings(left_fields=fields, **settings)), keys or []
    packed = Packed.of((at, 0, *each) for at, each in enumerate(zip_longest(keys, values)))
    parts = list(parser.parse_packed(packed, schemas or {}, LATE_MS))
    quick = [each for parsed, places in parts for each in _outcomes(parsed, places.offset)]
    ordinary = parser.parse(values, packed.keys.listed(), schemas or {}, LATE_MS)
    traced = sum(len(parsed.rows) for parsed, _ in parts if not isinstance(parsed.rows, list))
    return sorted(quick), sorted(_outcomes(*ordinary)), traced


def _outcomes(parsed, messages):
    records = zip(parsed.items.tolist(), parsed.records.rows.tolist(), strict=True)
    for at, (entity, *values) in records:
        yield int(messages[at]), "record", parsed.ids[entity], values
    for at, entity in parsed.erasures:
        yield int(messages[at]), "erasure", entity
    for each in parsed.refused:
        yield int(messages[each.index]), each.reason, each.detail, parsed.rows[each.index]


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
