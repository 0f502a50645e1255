"""Avro, Protobuf, GTFS-realtime and keys; and what mangling any of them can do."""

import random
from contextlib import suppress
from datetime import datetime
from decimal import Decimal

import pytest
from google.protobuf.json_format import MessageToDict
from google.transit.gtfs_realtime_pb2 import FeedMessage

from slim_stream.errors import SlimError
from slim_stream.reading.framing import Registered, compile_schema
from slim_stream.reading.inspection import Sample, describe_topic
from slim_stream.reading.items import Fault
from slim_stream.reading.messages import DETAILS
from slim_stream.reading.proto_text import parse_proto
from slim_stream.settings import Settings
from tests.support.messages import (
    NOW_MS,
    RECORD,
    ROW,
    TIME_MS,
    avro,
    encoded,
    frame,
    parse,
    read,
    refusal,
    rows_of,
    schemas_of,
)
from tests.support.registry import AVRO_FIX, AVRO_FIX_2, FIX_FIELDS, avro_record, compiled

PLACE = {"lat": 48.8566, "lon": 2.3522}
FIX = {"at": TIME_MS, "position": PLACE}


def test_avro_evolves_and_a_bad_message_costs_no_other():
    good, later = avro(AVRO_FIX, FIX), avro(AVRO_FIX_2, FIX | {"speed": 3}, 2)
    messages = [good, good[:-3], good + b"abc", later, encoded(FIX), good]
    schemas = schemas_of(AVRO_FIX, AVRO_FIX_2)
    parsed = parse(*messages, keys=[b"17"] * 6, schemas=schemas, fields=FIX_FIELDS)
    assert rows_of(parsed) == [ROW] * 4
    assert [(r.index, r.reason) for r in parsed.refused] == [(1, "undecodable"), (2, "undecodable")]


def test_avro_types_aliases_and_erasures():
    decimal = {"type": "bytes", "logicalType": "decimal", "precision": 9, "scale": 4}
    local = {"type": "long", "logicalType": "local-timestamp-millis"}
    schema = avro_record(
        "Row",
        entity=["null", "long"],
        time=["null", local],
        latitude={"type": ["null", decimal], "default": None, "aliases": ["lat"]},
        lon=["null", "double"],
        erase=["null", "string"],
    )
    row = {"entity": 17, "time": datetime(2024, 3, 4, 11, 0, 4), "latitude": Decimal("48.8566")}
    messages = avro(schema, row | {"lon": 2.3522}), avro(schema, {"erase": "17"})
    parsed = parse(*messages, schemas=schemas_of(schema), timezone="+01:00")
    assert rows_of(parsed) == [ROW]
    assert parsed.erasures == [(1, parsed.records.entity[0])]


@pytest.mark.parametrize(
    "schema",
    [
        avro_record("Chain", next=["null", "Chain"]),
        avro_record("Endless", nothing={"type": "array", "items": "null"}),
        {"type": "no such"},
        "message {",
    ],
)
def test_an_unsafe_or_broken_schema_refuses_its_messages(schema):
    assert "its schema" in refusal(frame(1) + b"\x02", schemas=schemas_of(schema))


