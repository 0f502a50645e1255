import json
import random

import pytest

from slim_stream.reading.messages import Parser
from slim_stream.reading.splitting import split, split_all
from slim_stream.settings import Settings

NOW_MS = 1_700_000_000_000


def record(**changes):
    fields = {
        "entity": "cab-17",
        "time": "2008-05-17T10:00:04Z",
        "lat": 37.75,
        "lon": -122.39,
    } | changes
    return json.dumps({name: value for name, value in fields.items() if value != "absent"}).encode()


def parse(message, **settings):
    return Parser("left", Settings(**settings)).parse(split(message), NOW_MS)


BAD = [
    (record(lat="absent"), "missing_field"),
    (record(entity="absent"), "missing_field"),
    (record(entity=""), "bad_id"),
    (record(entity=1.5), "bad_id"),
    (record(entity="é" * 129), "bad_id"),
    (record(time="yesterday"), "bad_time"),
    (record(time="2008-05-17T10:00:04"), "bad_time"),
    (record(time=-5), "bad_time"),
    (record(time=True), "bad_time"),
    (record(time=NOW_MS + 86_400_001), "future_time"),
    (record(time=1e300), "future_time"),
    (record(lat=float("nan")), "bad_coordinates"),
    (record(lon=float("-inf")), "bad_coordinates"),
    (record(lat=90.01), "bad_coordinates"),
    (record(lon=None), "bad_coordinates"),
    (record(lat=0, lon=0), "null_island"),
    (record(accuracy_m=-1), "bad_accuracy"),
    (record().replace(b"cab", b"\xff"), "undecodable"),
    (b"17", "undecodable"),
    (b'{"a":' + b"[" * 5000 + b"]" * 5000 + b"}", "too_deep"),
    (record(note="x" * 1_000_000), "too_large"),
]


@pytest.mark.parametrize(("item", "reason"), BAD, ids=lambda value: str(value)[:60])
@pytest.mark.parametrize("form", [b"[%s,%s,%s]", b"[\n%s,\n%s,\n%s\n]", b"%s\r\n%s\r\n\r\n%s\n"])
def test_a_bad_item_has_its_reason_and_costs_no_neighbour(item, reason, form):
    parsed = parse(form % (record(), item, record(entity="other")))
    assert [(each.index, each.reason) for each in parsed.refused] == [(1, reason)]
    assert sorted(parsed.ids.values()) == ["cab-17", "other"]


@pytest.mark.parametrize(
    "time",
    [
        1211018404.123,
        1211018404123,
        1211018404123456,
        1211018404123456789,
        "2008-05-17T12:00:04.123+02:00",
    ],
)
def test_spellings_of_one_time(time):
    assert parse(record(time=time)).records.time[0] == 1211018404123


def test_forms_of_one_record():
    expected = parse(record(entity="7")).records.rows.tolist()
    pretty = json.dumps(
        json.loads(record(entity=7, speed={"kmh": [1]}, erase="x")), indent=2
    ).encode()
    for message in (
        pretty,
        b"\xef\xbb\xbf" + pretty,
        b"[" + pretty + b"]",
        b"[" + pretty + b', {"cut',
    ):
        assert parse(message).records.rows.tolist() == expected
    assert parse(record(entity="007")).records.rows.tolist() != expected


def test_a_service_keeps_its_own_field_names_and_clock():
    theirs = b'{"id": "cab-17", "ts": 1211018344, "lat": 37.75, "lon": -122.39}'
    mapped = {"left_fields": "entity=id,time=ts", "left_offset": "1m"}
    assert parse(theirs, **mapped).records.rows.tolist() == parse(record()).records.rows.tolist()
    assert "'id'" in parse(record(), **mapped).refused[0].detail


def test_an_erasure_names_the_key_of_its_entity():
    assert parse(b'{"erase": "cab-17"}').erasures == [(0, parse(record()).records.entity[0])]


def test_mangled_messages_are_all_accounted_for():
    chance, parser = random.Random(0), Parser("right", Settings())
    for _ in range(1500):
        message = bytearray(chance.choice([b"[%s,%s]", b"%s\n%s"]) % (record(), record(time=5)))
        for _ in range(chance.randrange(1, 4)):
            at = chance.randrange(len(message))
            message[at : at + chance.randrange(3)] = chance.choice(
                [b"", b'"', b"\\", b"[", b"}", b"\xff", b"e999", b"\n", b"\\ud800"]
            )
        items, sources = split_all([bytes(message), record()])
        parsed = parser.parse(items, NOW_MS)
        assert len(parsed.records) + len(parsed.refused) == len(items) == len(sources)
        assert all(sources[each.index] == 0 for each in parsed.refused)
