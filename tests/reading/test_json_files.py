"""JSON files in their producers' shapes, and their agreement with messages."""

import json
import random
import re
import shlex
import shutil
import subprocess
from datetime import UTC, datetime, timedelta, timezone

import pytest
from click.testing import CliRunner

from slim_stream.cli import cli
from slim_stream.errors import SlimError
from tests.support.messages import RECORD, ROW, TIME_MS, encoded, parse, rows_of

PLACE = {"lat": 48.8566, "lon": 2.3522}
EAST = timezone(timedelta(hours=5, minutes=30))


def lines(*values):
    return b"\n".join(map(encoded, values))


def feed(*vehicles):
    header = {"gtfsRealtimeVersion": "2.0", "timestamp": "1709547000"}
    return {"header": header, "entity": [{"id": "1", **each} for each in vehicles]}


VEHICLE = {
    "position": {"latitude": 48.8566, "longitude": 2.3522},
    "timestamp": "1709546404",
    "vehicle": {"id": "17"},
}


@pytest.mark.parametrize(
    "value",
    [
        {"timestamp": 1_700_000_000, "fixes": [PLACE | {"id": 17, "recorded_at": TIME_MS}]},
        {"timestamp": TIME_MS, "data": {"vehicles": [PLACE | {"id": 17}]}},
        {"op": "u", "ts_ms": 1_700_000_000_000, "before": RECORD | {"lat": 1}, "after": RECORD},
        feed({"vehicle": VEHICLE}, {"tripUpdate": {"timestamp": "5"}}),
    ],
)
def test_a_wrapper_lends_only_what_its_rows_lack(read, value):
    assert read(lines(value, value)).rows() == [ROW] * 2


def test_an_envelopes_time_is_used_only_when_named(read):
    change = lines({"op": "c", "ts_ms": TIME_MS, "after": PLACE | {"entity": "17"}})
    with pytest.raises(SlimError, match="no time"):
        read(change)
    assert read(change, left_fields="time=ts_ms").rows() == [ROW]
    assert read(change, columns="time=ts_ms,lat=after.lat").rows() == [ROW]


def test_inspect_shows_each_field_and_settings_that_read_the_file(read):
    fix = {"device": {"id": 17}, "fix": PLACE | {"ts": "2024-03-04 11:00:04"}}
    path = read.save(lines(fix, fix, {"device": {"id": 17}}))
    shown = CliRunner().invoke(cli, ["inspect", str(path), "--timezone", "+01:00"]).output
    assert "time: from fix.ts" in shown
    assert "refused 1 as missing_field, first at line 3" in shown
    words = shlex.split(shown.rpartition("settings: ")[2])
    settings = {
        flag[2:].replace("-", "_"): value for flag, value in zip(*[iter(words)] * 2, strict=True)
    }
    assert read(path, **settings).rows() == [ROW] * 2


LINE = {"type": "LineString", "coordinates": [[2.3522, 48.8566, 0, 1709546404]]}
TIMED = {"id": "17", "coordTimes": [RECORD["time"]]}
VISIT = {"point": "48.8566°, 2.3522°", "time": RECORD["time"]}


@pytest.mark.skipif(not shutil.which("jq"), reason="needs jq")
@pytest.mark.parametrize(
    "value",
    [
        {"semanticSegments": [{"visit": {}}, {"timelinePath": [VISIT]}]},
        {
            "time": 1,
            "states": [["17", "AB", "", 1709546404, 1, 2.3522, 48.8566], ["x", *[None] * 6]],
        },
        {"columns": list(RECORD), "index": [0], "data": [list(RECORD.values())]},
        {"features": [{"properties": {"id": "17"}, "geometry": LINE}]},
        {"properties": TIMED, "geometry": LINE | {"coordinates": [[2.3522, 48.8566]]}},
        json.dumps(RECORD),
        {"schema": {"type": "string"}, "payload": json.dumps(RECORD)},
    ],
)
def test_a_refused_form_converts_as_printed(read, value):
    path = read.save(lines(value), "17.json")
    with pytest.raises(SlimError) as refused:
        read(path)
    command = re.search("jq -c .*", str(refused.value))[0].replace("FILE", path.name)
    subprocess.run(command, shell=True, cwd=path.parent, check=True)
    assert read(path.with_name("records.jsonl")).rows() == [ROW]


def test_a_line_among_points_is_only_a_bad_row(read):
    point = {"type": "Point", "coordinates": [2.3522, 48.8566]}
    named = {"entity": "17", "time": TIME_MS}
    features = [{"properties": named, "geometry": each} for each in (LINE, point, point)]
    assert read(lines({"features": features})).rows() == [ROW] * 2


