"""A batch that is read by stencil gives what the ordinary way gives."""

import json
import random
from datetime import datetime, timedelta, timezone

import pytest

from tests.support.messages import RECORD, both_ways, encoded, frame

SHAPES = {
    "": '{"entity":%s,"time":%s,"lat":%s,"lon":%s}',
    "accuracy_m=more.metres": '{"v": 2, "entity": %s, "time": %s, "lat": %s, "lon": %s, '
    '"more": {"metres": 12.5, "say": "hi", "on": true}}',
    "entity=id,time=at,lat=where.lat,lon=where.lon": '{"op":"c","after":{"id":%s,"at":%s,'
    '"where":{"type":"Point","coordinates":[%s,%s]}}}',
}


def moment(chance):
    zone = timezone(timedelta(minutes=chance.choice([0, 0, 330, -480])))
    text = datetime.fromtimestamp(chance.randrange(86_400, 4_000_000_000), zone).isoformat()
    fraction = chance.choice(
        ["", ".5", ".123", ".999999", ".9999995", f".{chance.randrange(10**9):09}"]
    )
    return json.dumps(text[:19] + fraction + text[19:].replace("+00:00", "Z"))


def batch(chance, shape):
    entity = chance.choice([lambda: f'"é-{chance.randrange(30)}"', lambda: chance.randrange(30)])
    time = chance.choice(
        [
            lambda: moment(chance),
            lambda: round(chance.uniform(1e9, 2e9), 3),
            lambda: chance.randrange(10**18, 2 * 10**18),
        ]
    )

    def degrees():
        return chance.choice([0, 48, round(chance.uniform(-95, 95), 6), chance.uniform(1, 90)])

    return [(shape % (entity(), time(), degrees(), degrees())).encode() for _ in range(200)]


@pytest.mark.parametrize("fields", SHAPES)
@pytest.mark.parametrize("seed", range(12))
def test_like_messages_are_read_alike(fields, seed):
    quick, ordinary, traced = both_ways(batch(random.Random(seed), SHAPES[fields]), fields=fields)
    assert quick == ordinary
    assert traced == 200


@pytest.mark.parametrize("fields", SHAPES)
def test_a_damaged_message_is_read_alike_or_left_to_the_ordinary_way(fields):
    chance, counts = random.Random(0), []
    for _ in range(150):
        messages, which = batch(chance, SHAPES[fields])[:1] * 200, chance.choice([0, 100])
        damaged = bytearray(messages[which])
        at = chance.randrange(len(damaged))
        damaged[at : at + chance.randrange(2)] = chance.sample(
            b'0123699-+.eE"\\ :,}TZ\n\xff', chance.randrange(2)
        )
        messages[which] = bytes(damaged)
        quick, ordinary, traced = both_ways(messages, fields=fields)
        assert quick == ordinary, damaged
        counts.append(traced)
    assert min(counts.count(199), counts.count(200)) > 20


@pytest.mark.parametrize(
    ("before", "after"), [(b"", b"\r\n"), (b"[", b"]"), (frame(7), b""), (b"\xef\xbb\xbf ", b"")]
)
def test_what_lies_around_an_item_is_part_of_the_stencil(before, after):
    messages = [before + encoded(RECORD | {"lat": n + 0.5}) + after for n in range(200)]
    quick, ordinary, traced = both_ways(messages)
    assert (quick, traced) == (ordinary, 200)


def test_a_mixed_topic_takes_a_stencil_for_each_usual_shape():
    shapes = [RECORD, RECORD | {"time": 1709546404, "speed": 3}, dict(reversed(RECORD.items()))]
    messages = [encoded(shapes[n % 3]) for n in range(900)]
    messages[5:8] = b'{"erase": "17"}', b"nonsense", encoded([RECORD, RECORD])
    quick, ordinary, traced = both_ways(messages)
    assert (quick, traced) == (ordinary, 897)


@pytest.mark.parametrize("path", ["@key", "@key.id", "@key:int"])
def test_a_stencil_takes_ids_from_the_keys(path):
    keys = [
        b"cab-1",
        b'{"id": 17}',
        b'{"id": 1.0}',
        b"",
        None,
        (5).to_bytes(4),
        b'{"a":1,"b":2}',
    ] * 40
    quick, ordinary, traced = both_ways([encoded(RECORD)] * 280, keys, fields=f"entity={path}")
    assert quick == ordinary
    assert 40 <= traced < 280
