"""Compression, archives, workbooks, standard input, and many files as one source."""

import bz2
import gzip
import io
import lzma
import sys
import tarfile
import zipfile
from pathlib import Path
from types import SimpleNamespace

import polars as pl
import pytest
import xlsxwriter

import slim_stream
from slim_stream.reading import read_pairs
from slim_stream.reading.packing import zstd

MOMENT = pl.from_epoch("time", "ms")


def zipped(files):
    with zipfile.ZipFile(data := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in files.items():
            archive.writestr(name, content)
    return data.getvalue()


def tarred(files):
    with tarfile.open(fileobj=(data := io.BytesIO()), mode="w") as archive:
        for name, content in files.items():
            member = tarfile.TarInfo(name)
            member.size = len(content)
            archive.addfile(member, io.BytesIO(content))
    return data.getvalue()


def parquet(table):
    table.write_parquet(data := io.BytesIO())
    return data.getvalue()


def tracks(fleet):
    return {name: track.drop("entity") for (name,), track in fleet.group_by("entity")}


PACKINGS = {
    "gzip": gzip.compress,
    "zstd frames": lambda data: zstd.compress(data[:99]) + zstd.compress(data[99:]),
    "xz": lzma.compress,
    "bzip2": lambda data: bz2.compress(data, 1),
    "zip": lambda data: zipped({"out/a.csv": data, "__MACOSX/out/._a.csv": b"x", "README": b"x"}),
    "tar": lambda data: tarred({"./a.csv": data}),
    "tar.zst": lambda data: zstd.compress(tarred({"a.gz": gzip.compress(data)})),
}


@pytest.mark.parametrize("pack", PACKINGS.values(), ids=PACKINGS)
def test_packed_files(read, fleet, pack):
    for content in (fleet.write_csv().encode(), fleet.write_ndjson().encode(), parquet(fleet)):
        assert read(pack(content)).equals(fleet)
    packed = pack((fleet.write_csv() * 2).encode())
    assert "cut short" in read.refusal(packed[: min(len(packed) - 20, 1700)])


@pytest.mark.parametrize("pack", [zipped, tarred])
def test_an_archive_is_read_as_a_folder(read, fleet, pack):
    files = {f"all/{name}.csv": track.write_csv().encode() for name, track in tracks(fleet).items()}
    assert read(pack(files)).sort("time").equals(fleet)
    archive = pack(files | {"all/about.txt": b"Three vans\n"})
    assert read.as_advised(archive, read.refusal(archive)).sort("time").equals(fleet)


def test_standard_input(read, fleet, monkeypatch):
    for content in (gzip.compress(fleet.write_csv().encode()), parquet(fleet)):
        monkeypatch.setattr(sys, "stdin", SimpleNamespace(buffer=io.BytesIO(content)))
        assert read(Path("-")).equals(fleet)
    with pytest.raises(slim_stream.SlimError, match="only one of the sides"):
        slim_stream.link("-", "-")


def test_patterns_and_lists(read, fleet, tmp_path):
    halves = list(fleet.iter_slices(12))
    paths = [read.save(half.write_csv(), f"m{n}/day.csv") for n, half in enumerate(halves)]
    read.save("no data", "m0/day.txt")
    commas = tmp_path / ",".join(map(str, paths))
    for source in (
        tmp_path / "*/*.csv",
        tmp_path / "**/d?y.csv",
        paths,
        iter(paths),
        commas,
        halves,
    ):
        assert read(source).equals(fleet)
    assert read(tmp_path, part="!*.txt").equals(fleet)
    assert "no file" in read.refusal(tmp_path / "*.parquet")
    assert "no file like '*.gpx'" in read.refusal(tmp_path, part="*.gpx")
    assert "No such file" in read.refusal([*paths, tmp_path / "absent.csv"])


@pytest.mark.parametrize("key", ["vehicle_id", "who"])
def test_hive_partitions_are_columns(read, fleet, tmp_path, key):
    fleet = fleet.with_columns(entity="a/" + pl.col("entity"))
    table = fleet.select(
        "lat", "lon", pl.col("entity").alias(key), date=MOMENT.dt.date(), time=MOMENT.dt.time()
    )
    table.write_parquet(tmp_path / "lake", partition_by=["date", key])
    for name in ("_SUCCESS", "_temporary/0/part-00000", ".part-00000.crc"):
        read.save("not data", f"lake/{name}")
    for path in (tmp_path / "lake").rglob("*.parquet"):  # as Spark writes them
        pl.read_parquet(path, hive_partitioning=False).drop("date", key).write_parquet(
            path.with_name("part-00000-c000.snappy.parquet")
        )
        path.unlink()
    for source in (tmp_path / "lake", tmp_path / "lake/date=2023-11-14/*/*.parquet"):
        records = read(source) if key != "who" else read.as_advised(source, read.refusal(source))
        assert records.sort("time").equals(fleet)


@pytest.mark.parametrize("layout", ["{name}/trips/{n}{name}", "all/{name}/{n}{name}", "{n}/{name}"])
def test_a_folder_for_each_entity_or_each_day(read, fleet, tmp_path, layout):
    title = "Track log\n0,2,255,My Track,0,0,2,8421376\n0\n"
    for name, track in tracks(fleet).items():
        for n, trip in enumerate(track.iter_slices(4)):
            read.save(title + trip.write_csv(include_header=False), layout.format(name=name, n=n))
    assert read.paired(tmp_path, left_columns="time,lat,lon")["entity"].n_unique() == 6
    assert read.as_advised(tmp_path, read.notices[-1]).sort("time").equals(fleet)
    assert "bad" not in read.said
    assert "undecodable" not in read.said


def test_workbooks(read, fleet, tmp_path):
    path = tmp_path / "book.xlsx"
    fleet = fleet.with_columns(entity=pl.Series(["007", "352099001761481", "a\tb"] * 8))
    with xlsxwriter.Workbook(path) as book:
        table = fleet.with_columns(time=MOMENT)
        table.write_excel(book, "All vans", position="B3")
        book.get_worksheet_by_name("All vans").write("A1", "Positions, November")
        book.get_worksheet_by_name("All vans").write_number("B5", 352_099_001_761_481)
        table.with_columns(
            date=pl.col("time").dt.date(), time=pl.col("time").dt.time()
        ).write_excel(book, "Split")
        book.add_worksheet("Empty")
    message = read.refusal(path)
    assert "the sheets All vans, Split;" in message
    assert read.as_advised(path, message).equals(fleet)
    assert "above line 3" in read.said
    assert read(path, part="split").equals(fleet)


@pytest.mark.parametrize(("cell", "cause"), [("XFD1048576", "cell XFD1048576"), ("", "no records")])
def test_a_sheet_with_a_far_stray_cell_or_none(read, tmp_path, cell, cause):
    with xlsxwriter.Workbook(tmp_path / "book.xlsx") as book:
        sheet = book.add_worksheet()
        for place in ("A1", cell) if cell else ():
            sheet.write(place, "x")
    assert cause in read.refusal(tmp_path / "book.xlsx")


def test_pairs_come_in_the_same_containers(read):
    assert read_pairs(read.save(zipped({"truth.csv": "left,right\na,b\n"})), len) == {("a", "b")}
