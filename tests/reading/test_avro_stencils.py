"""Avro that is read by stencil gives what fastavro and the ordinary way give."""

import random
from decimal import Decimal
from itertools import count

import pytest

from tests.support.messages import TIME_MS, avro, both_ways, frame, schemas_of
from tests.support.registry import AVRO_FIX, AVRO_FIX_2, FIX_FIELDS, avro_record

FIX = {"at": TIME_MS, "position": {"lat": 48.8566, "lon": 2.3522}}
DECIMAL = {"type": "bytes", "logicalType": "decimal", "precision": 9, "scale": 6}


class Kinds:
    """Random schemas, each with a function that makes its values."""

    def __init__(self, seed):
        self.chance, self.names = random.Random(seed), (f"T{n}" for n in count())

    def record(self, fields):
        names = self.chance.sample(list(fields), len(fields))
        schema = avro_record(next(self.names), **{name: fields[name][0] for name in names})
        return schema, lambda: {name: make() for name, (_, make) in fields.items()}

    def nullable(self, kind, share=0.05):
        schema, make = kind
        if isinstance(schema, list) or schema == "null" or self.chance.random() < 0.5:
            return kind
        branches = self.chance.sample(["null", schema], 2)
        return branches, lambda: None if self.chance.random() < share else make()

    def unused(self, depth=0):
        chance, name = self.chance, next(self.names)
        kinds = [
            ("null", lambda: None),
            ("boolean", lambda: chance.random() < 0.5),
            ("long", lambda: chance.randrange(-(2**63), 2**63) >> chance.randrange(64)),
            ("float", lambda: chance.choice([1.5, float("nan")])),
            ("bytes", lambda: chance.randbytes(chance.randrange(70))),
            ("string", lambda: chance.choice(["", 'é"\n', "x" * 200])),
            (["int", "string"], lambda: chance.choice([-3, "far"])),
            ({"type": "fixed", "name": name, "size": 3}, lambda: chance.randbytes(3)),
            ({"type": "enum", "name": name, "symbols": ["A", "B"]}, lambda: chance.choice("AB")),
            ({"type": "int", "logicalType": "date"}, lambda: chance.randrange(30_000)),
            ({"type": "long", "logicalType": "local-timestamp-millis"}, lambda: TIME_MS),
            (DECIMAL, lambda: Decimal("-1.25")),
        ]
        if depth < 2 and chance.random() < 0.5:
            schema, make = inner = self.unused(depth + 1)
            kinds = [
                self.record({"inner": inner, "more": kinds[2]}),
                (
                    {"type": "map", "values": schema},
                    lambda: {k: make() for k in "aé"[: self.few()]},
                ),
                (
                    {"type": "array", "items": avro_record(name, a=schema, b="int")},
                    lambda: [{"a": make(), "b": 1} for _ in range(self.few())],
                ),
            ]
        return self.nullable(chance.choice(kinds), 0.5)

    def few(self):
        return self.chance.randrange(3)

    def degrees(self):
        chance = self.chance
        kinds = [
            ("double", lambda: chance.uniform(-95, 95)),
            ("float", lambda: chance.uniform(-95, 95)),
            ("int", lambda: chance.randrange(-95, 95)),
            (DECIMAL, lambda: Decimal(chance.randrange(-(10**8), 10**8)).scaleb(-6)),
        ]
        return self.nullable(chance.choice(kinds), 0.01)

    def fix(self):
        chance = self.chance
        ids = [
            ("string", lambda: f"é-{chance.randrange(30)}"),
            ("long", lambda: chance.randrange(-1, 30) * 10 ** chance.randrange(17)),
        ]
        times = [
            ({"type": "long", "logicalType": "timestamp-micros"}, lambda: TIME_MS * 1000 + 999),
            ("long", lambda: chance.randrange(10**18, 2 * 10**18)),
            ("double", lambda: chance.uniform(1e9, 2e9)),
            ("string", lambda: f"2024-02-{chance.randrange(1, 31):02}T10:00:04.5+05:30"),
        ]
        place = {"lat": self.degrees(), "lon": self.degrees(), "u": self.unused()}
        fields = {
            "entity": self.nullable(chance.choice(ids), 0.01),
            "time": self.nullable(chance.choice(times), 0.01),
            "place": self.nullable(self.record(place), 0.01),
            "accuracy_m": self.nullable(("float", lambda: chance.uniform(-1, 50))),
            "erase": (["null", "string"], lambda: "17" if chance.random() < 0.01 else None),
        }
        row = self.record(fields | {f"u{n}": self.unused() for n in range(4)})
        if chance.random() < 0.5:
            return row
        before = ["null", row[0]["name"]]
        envelope = avro_record("Envelope", after=["null", row[0]], before=before, op="string")
        return envelope, lambda: {
            "after": row[1](),
            "before": chance.choice([None, row[1]()]),
            "op": chance.choice("cu"),
        }


