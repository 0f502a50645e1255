"""Messages in their producers' own shapes and spellings."""

import base64
import re

import pytest
import shapely

from slim_stream.errors import SlimError
from slim_stream.reading.messages import Parser
from slim_stream.settings import Settings
from tests.support.messages import (
    NOW_MS,
    RECORD,
    ROW,
    TIME_MS,
    encoded,
    parse,
    read,
    refusal,
    rows_of,
)

PLACE = {"lat": 48.8566, "lon": 2.3522}
WHO_WHEN = {"entity": "17", "time": TIME_MS}
POINT = {"type": "Point", "coordinates": [2.3522, 48.8566, 35]}
CHANGE = {"op": "u", "ts_ms": 5, "before": RECORD | {"lat": 1}, "after": RECORD}
EWKB = shapely.to_wkb(shapely.set_srid(shapely.Point(2.3522, 48.8566), 4326), include_srid=True)
CURVE = "0108000000" + "00" * 20  # WKB of a kind that shapely refuses to hold
POSTGIS = {"wkb": base64.b64encode(EWKB).decode(), "srid": 4326}  # as Debezium sends it
SHAPES = [
    (WHO_WHEN | {"at": "48.8566, 2.3522"}, "lat=at.0,lon=at.1"),
    (WHO_WHEN | {"at": "SRID=4326;POINT Z (2.3522 48.8566 35)"}, "lat=at.lat,lon=at.lon"),
    (WHO_WHEN | {"at": EWKB.hex()}, "lat=at.lat,lon=at.lon"),
    (WHO_WHEN | {"at": encoded(POINT).decode()}, "lat=at.lat,lon=at.lon"),
    (WHO_WHEN | {"at": POSTGIS}, "lat=at.wkb.lat,lon=at.wkb.lon"),
    (WHO_WHEN | {"at": PLACE}, "lat=at.lat,lon=at.lon"),
    (WHO_WHEN | {"at.lat": 48.8566, "at": PLACE | {"lat": 1}}, "lat=at.lat,lon=at.lon"),
    (WHO_WHEN | {"xy": [2.3522, 48.8566]}, "lat=xy.1,lon=xy.0"),
    (WHO_WHEN | {"fixes": [PLACE, {"lat": 1, "lon": 1}]}, "lat=fixes.0.lat,lon=fixes.0.lon"),
    (WHO_WHEN | {"geometry": POINT}, "lat=geometry.lat,lon=geometry.lon"),
    (WHO_WHEN | {"geometry": POINT}, "lat=geometry.coordinates.1,lon=geometry.coordinates.0"),
    ({"schema": {"fields": [{"field": "lat"}]}, "payload": RECORD}, ""),
    ({"schema": None, "payload": RECORD}, "entity=payload.entity,lat=payload.lat"),
    (CHANGE, ""),
    ({"schema": {}, "payload": CHANGE}, "entity=after.entity,time=payload.after.time"),
    (CHANGE | {"source": {"ts_ms": TIME_MS}}, "time=source.ts_ms"),
    ({"sent": 1, "data": {"errors": [], "fixes": [RECORD]}}, "lat=data.fixes.lat"),
    (WHO_WHEN | {"points": [PLACE]}, ""),
    ({"time": 1_700_000_000, "points": [RECORD]}, ""),
    ({"fleet": [{"entity": "17", "track": [PLACE | {"time": TIME_MS}]}]}, ""),
    (RECORD | {"nearby": [{"entity": "x", "time": 1, "lat": 1, "lon": 1}]}, ""),
    (RECORD | {"entity": 17.0, "lat": "48.8566", "lon": "2,3522 E", "accuracy_m": "n/a"}, ""),
    (WHO_WHEN | {"latE7": 488566000, "lonE7": "23522000"}, "lat=latE7,lon=lonE7"),
    (b"\x00\x00\x00\x00\n" + encoded(RECORD), ""),
]


@pytest.mark.parametrize(("message", "fields"), SHAPES)
def test_a_shape_is_read_alone_and_beside_a_bad_message(message, fields):
    assert read(message, message, fields=fields) == [ROW] * 2
    parsed = parse(b"{", message, b"{", b"{", {"erase": 17}, fields=fields)
    assert rows_of(parsed) == [ROW]
    assert parsed.erasures == [(4, parsed.records.entity[0])]


