"""A batch that is read by stencil gives what the ordinary way gives."""

import json
import random
from datetime import datetime, timedelta, timezone

import pytest

from slim_stream.reading.messages import Parser
from slim_stream.reading.packed import Packed
from slim_stream.settings import Settings

NOW_MS = 2**42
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


def both_ways(fields, messages):
    parser = Parser("left", Settings(left_fields=fields))
    quick = parser.parse_alike(Packed.of((0, 0, None, each) for each in messages).values, NOW_MS)
    return [
        each
        and (
            each.records.rows.tolist(),
            each.items.tolist(),
            each.ids,
            each.refused,
            each.erasures,
            each.hints,
        )
        for each in (quick, parser.parse(messages, NOW_MS))
    ]


@pytest.mark.parametrize("fields", SHAPES)
@pytest.mark.parametrize("seed", range(12))
def test_like_messages_are_read_alike(fields, seed):
    quick, ordinary = both_ways(fields, batch(random.Random(seed), SHAPES[fields]))
    assert quick == ordinary


@pytest.mark.parametrize("fields", SHAPES)
def test_a_damaged_message_is_read_alike_or_left_to_the_ordinary_way(fields):
    chance, taken = random.Random(0), 0
    for _ in range(300):
        messages, which = batch(chance, SHAPES[fields])[:1] * 200, chance.choice([0, 7])
        damaged = bytearray(messages[which])
        at = chance.randrange(len(damaged))
        damaged[at : at + chance.randrange(2)] = chance.sample(
            b'0123699-+.eE"\\ :,}TZ\n\xff', chance.randrange(2)
        )
        messages[which] = bytes(damaged)
        quick, ordinary = both_ways(fields, messages)
        assert quick in (None, ordinary), damaged
        taken += quick is not None
    assert 50 < taken < 250
