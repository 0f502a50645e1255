"""Text read in pieces gives what it would whole, and what is past a limit is refused."""

import gzip
import json
import random
from contextlib import suppress

import polars as pl
import pytest

from slim_stream.errors import SlimError
from slim_stream.reading import capacity, decoding, delimited, gathering, packing, sources, text
from slim_stream.reading.records import describe_file
from slim_stream.settings import Settings
from tests.reading.test_containers import PACKINGS, parquet, zipped

HEADER = b"entity,time,lat,lon\n"
ROW = b"a,1700000000,1,2\n"


@pytest.fixture
def small_pieces(monkeypatch):
    monkeypatch.setattr(sources, "PIECE_BYTES", 701)
    monkeypatch.setattr(sources, "SAMPLE_BYTES", 701)
    monkeypatch.setattr(gathering, "SAMPLE_ROWS", 30)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16", "cp1252"])
@pytest.mark.parametrize("end", ["\n", "\r\n", "\r"])
def test_delimited_text_in_pieces(read, fleet, small_pieces, encoding, end):
    table = pl.concat([fleet] * 3 + [fleet.with_columns(entity=pl.lit("Zoë"))] * 3)
    rows = table.with_columns(note=pl.lit('a "b"\n\nc')).write_csv() + "b,1700000000,0,0\n"
    assert read(rows.replace("\n", end).encode(encoding)).equals(table)
    assert f"1 null_island (line {2 + 3 * len(table)})" in read.said


def test_json_in_pieces(read, fleet, small_pieces):
    late = {"lon": 2, "lat": 1, "accuracy": 7, "time": 1_700_000_000, "entity": "b"}
    records = read(fleet.write_ndjson() * 2 + "{oops\n" + json.dumps(late))
    assert records.drop("accuracy_m")[:24].equals(fleet)
    assert records.row(-1) == ("b", 1_700_000_000_000, 1, 2, 7)
    assert "1 undecodable (line 49)" in read.said
    one_a_line = "[\n" + ",\n".join(map(json.dumps, fleet.to_dicts())) + "\n]"
    for document in (fleet.write_json(), json.dumps(fleet.to_dicts(), indent=1), one_a_line):
        assert read(document).equals(fleet)


def test_a_description_reads_only_the_start(read, small_pieces):
    path = read.save(gzip.compress(HEADER + ROW * 9999, 0)[:-9999])
    assert 30 <= describe_file(path, "left", Settings()).rows < 200


@pytest.mark.parametrize("pack", PACKINGS.values(), ids=PACKINGS)
def test_what_swells_too_far_is_refused_before_it_is_parsed(read, monkeypatch, pack):
    packed = pack(HEADER + ROW * 200_000)
    if pack is PACKINGS["tar"]:
        packed = gzip.compress(packed)
    monkeypatch.setattr(sources, "PIECE_BYTES", 1_000_000)
    monkeypatch.setattr(packing, "EXPANSION_ALLOWANCE_BYTES", 3_000_000)
    assert "times its size" in read.refusal(packed)
    assert not read.notices or "took" not in read.said


def test_a_large_file_that_swells_as_data_does_is_read(read, fleet, monkeypatch):
    monkeypatch.setattr(packing, "EXPANSION_ALLOWANCE_BYTES", 100)
    assert read(gzip.compress(fleet.write_csv().encode())).equals(fleet)


def test_packing_within_packing(read):
    data = HEADER + ROW
    for _ in range(3):
        data = gzip.compress(zipped({"a": data}))
    assert "packed more than 4 times" in read.refusal(data)


@pytest.mark.parametrize("start", [HEADER + ROW, b'{"lat": 1}\n' * 2], ids=["csv", "json"])
def test_a_line_past_the_limit(read, monkeypatch, small_pieces, start):
    for module in (decoding, text):
        monkeypatch.setattr(module, "MAX_LINE_BYTES", 5000)
    assert "line 3 is longer than the limit" in read.refusal(start + b"x" * 5001 + b"\n" + ROW)


def test_a_json_document_may_be_one_long_line_but_not_one_long_value(
    read, fleet, monkeypatch, small_pieces
):
    monkeypatch.setattr(decoding, "MAX_LINE_BYTES", 1000)
    assert read(fleet.write_json()).equals(fleet)
    assert "line 1 is longer" in read.refusal(json.dumps({"entity": "x" * 5000}))


def test_other_shapes_that_hold_no_records(read, monkeypatch, small_pieces):
    assert "runs on" in read.refusal("x" * 200_000)
    assert "nested" in read.refusal(('{"a":' * 2000 + "1" + "}" * 2000 + "\n") * 3)
    monkeypatch.setattr(delimited, "MAX_COLUMNS", 100)
    assert "101 columns" in read.refusal("1," * 100 + "1")
    monkeypatch.setattr(text, "MAX_DOCUMENT_BYTES", 1000)
    assert "one JSON document" in read.refusal(json.dumps([{"lat": 1}] * 200, indent=1))


def test_more_rows_than_memory_can_link(read, fleet, monkeypatch):
    monkeypatch.setattr(capacity, "memory_bytes", lambda: 2000)
    for source in (fleet.write_csv(), parquet(fleet)):
        assert "of memory" in read.refusal(source)


@pytest.mark.parametrize("pack", PACKINGS.values(), ids=PACKINGS)
def test_damaged_containers_give_records_or_one_line(read, fleet, pack):
    rng = random.Random(7)
    for _ in range(25):
        data = bytearray(pack(fleet.write_csv().encode()))
        data[rng.randrange(min(len(data), 1500))] = rng.randrange(256)
        with suppress(SlimError):
            assert read(bytes(data))["lat"].is_between(-90, 90).all()