def test_decimals_in_base64_are_named(read):
    with pytest.raises(SlimError, match=r"decimal\.handling\.mode=double"):
        read(lines(RECORD | {"lat": "Aul+GA==", "lon": "I+RI"}))


@pytest.mark.parametrize("depth", [300, 100_000])
@pytest.mark.parametrize("pair", [("[", "]"), ('{"a":', "}")])
def test_deep_nesting_is_named_unless_it_is_the_odd_line(read, depth, pair):
    deep = (pair[0] * depth + "1" + pair[1] * depth).encode()
    for count in (1, 3):
        with pytest.raises(SlimError, match="nested too deeply, past 200"):
            read(lines(*[deep] * count))
    assert read(lines(RECORD, deep, RECORD)).rows() == [ROW] * 2


def moment(ms, zone=UTC):
    return datetime.fromtimestamp(ms // 1000, zone)


TIMES = [
    (lambda ms: ms // 1000, {}),
    (lambda ms: str(ms), {}),
    (lambda ms: ms * 10**6, {}),
    (lambda ms: moment(ms, EAST).isoformat(), {}),
    (lambda ms: f"{moment(ms):%F %T}.000 +0000 UTC", {}),
    (lambda ms: f"{moment(ms, EAST):%a %b %d %T %z %Y}", {}),
    (lambda ms: f"{moment(ms, EAST):%F %T}", {"timezone": "Asia/Kolkata"}),
    (lambda ms: int(f"{moment(ms):%Y%m%d%H%M%S}"), {"timezone": "UTC"}),
    (lambda ms: f"{moment(ms):%d/%m/%Y %T}", {"timezone": "UTC", "time_format": "day-first"}),
    (lambda ms: f"{moment(ms):%T_%y%m%d}", {"timezone": "UTC", "time_format": "%H:%M:%S_%y%m%d"}),
]
DEGREES = [float, str, lambda degrees: str(degrees).replace(".", ",")]
PLACES = [
    (lambda lat, lon: {"lat": lat, "lon": lon}, {}),
    (lambda lat, lon: {"p": {"a": lat, "b": lon}}, {"lat": "p.a", "lon": "p.b"}),
    (lambda lat, lon: {"c": [lon, lat]}, {"lat": "c.1", "lon": "c.0"}),
    (lambda lat, lon: {"c": f"{lat} {lon}".replace(",", ".")}, {"lat": "c.0", "lon": "c.1"}),
    (
        lambda lat, lon: {"g": f"POINT ({lon} {lat})".replace(",", ".")},
        {"lat": "g.lat", "lon": "g.lon"},
    ),
    (
        lambda lat, lon: {"g": {"type": "Point", "coordinates": [lon, lat]}},
        {"lat": "g.lat", "lon": "g.lon"},
    ),
]
WRAPPERS = [
    lambda rows: rows,
    lambda rows: [rows],
    lambda rows: [{"schema": {}, "payload": row} for row in rows],
    lambda rows: [{"op": "c", "before": None, "after": row, "ts_ms": 7} for row in rows],
    lambda rows: [{"sent": 7, "data": {"rows": rows}}],
]


@pytest.mark.parametrize("seed", range(80))
def test_files_and_messages_agree(read, seed):
    chance = random.Random(seed)
    (time, settings), (place, fields) = chance.choice(TIMES), chance.choice(PLACES)
    entity, degrees, wrap = map(chance.choice, ([str, int, float], DEGREES, WRAPPERS))
    fields = fields | {"entity": "who.id", "time": "when"}
    rows, expected = [], []
    for number in range(24):
        ms, lat, lon = (
            TIME_MS + 1000 * chance.randrange(10**7),
            round(chance.uniform(-90, 90), 5),
            round(chance.uniform(-180, 180), 5),
        )
        row = {"who": {"id": entity(number % 3)}, "when": time(ms)}
        rows.append(row | place(degrees(lat), degrees(lon)))
        if number % 12 == 5:
            rows[-1] |= chance.choice([{"when": "soon"}, {"who": {}}, place(degrees(95), 1)])
        else:
            expected.append((str(number % 3), ms, lat, lon))
    values = [value for start in range(0, 24, 6) for value in wrap(rows[start : start + 6])]
    assert read(lines(*values), left_fields=fields, **settings).rows() == expected
    for messages in (values, [lines(*values)]):  # as on a topic, and as one request
        assert rows_of(parse(*messages, fields=fields, **settings)) == expected