PROTO = """
    // As people write them.
    syntax = "proto3";
    package acme.v1;
    import "google/protobuf/timestamp.proto";
    import public "google/protobuf/any.proto";
    option java_package = "com.acme; {";
    enum Kind {
        option allow_alias = true; NONE = 0; CAR = 1; AUTO = 1 [deprecated = true]; reserved 5;
    }
    message Other { int32 n = 1; };
    message Batch {
        map<string, Other> notes = 1;
        /* The one that is sent. */
        message Fix {
            reserved 9, 20 to 30;
            optional float accuracy_m = 8;
            oneof who { string entity = 1; int64 number = 7; }
            .google.protobuf.Timestamp time = 2;
            double lat = 3 [json_name = "y"];
            double lon = 0x4;
            v1.Kind kind = 5;
            repeated sint32 cells = 6 [packed = false];
            google.protobuf.Any extra = 10;
            string erase = 11;
        }
        repeated Fix fixes = 2;
    }
    service Fleet { rpc Send (Batch) returns (Other) { option deprecated = true; } }
"""
PROTO_FIX = PLACE | {"entity": "17", "time": {"seconds": TIME_MS // 1000}, "kind": 1, "cells": [-1]}


@pytest.fixture(scope="module")
def batch():
    return compiled(PROTO, "acme.v1.Batch")


def test_protobuf_by_the_text_of_its_schema(batch):
    on_meridian = PROTO_FIX | {"lon": 0, "extra": {"type_url": "unknown/Type", "value": b"x"}}
    sent = batch(notes={"a": {"n": 1}}, fixes=[PROTO_FIX, {"erase": "17"}, on_meridian])
    whole = frame(1) + b"\x02\x02" + sent.SerializeToString()
    single = frame(1) + b"\x04\x02\x00" + sent.fixes[0].SerializeToString()
    parsed = parse(whole, single, schemas=schemas_of(PROTO))
    assert rows_of(parsed) == [ROW, (*ROW[:3], 0), ROW]
    assert parsed.erasures == [(1, parsed.records.entity[0])]


def test_protobuf_imports_and_a_place_that_serializers_take_for_granted():
    text = (
        'import "ids.proto"; message M { optional Id id = 1; optional google.type.LatLng at = 2; }'
    )
    imports = {"ids.proto": "message Id { required string entity = 1; required int64 time = 2; }"}
    twin = compiled(
        'syntax = "proto3"; message M { Id id = 1; At at = 2; } message Id { string entity = 1; '
        "int64 time = 2; } message At { double lat = 1; double lon = 2; }",
        "M",
    )
    message = twin(id={"entity": "17", "time": TIME_MS}, at=PLACE).SerializeToString()
    schemas = {1: compile_schema(Registered("PROTOBUF", text, imports), Settings())}
    fields = "entity=id.entity,time=id.time,lat=at.latitude,lon=at.longitude"
    assert read(frame(1) + b"\x00" + message, schemas=schemas, fields=fields) == [ROW]


def gtfs_feed(**timed):
    position = {"latitude": 48.8566, "longitude": 2.3522}
    vehicle = {"position": position, "vehicle": {"id": "17"}, **timed}
    entities = [{"id": "1", "vehicle": vehicle}, {"id": "2", "alert": {}}]
    return FeedMessage(
        header={"gtfs_realtime_version": "2.0", "timestamp": 1709546999}, entity=entities
    )


def test_a_gtfs_feed_needs_no_mapping():
    feed = gtfs_feed(timestamp=TIME_MS // 1000)
    parsed = parse(feed.SerializeToString(), MessageToDict(feed))
    assert rows_of(parsed) == read(*parsed.rows) == [ROW] * 2
    assert read(feed.SerializeToString(), fields="entity=id")[0][0] == "1"
    assert read(gtfs_feed().SerializeToString())[0][1] == 1709546999000


KEY_RECORD = avro_record("Key", id="long")
UNNAMED = {name: value for name, value in RECORD.items() if name != "entity"}


@pytest.mark.parametrize(
    ("key", "path"),
    [
        (b"17", "@key"),
        (b'"17"', "@key"),
        (b'{"schema": {}, "payload": {"id": 17}}', "@key"),
        (b'{"fleet": 3, "id": 17}', "@key.id"),
        ((17).to_bytes(8), "@key:int"),
        (avro(KEY_RECORD, {"id": 17}), "@key"),
        (avro("string", "17", 2), "@key"),
    ],
)
def test_the_id_comes_from_the_key(key, path):
    schemas = schemas_of(KEY_RECORD, {"type": "string"})
    options = {"schemas": schemas, "fields": f"entity={path}"}
    assert read(UNNAMED, keys=[key], **options) == [ROW]
    messages = [UNNAMED, UNNAMED], {"erase": "17"}, UNNAMED | {path: "17"}
    parsed = parse(*messages, keys=[key, b"other", None], **options)
    assert rows_of(parsed) == [ROW] * 3
    assert parsed.erasures == [(2, parsed.records.entity[0])]


@pytest.mark.parametrize(
    ("key", "said"),
    [(None, "Kafka key"), ((17).to_bytes(8), "@key:int"), (b'{"a": 1, "b": 2}', "@key.id")],
)
def test_a_key_that_is_no_id_says_what_to_do(key, said):
    assert said in refusal(UNNAMED, keys=[key], fields="entity=@key")


def test_inspection_prefers_a_key_to_a_counter_and_a_date_to_a_second():
    values = [
        encoded({"id": n, "timestamp": 4, "rx": {"time": "2024-03-04 10:00:04"}, "gps": PLACE})
        for n in range(30)
    ]
    lines, is_read = describe_topic(
        Sample(values, [b"17"] * 30, 2, {}), "right", Settings(), NOW_MS
    )
    assert is_read
    assert "2 tombstones" in lines[0]
    assert "  time: from rx.time, such as 2024-03-04T10:00:04.000Z" in lines
    assert lines[-1] == (
        "settings: --right-fields entity=@key,time=rx.time,lat=gps.lat,lon=gps.lon "
        "--right-timezone UTC"
    )


PIECES = [
    *(b"", b'"', b"\\", b"[", b"]", b"{", b"}", b"\xff", b"\x00", b"\n", b";", b"-", b"e999"),
    *(b"\\ud800", b"null", b"true", b"[]", b"{}", b"9" * 30, b'"erase":1,', b'"after":{},"op":1,'),
]


def mangled(data, chance):
    data = bytearray(data)
    for _ in range(chance.randrange(1, 4)):
        at = chance.randrange(len(data))
        data[at : at + chance.randrange(3)] = chance.choice([*PIECES, chance.randbytes(1)])
    return bytes(data)


def scrambled(value, chance):
    """Still JSON, with some values of the wrong kind."""
    if chance.random() < 0.08:
        return chance.choice([None, True, [], {}, [[]], [value], "", "x", "1e999", -1, 10**400, 0])
    if isinstance(value, dict):
        return {name: scrambled(each, chance) for name, each in value.items()}
    return [scrambled(each, chance) for each in value] if isinstance(value, list) else value


JSON_SEEDS = [
    RECORD | {"accuracy_m": "5 m", "time": "04/13/2024 10:00"},
    RECORD | {"time": 100004, "date": "040324"},
    {"entity": 17.0, "time": 20240304100004, "points": [PLACE, {"erase": 17}]},
    {"schema": {}, "payload": {"op": "c", "after": RECORD | FIX}},
    {"features": [FIX | {"position": {"type": "Point", "coordinates": [2, 48]}}]},
    MessageToDict(gtfs_feed(timestamp=5)),
    FIX | {"position": "SRID=4326;POINT (2.5 48.5)", "location": "48.5, 2.5"},
    FIX | {"position": "AQEAAAAAAAAAAAAAQAAAAAAAAEhA"},
]


@pytest.mark.parametrize("seed", range(4))
def test_mangled_messages_give_only_records_or_refusals(batch, seed):
    chance, schemas = random.Random(seed), schemas_of(AVRO_FIX_2, PROTO)
    seeds = [
        *map(encoded, JSON_SEEDS),
        avro(AVRO_FIX_2, FIX),
        frame(2) + b"\x02\x02" + batch(fixes=[PROTO_FIX]).SerializeToString(),
        gtfs_feed(timestamp=5).SerializeToString(),
    ]
    settings = chance.choice([{}, {"timezone": "Europe/Paris"}, {"time_format": "%d%m%y %H%M%S"}])
    options = {"schemas": schemas, "fields": FIX_FIELDS * (seed % 2), **settings}
    good = FIX if seed % 2 else RECORD
    for _ in range(8):
        values = [mangled(chance.choice(seeds), chance) for _ in range(150)]
        values += [scrambled(chance.choice(JSON_SEEDS), chance) for _ in range(100)]
        keys = [
            mangled(b'{"id": "17"}', chance) if chance.random() < 0.2 else b"17" for _ in values
        ]
        parsed = parse(*values, good, keys=[*keys, b"17"], **options)
        outcomes = [*parsed.items, *dict(parsed.erasures), *(r.index for r in parsed.refused)]
        assert sorted(outcomes) == list(range(len(parsed.rows)))
        assert all(r.reason in DETAILS and "\n" not in r.detail for r in parsed.refused)
        assert rows_of(parsed)[-1] == ROW


def test_mangled_schemas_and_files_give_only_records_or_refusals(read):
    chance = random.Random(0)
    for _ in range(300):
        with suppress(ValueError):
            parse_proto(mangled(PROTO.encode(), chance).decode(errors="replace"))
    for _ in range(30):
        schema = schemas_of(mangled(PROTO.encode(), chance).decode(errors="replace"))[1]
        assert isinstance(schema, Fault) or schema.to_json(frame(1) + b"\x00")
    for _ in range(60):
        text = b"\n".join(encoded(scrambled(chance.choice(JSON_SEEDS), chance)) for _ in range(2))
        with suppress(SlimError):
            assert len(read(chance.choice([text, mangled(text, chance)])))