def read_both_ways(schema, messages):
    fields = "lat=place.lat,lon=place.lon"
    return both_ways(messages, schemas=schemas_of(schema, fields=fields), fields=fields)


def test_any_schema_is_read_alike():
    counts = []
    for seed in range(60):
        schema, make = Kinds(seed).fix()
        quick, ordinary, traced = read_both_ways(schema, [avro(schema, make()) for _ in range(200)])
        assert quick == ordinary, seed
        counts.append(traced)
    assert sum(traced > 150 for traced in counts) > 45


def test_damaged_messages_are_read_alike_or_left_to_the_ordinary_way():
    chance, traced_in_all = random.Random(0), 0
    for seed in range(60):
        schema, make = Kinds(seed).fix()
        messages = [avro(schema, make())] * 200
        for which in range(0, 200, 3):
            damaged, at = bytearray(messages[which]), chance.randrange(len(messages[which]))
            piece = chance.choice([b"", b"\x00", b"\x01", b"\x02", b"\x81", chance.randbytes(1)])
            damaged[at : at + chance.randrange(2)] = piece
            messages[which] = bytes(damaged)
        quick, ordinary, traced = read_both_ways(schema, messages)
        assert quick == ordinary, seed
        traced_in_all += traced
    assert traced_in_all > 60 * 100


def test_each_version_of_a_schema_gets_a_stencil_and_keys_may_be_framed():
    key = avro_record("Key", id="long")
    messages = [avro(AVRO_FIX, FIX), avro(AVRO_FIX_2, FIX | {"speed": 2}, 2)] * 200
    keys = [avro(key, {"id": n % 7}, 3) for n in range(400)]
    schemas = schemas_of(AVRO_FIX, AVRO_FIX_2, key)
    quick, ordinary, traced = both_ways(messages, keys, schemas, FIX_FIELDS)
    assert (quick, traced) == (ordinary, 400)
    assert {entity for _, _, entity, _ in quick} == set("0123456")


@pytest.mark.parametrize(
    "fields", ["lat=at.lat,lon=at.lon", "lat=at.coordinates.1,lon=at.coordinates.0"]
)
def test_a_point_has_a_stencil(fields):
    point = avro_record("At", type="string", coordinates={"type": "array", "items": "double"})
    schema = avro_record("Fix", entity="int", time="long", at=point)
    points = [{"type": "Point", "coordinates": [n / 2, 48.5]} for n in range(200)]
    points[3]["type"], points[4]["coordinates"] = "Place", [1.0]
    messages = [avro(schema, {"entity": 1, "time": TIME_MS, "at": at}) for at in points]
    quick, ordinary, traced = both_ways(messages, schemas=schemas_of(schema), fields=fields)
    assert quick == ordinary
    assert traced >= 198


def test_blocks_with_sizes_are_passed_over():
    """Java's blocking encoder writes a negative count, and then the block's size."""
    tags = {"type": "array", "items": "int"}
    schema = avro_record("Fix", tags=tags, entity="int", time="int", lat="int", lon="int")
    message = frame(1) + b"\x03\x04\x02\x02" + b"\x02\x02" + b"\x00" + b"\x02" * 4
    quick, ordinary, traced = both_ways([message] * 200, schemas=schemas_of(schema))
    assert (quick, traced) == (ordinary, 200)


@pytest.mark.parametrize(
    "odd",
    [
        DECIMAL | {"scale": None},
        {"type": "bytes", "logicalType": "decimal"},
        {"type": "fixed", "name": "F", "size": 10**30},
        {"type": "fixed", "name": "F", "size": "3"},
        {"type": "long", "logicalType": ["x"]},
    ],
)
def test_a_flaw_in_a_branch_that_no_message_takes_costs_no_record(odd):
    schema = avro_record("Fix", entity="int", time="int", lat="int", lon="int", odd=["null", odd])
    quick, ordinary, _ = both_ways(
        [frame(1) + b"\x02" * 4 + b"\x00"] * 200, None, schemas_of(schema)
    )
    assert quick == ordinary
    assert {outcome for _, outcome, *_ in quick} == {"record"}