@pytest.mark.parametrize(
    ("time", "settings"),
    [
        ("1709546404", {}),
        ("1709546404000000000", {}),
        ("2024-03-04 10:00:04.000000123 +0000 UTC", {}),
        ("Mon Mar 04 11:00:04 +0100 2024", {}),
        ("2024-03-04 11:00:04", {"timezone": "Europe/Paris"}),
        (20240304180004, {"timezone": "UTC", "left_timezone": "+08:00"}),
        ("20240304100004", {"timezone": "UTC"}),
        ("04/03/2024 10:00:04", {"timezone": "UTC", "time_format": "day-first"}),
        ("3/4/24 10:00:04 AM", {"timezone": "UTC", "time_format": "month-first"}),
        (240304100004, {"timezone": "UTC", "time_format": "%y%m%d%H%M%S"}),
        ("2024-03-04T10:00:04Z", {"timezone": "+08:00", "time_format": "%d.%m.%Y %H:%M"}),
        (1709546404, {"timezone": "+08:00", "time_format": "%d.%m.%Y %H:%M"}),
        (45355.416713, {"timezone": "UTC"}),
        (1709546404000, {"time_format": "ms"}),
    ],
)
def test_a_time_reads_the_same_whatever_comes_with_it(time, settings):
    assert read(RECORD | {"time": time}, **settings) == [ROW]
    others = [RECORD | {"time": each} for each in ("soon", "13/01/2024 10:00Z", 1709546405.5)]
    assert rows_of(parse(*others, RECORD | {"time": time}, **settings))[-1] == ROW


def test_places_in_another_system_beside_replayed_degrees():
    projected = RECORD | {"lat": 6250564.35, "lon": 261845.71}
    assert read(projected, RECORD, crs="EPSG:3857") == [ROW] * 2


def test_longitudes_past_180_are_brought_round_when_asked():
    message = RECORD | {"lon": 237.5}
    assert refusal(message).endswith("give --left-crs 0-360")
    assert "0-360" not in refusal(RECORD | {"lon": 181})
    assert read(message, RECORD, left_crs="0-360") == [(*ROW[:3], -122.5), ROW]


@pytest.mark.parametrize(
    "shape", ["POINT EMPTY", "POINT (1", "MULTIPOINT (1 2, 3 4)", "0101000000" + "ff" * 16, CURVE]
)
def test_a_shape_that_is_no_one_point_is_refused(shape):
    said = refusal(WHO_WHEN | {"at": shape}, fields="lat=at.lat,lon=at.lon")
    assert said.startswith("bad_coordinates")


def test_a_time_of_day_is_joined_to_its_date():
    assert read(RECORD | {"date": "2024-03-04", "time": "10:00:04"}, timezone="UTC") == [ROW]
    packed = RECORD | {"date": 40324, "time": 100004}
    pattern = re.search("such as '(.*)'", refusal(packed))[1]
    assert read(packed, timezone="UTC", time_format=pattern) == [ROW]


def test_a_time_that_needs_a_setting_names_it():
    assert "--left-timezone UTC" in refusal(RECORD | {"time": "2024-03-04 10:00:04"})
    both = parse(*(RECORD | {"time": f"{day}/03/2024 10:00:04Z"} for day in ("04", "14")))
    assert "--left-time-format day-first" in both.refused[0].detail
    assert both.records.time.tolist() == [TIME_MS + 10 * 86_400_000]
    assert dict(both.hints).keys() == {"date_order"}


