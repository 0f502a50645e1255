"""Folders, typed tables, and the published samples."""

import gzip
import subprocess
import sys
from datetime import UTC, datetime
from decimal import Decimal
from pathlib import Path

import pandas as pd
import polars as pl
import pytest

from slim_stream.errors import SlimError

SAMPLES = Path(__file__).parents[3] / "shared" / "samples"
MOMENT = datetime(2008, 5, 17, 14, 5, 4, 999, tzinfo=UTC)
RECORD = ("7", 1_211_033_104_000, 37.5, -122.25)
FRAME = pl.DataFrame({"uid": [7], "ts": [MOMENT], "lat": [37.5], "lng": [-122.25]})


@pytest.mark.parametrize(
    "change",
    [
        pl.col("uid"),
        pl.col("uid").cast(pl.Float64),
        pl.col("uid").cast(pl.String).cast(pl.Categorical),
        pl.col("uid").cast(pl.String).cast(pl.Binary),
        pl.col("ts").dt.convert_time_zone("Asia/Tokyo").dt.cast_time_unit("ns"),
        pl.col("ts").dt.replace_time_zone(None),
        pl.col("ts").dt.epoch("s").cast(pl.Int32),
        pl.col("ts").dt.epoch("s").cast(pl.Float64),
        pl.col("ts").dt.epoch("ns").cast(pl.UInt64),
        pl.col("lat").cast(pl.Float32),
        pl.lit(Decimal("37.5")).alias("lat"),
        pl.lit([1, 2]).alias("line"),
    ],
    ids=str,
)
def test_column_types(read, tmp_path, change):
    frame = FRAME.with_columns(change)
    frame.write_parquet(tmp_path / "parquet")
    frame.write_ipc(tmp_path / "arrow")
    tables = frame, frame.lazy(), frame.to_arrow(), frame.to_pandas()
    for source in (*tables, tmp_path / "parquet", tmp_path / "arrow"):
        assert read(source).rows() == [RECORD]


def test_nested_columns_and_separate_dates(read):
    ts = pl.col("ts").dt
    frame = FRAME.select("uid", date=ts.date(), time=ts.time(), at=pl.struct("lat", "lng"))
    assert read(frame).rows() == [RECORD]


def test_pandas_index_missing_values_and_mixed_types(read):
    frame = pd.DataFrame(
        {"id": [7, "x", None], "lat": 37.5, "lon": -122.25, "accuracy": [float("nan"), 5, 5]},
        index=pd.DatetimeIndex([MOMENT] * 3, name="time"),
    )
    assert read(frame).rows() == [(*RECORD, None), ("x", *RECORD[1:], 5)]
    assert "the left table: skipped 1 of 3 rows: 1 missing_field (row 3)" in read.said


def test_what_is_not_a_table_gets_one_line(read, tmp_path):
    with pytest.raises(SlimError, match="a list is not a table"):
        read([RECORD])
    with pytest.raises(SlimError, match="No such file"):
        read(tmp_path / "absent.csv")
    with pytest.raises(SlimError, match="no records"):
        read(tmp_path)
    with pytest.raises(SlimError, match="no records"):
        read(FRAME.clear())


def test_a_folder_names_entities_after_its_files(read, tmp_path):
    read.save("id,time,lat,lon\n1,01/02/2024 10:00,1,2\n2,01/02/2024 11:00,0,0\n", "007.csv")
    read.save(gzip.compress(b"lon;lat;time\n2;1;13/02/2024 10:00\n"), "cab.1.csv.gz")
    for name in ("README", "_index.txt", ".DS_Store"):
        read.save("not data", name)
    read.save("", "silent.csv")
    assert read(tmp_path).rows() == [
        ("007", 1_706_781_600_000, 1, 2),
        ("cab.1", 1_707_818_400_000, 1, 2),
    ]
    assert "null_island (007.csv:3)" in read.said
    assert "not data: README, _index.txt" in read.said


def test_a_folder_of_parts_keeps_their_ids(read, tmp_path):
    read.save("uid,ts,lat,lng\n7,1211033104,37.5,-122.25\n", "day=1/part.csv")
    FRAME.write_parquet(tmp_path / "part.parquet")
    assert read(tmp_path).rows() == [RECORD] * 2
    read.save("1,2,3\n", "stray.csv")
    with pytest.raises(SlimError, match=r"stray\.csv"):
        read(tmp_path)


def test_reading_imports_nothing_heavy(read):
    path = read.save("id,time,lat,lon\na,2008-05-17 14:05:04,1,2\n")
    script = (
        "import sys; from slim_stream import reading, settings; "
        "reading.read_records(sys.argv[1], 'left', settings.Settings(), len); "
        "print(*{'numba', 'pandas', 'pyarrow', 'scipy', 'sklearn'} & set(sys.modules))"
    )
    assert not subprocess.check_output([sys.executable, "-c", script, path]).strip()


@pytest.mark.skipif(not SAMPLES.is_dir(), reason="the published samples are not in ../shared")
@pytest.mark.parametrize(
    ("name", "settings", "count", "lat", "lon", "day"),
    [
        ("ais.csv", {}, 79, 41, -74, "2020-06-30"),
        ("cabspotting", {"columns": "lat,lon,_,time"}, 180, 38, -122, "2008-05-17"),
        ("gowalla.csv", {"columns": "id,time,lat,lon,venue"}, 80, 41, -74, "2010-10-12"),
        (
            "tdrive.txt",
            {"columns": "id,time,lon,lat", "timezone": "Asia/Shanghai"},
            *(90, 40, 116, "2008-02-02 07"),
        ),
    ],
)
def test_published_samples(read, name, settings, count, lat, lon, day):
    records = read(SAMPLES / name, **settings)
    assert len(records) == count
    assert (records["lat"] - lat).abs().max() < 1
    assert (records["lon"] - lon).abs().max() < 1
    assert str(datetime.fromtimestamp(records["time"][0] / 1000, UTC)).startswith(day)
