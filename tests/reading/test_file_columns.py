import pytest

from slim_stream.errors import SlimError

RECORD = ("007", 1_211_033_104_000, 37.5, -122.25)
ROW = "007,1211033104,37.5,-122.25\n"


@pytest.mark.parametrize(
    "header",
    [
        "user_id,timestamp,latitude,longitude",
        "UID,DateTime,Lat,Lng",
        "vehicleId,tracked_at,y,x",
        "MMSI,BaseDateTime,LAT,LON",
        "icao24,time_utc,location-lat,location-long",
    ],
)
def test_usual_names(read, header):
    assert read(f"{header}\n{ROW}").rows() == [RECORD]
    entity, time, lat, lon = header.split(",")
    assert read.said.endswith(
        f"took {entity} as entity, {time} as time, {lat} as lat, {lon} as lon"
    )


def test_a_sure_name_beats_a_vague_one(read):
    text = f"id,created_at,user_id,timestamp,lat,lon,accuracy (ft)\n1,1300000000,{ROW[:-1]},9"
    assert read(text).rows() == [RECORD]


@pytest.mark.parametrize("header", ["", "who,when,north,east\n", "0,1,2,3\n"])
@pytest.mark.parametrize(
    "columns", ["entity,time,lat,lon", "id, ts, y, x", "entity=1,time=2,lat=3,lon=4"]
)
def test_columns_by_position(read, header, columns):
    assert read(header + ROW, columns=columns).rows() == [RECORD]
    assert "skipped" not in read.said


@pytest.mark.parametrize("skip", ["_", "-", "", "occupied", "x"])
def test_skipped_columns(read, skip):
    text = "-122.25 37.5 1 1211033104 007 9\n"
    assert read(text, columns=f"lon,lat,{skip},time,id").rows() == [RECORD]


@pytest.mark.parametrize(
    "settings",
    [
        {"columns": "entity=Who,time=when,lat=north,lon=east"},
        {"columns": "who,when,north,east"},
        {"columns": "entity=nobody", "left_columns": "id=who,time=when,lat=3,lon=4"},
        {"left_fields": "entity=who,time=when,lat=north,lon=east"},
    ],
)
def test_columns_by_name(read, settings):
    assert read(f"A title\nwho,when,north,east\n{ROW}", **settings).rows() == [RECORD]


def test_a_list_for_the_other_file_does_not_scramble_a_header(read):
    assert read(f"uid,ts,latitude,lng\n{ROW}", columns="entity,time,lon,lat").rows() == [RECORD]
    assert read(f"entity,time,lon,lat\n{ROW}", columns="lat=lon,lon=lat").rows() == [RECORD]


def test_each_side_has_its_own_settings(read):
    settings = {"columns": "entity,time,lat,lon", "left_columns": "entity,time,lon,lat"}
    assert read(ROW, "right", **settings).rows() == [RECORD]
    with pytest.raises(SlimError, match="swapped, give --left-columns"):
        read(ROW, "left", **settings)


def test_json_arrays_are_rows_with_no_header(read):
    text = '["007", 1211033104, 37.5, -122.25]\n'
    assert read(text * 2, columns="entity,time,lat,lon").rows() == [RECORD] * 2


@pytest.mark.parametrize(
    ("header", "columns", "message"),
    [
        ("", None, "no header.*--columns entity,time,lat,lon"),
        ("", "entity,time,lat", "names no lon"),
        ("", "entity,time,lat,_,lon", "column 5"),
        ("", "entity=uid", "a position"),
        ("", "entity,time,lat,lat", "twice"),
        ("who,time,lat,lon\n", None, "among who, time, lat, lon; give --columns entity=NAME"),
        ("who,time,lat,lon\n", "entity=whom", "no column 'whom'"),
        ("who,time,lat,lon\n", "speed=who", "FIELD=COLUMN"),
        ("who,time,lat,lon\n", "entity=who,time=who", "two fields"),
        ("user_id,device_id,lat,lon\n", None, "both user_id and device_id"),
        ("id,time,lat,lat\n", None, "lat=3"),
    ],
)
def test_columns_that_cannot_be_told_name_the_flag(read, header, columns, message):
    with pytest.raises(SlimError, match=message) as caught:
        read(header + ROW, columns=columns)
    assert "--columns" in str(caught.value)
    assert "37.5" not in str(caught.value)