def test_the_repeated_hour_is_the_first_in_any_order():
    clocks = ("01:00", "02:40", "02:10", "04:00")
    records = [RECORD | {"time": f"2024-10-27 {clock}:00"} for clock in clocks]
    times = [row[1] for row in read(*records, timezone="Europe/Paris")]
    assert [(time - times[0]) // 60_000 for time in times] == [0, 100, 70, 240]


@pytest.mark.parametrize("settings", [{"timezone": "Mars"}, {"time_format": "soon"}])
def test_a_bad_time_setting_stops_the_start(settings):
    with pytest.raises(SlimError, match="--left-time"):
        Parser("left", Settings(**settings))


@pytest.mark.parametrize(
    ("message", "fields"),
    [
        ({"mmsi": 17, "second": 4, "rxtime": 1709546404} | PLACE, "entity=mmsi,time=second"),
        ({"device": {"id": 3, "uniqueId": "17"}, "position": PLACE | {"fixTime": TIME_MS}}, ""),
        ({"time": 1_700_000_000, "fixes": [PLACE | {"entity": "17", "recorded_at": TIME_MS}]}, ""),
        ({"id": "e1", "time": 1_700_000_000, "data": RECORD}, ""),
        (WHO_WHEN | {"coordinates": [2.3522, 48.8566]}, ""),
        (WHO_WHEN | {"latlng": [48.8566, 2.3522]}, ""),
        (WHO_WHEN | {"location": "48.8566,2.3522"}, ""),
        (WHO_WHEN | {"lnglat": "2.3522 48.8566"}, ""),
        (WHO_WHEN | {"the_geom": "POINT (2.3522 48.8566)"}, ""),
        (WHO_WHEN | {"geom": POSTGIS}, ""),
        ({"last_updated": TIME_MS, "data": {"bikes": [PLACE | {"bike_id": "17"}]}}, ""),
        ({"op": "c", "ts_ms": 1_700_000_000_000, "after": PLACE | {"id": 17, "ts": TIME_MS}}, ""),
    ],
)
def test_the_mapping_that_a_refusal_suggests_works(message, fields):
    suggested = re.search(r"--left-fields (\S+)$", refusal(message, fields=fields))[1]
    assert read(message, fields=suggested) == [ROW]


def test_advice_names_no_key_that_could_be_an_id():
    assert "alice" not in refusal({"alice": RECORD})


@pytest.mark.parametrize(
    ("changes", "code", "settings"),
    [
        ({"accuracy": 300}, "unmapped_accuracy", {"fields": "accuracy_m=accuracy"}),
        ({"tst": 1709546000}, "other_time", {"fields": "time=time"}),
        ({"time": 100004}, "early_times", {"time_format": "epoch"}),
    ],
)
def test_what_may_be_misread_keeps_its_meaning_and_is_warned_of(changes, code, settings):
    parsed, kept = parse(RECORD | changes), {k: v for k, v in changes.items() if k in RECORD}
    assert parsed.records.rows.tolist() == parse(RECORD | kept).records.rows.tolist()
    assert dict(parsed.hints).keys() == {code}
    assert not parse(RECORD | changes, **settings).hints


def test_a_time_or_a_hemisphere_beside_the_place_is_warned_of():
    message = WHO_WHEN | {"gps": PLACE | {"timestamp": 1709546000, "ew": "W"}}
    hints = dict(parse(message, fields="lat=gps.lat,lon=gps.lon").hints)
    assert hints.keys() == {"other_time", "hemisphere_apart"}
    assert "time=gps.timestamp" in hints["other_time"]


def test_a_batch_keeps_its_order_and_each_row_reads_by_itself():
    rows = [PLACE | {"time": TIME_MS}, {"erase": "17"}, PLACE | {"time": "soon"}, 7]
    parsed = parse(RECORD, {"entity": "17", "points": rows}, {"points": []}, RECORD)
    assert parsed.items.tolist() == [0, 1, 5]
    assert [index for index, _ in parsed.erasures] == [2]
    assert [(r.index, r.reason) for r in parsed.refused] == [(3, "bad_time"), (4, "undecodable")]
    again = parse(*parsed.rows)
    assert (rows_of(again), again.erasures) == ([ROW] * 3, parsed.erasures)


def test_only_a_posted_batch_may_be_longer_than_a_message():
    batch = encoded({"points": [RECORD] * 15_000})
    assert refusal(batch).startswith("too_large")
    assert len(Parser("left", Settings(), is_posted=True).parse([batch], NOW_MS).records) == 15_000


def test_bytes_that_are_not_utf_8_matter_only_in_a_field_that_is_used():
    batch = encoded({"points": [RECORD | {"note": "cafe"}]})
    assert read(batch.replace(b"cafe", b"caf\xe9")) == [ROW]
    assert refusal(batch.replace(b'"17"', b'"1\xe9"')).startswith("undecodable")


def test_a_record_with_no_place_is_no_empty_batch():
    assert refusal(WHO_WHEN | {"tags": []}).startswith("missing_field")
    assert refusal(WHO_WHEN | {"tags": [{"a": 1}, {"a": 2}]}).startswith("missing_field")


def test_a_delete_is_counted_and_erases_nothing():
    parsed = parse(CHANGE | {"op": "d", "after": None}, {"schema": None, "payload": None}, CHANGE)
    assert (parsed.deletions, parsed.erasures, parsed.refused) == (2, [], [])
    assert rows_of(parsed) == [ROW]


@pytest.mark.parametrize(
    ("message", "said"),
    [
        (RECORD | {"lat": "Aul+GA=="}, "decimal.handling.mode=double"),
        (RECORD | {"lat": {"scale": 4, "value": "B3R2"}}, "decimal.handling.mode=double"),
        (encoded(RECORD).decode(), "encoded twice"),
        ({"op": "c", "after": encoded(RECORD).decode()}, ".after | strings | fromjson"),
        (b"\x00\x00\x00\x00\x01\x02a", "--schema-registry"),
        ({"time": 1709546404, "states": [["3c6444", 1]]}, "OpenSky"),
    ],
)
def test_a_form_that_is_not_read_is_named(message, said):
    assert said in refusal(message)
