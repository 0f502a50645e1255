"""The same records, saved as people, Windows and spreadsheets save them."""

import gzip
import json
import re

import polars as pl
import pytest

from slim_stream.errors import SlimError

RECORDS = [
    ("007", 1_710_385_804_000, 37.751, -122.278, 12.5),
    ("José", 1_710_472_264_000, 37.75234, -122.38189, 1500.0),
    ("7", 1_710_558_724_000, -33.5, 151.25, 8.0),
]
CSV = """\
entity,time,lat,lon,accuracy_m,note
007,2024-03-14T03:10:04Z,37.751,-122.278,12.5,café
José,2024-03-15T03:11:04Z,37.75234,-122.38189,1500,tea
7,2024-03-16T03:12:04Z,-33.5,151.25,8,tea
"""
HEADER, *ROWS = CSV.splitlines()
OBJECTS = [dict(zip(HEADER.split(","), (*record, "café"), strict=True)) for record in RECORDS]
JSON_LINES = "".join(json.dumps(item, ensure_ascii=False) + "\n" for item in OBJECTS)
EUROPEAN = CSV.replace(",", ";").replace(".", ",")


def each_line(change):
    return "".join(change(line) + "\n" for line in CSV.splitlines())


ANY_TEXT = {
    "as it is": lambda text: text,
    "byte-order mark": lambda text: text.encode("utf-8-sig"),
    "utf-16": lambda text: text.encode("utf-16"),
    "utf-16 little-endian, unmarked": lambda text: text.encode("utf-16-le"),
    "utf-16 big-endian, unmarked": lambda text: text.encode("utf-16-be"),
    "utf-32": lambda text: text.encode("utf-32"),
    "cp1252": lambda text: text.encode("cp1252"),
    "gzip": lambda text: gzip.compress(text.encode()),
    "gzip of utf-16": lambda text: gzip.compress(text.encode("utf-16")),
    "crlf": lambda text: text.replace("\n", "\r\n"),
    "cr": lambda text: text.replace("\n", "\r"),
    "doubled cr": lambda text: text.replace("\n", "\r\r\n"),
    "mixed line ends": lambda text: text.replace("\n", "\r\n", 2),
    "no last line end": str.rstrip,
    "empty lines": lambda text: "\n" + text.replace("\n", "\n\n"),
    "lines of spaces": lambda text: text.replace("\n", "\n   \n"),
    "dos end mark": lambda text: text + "\x1a",
    "nul in a note": lambda text: text.replace("café", "café\\u0000" if "{" in text else "café\0"),
    "exponents": lambda text: text.replace("37.751", "3.7751E+01"),
    "upper-case names": lambda text: re.sub("entity|time|lat|lon", lambda m: m[0].upper(), text),
}
CSV_FORMS = {
    "tabs": CSV.replace(",", "\t"),
    "bars": CSV.replace(",", "|"),
    "aligned with spaces": each_line(lambda line: "".join(f"{c:>22}" for c in line.split(","))),
    "semicolons": CSV.replace(",", ";"),
    "decimal commas": EUROPEAN,
    "quoted decimal commas": re.sub(r"(-?\d+)\.(\d+)", r'"\1,\2"', CSV),
    "thousands points": EUROPEAN.replace("1500", "1.500"),
    "thousands spaces": EUROPEAN.replace("1500", "1\u00a0500,0"),
    "thousands commas": CSV.replace("1500", '"1,500"'),
    "units": CSV.replace("1500", "1500 m").replace("37.751", "37.751°"),
    "typographic minus": CSV.replace(",-", ",−"),
    "negatives in brackets": re.sub(r",-([\d.]+)", r",(\1)", CSV),
    "trailing minus": re.sub(r",-([\d.]+)", r",\1-", CSV),
    "full-width digits": CSV.replace("37.751", "３７．７５１"),
    "hemispheres": CSV.replace("-33.5", "33.5 S").replace("-122.278", "W122.278"),
    "minutes and seconds": CSV.replace("-33.5", "33°30′0″S").replace("151.25", "151º 15' E"),
    "all quoted": each_line(lambda line: '"' + line.replace(",", '","') + '"'),
    "quoted and padded": each_line(lambda line: '"' + line.replace(",", '" , "') + '"'),
    "padded": CSV.replace(",", " , "),
    "separator line": "sep=;\n" + EUROPEAN,
    "title": "Fleet export, March 2024\n\n" + CSV,
    "export details": "Exported,2024-03-20,3\nTime,12:00\n,,,,,\n" + CSV,
    "title with a quote": '"Fleet export\n' + CSV,
    "comments": "# positions\n# " + CSV,
    "group names above": "Who,When,Where,,,\n" + CSV,
    "trailing separator": each_line(lambda line: line + ","),
    "trailing separator below the header": CSV.replace("tea", "tea,"),
    "rows of separators": CSV + ",,,,,\n" * 3,
    "index column": each_line(lambda line: ("," if line == HEADER else "5,") + line),
    "reversed columns": each_line(lambda line: ",".join(line.split(",")[::-1])),
    "names in words": CSV.replace(
        HEADER, "Vehicle ID,Time (UTC),Latitude [deg],Longitude [deg],Accuracy (m),Note"
    ),
    "line break in a note": CSV.replace("café", '"two\nlines, ""quoted"""'),
    "inch mark in a note": CSV.replace("café", '5" nail'),
    "ids as formulas": CSV.replace("007", '"=""007"""'),
    "short rows": CSV.replace(",tea", ""),
    "date and time apart": CSV.replace("time", "date,time").replace("T", ","),
}
JSON_FORMS = {
    "array": json.dumps(OBJECTS),
    "indented array": json.dumps(OBJECTS, indent=2),
    "array, an object a line": "[\n" + ",\n".join(map(json.dumps, OBJECTS)) + "\n]",
    "indented objects": "\n".join(json.dumps(item, indent=2) for item in OBJECTS),
    "arrays on lines": json.dumps(OBJECTS[:2]) + "\n" + json.dumps(OBJECTS[2:]),
    "wrapped": json.dumps({"count": 3, "errors": [], "records": OBJECTS}),
    "a list to a column": json.dumps({name: [o[name] for o in OBJECTS] for name in OBJECTS[0]}),
    "numbers as text": re.sub(r": (-?[\d.]+)", r': "\1"', JSON_LINES),
    "number as id": JSON_LINES.replace('"7"', "7"),
    "whole number with a point as id": JSON_LINES.replace('"7"', "7.0"),
    "trailing comma": JSON_LINES.replace("}", ",}"),
    "nested": re.sub(r'("lat.*), "acc', r'"position": {\1}, "acc', JSON_LINES),
    "other lists": JSON_LINES.replace('"café"', '[{"tag": 1}]'),
    "geojson": json.dumps(
        {
            "type": "FeatureCollection",
            "features": [
                {
                    "type": "Feature",
                    "geometry": {"type": "Point", "coordinates": [lon, lat]},
                    "properties": {"entity": entity, "time": time, "accuracy_m": accuracy_m},
                }
                for entity, time, lat, lon, accuracy_m in RECORDS
            ],
        }
    ),
}
WITH_A_STRAY_LINE = {
    "units row": "\n".join([HEADER, ",UTC,deg,deg,m,", *ROWS]),
    "totals row": CSV + "Total,,42.0,-93.4,1520.5,\n",
    "repeated header": "\n".join([HEADER, ROWS[0], HEADER, *ROWS[1:]]),
    "fenced csv": f"```csv\n{CSV}```\n",
    "fenced json": f"```json\n{JSON_LINES}```\n",
    "comment above json": "// positions\n" + JSON_LINES,
    "json cut at the start": 'at": 3}\n' + JSON_LINES,
    "json cut at the end": JSON_LINES + '{"entity": "x", "ti',
}


@pytest.mark.parametrize("text", [CSV, JSON_LINES], ids=["csv", "jsonl"])
@pytest.mark.parametrize("form", ANY_TEXT)
def test_encodings_and_line_ends(read, form, text):
    assert read(ANY_TEXT[form](text)).rows() == RECORDS
    assert "rows:" not in read.said


@pytest.mark.parametrize("form", CSV_FORMS | JSON_FORMS)
def test_layouts_and_spellings(read, form):
    assert read((CSV_FORMS | JSON_FORMS)[form]).rows() == RECORDS
    assert "rows:" not in read.said


@pytest.mark.parametrize("form", WITH_A_STRAY_LINE)
def test_stray_lines_are_reported_and_cost_no_record(read, form):
    assert read(WITH_A_STRAY_LINE[form]).rows() == RECORDS
    assert "skipped" in read.said


def test_result_has_the_record_schema(read):
    assert read(CSV).dtypes == [pl.String, pl.Int64, pl.Float64, pl.Float64, pl.Float64]
    assert read(CSV.replace("accuracy_m", "speed")).columns == ["entity", "time", "lat", "lon"]


@pytest.mark.parametrize(
    ("cells", "ids"),
    [
        (["1000.0", "7.0"], ["1000", "7"]),
        (["7.0", "7", "1.000", "Jose\u0301"], ["7.0", "7", "1.000", "Jose\u0301"]),
    ],
)
def test_ids_stay_as_written_unless_all_became_floats(read, cells, ids):
    text = "id,time,lat,lon\n" + "".join(f"{cell},1211033104,1,2\n" for cell in cells)
    assert read(text)["entity"].to_list() == ids


def test_a_guessed_code_page_is_said_and_can_be_named(read):
    data = CSV.replace("José", "Иван").replace("é", "e").encode("cp1251")
    read(data)
    assert "--encoding" in read.said
    assert read(data, left_encoding="cp1251")["entity"][1] == "Иван"
    assert read(CSV.encode("utf-16"), encoding="cp1251").rows() == RECORDS
    with pytest.raises(SlimError, match="--encoding"):
        read(data, encoding="klingon")


def test_a_stray_byte_in_utf8_costs_only_the_id_that_holds_it(read):
    data = CSV.replace("tea", "чай").encode()
    assert read(data.replace("café".encode(), b"caf\xe9")).rows() == RECORDS
    assert read(data.replace(b"007", b"0\xe97")).rows() == RECORDS[1:]
    assert "1 undecodable (line 2)" in read.said


@pytest.mark.parametrize("name", ["a (copy 2)/[x].CSV", "données/公.txt", "no-suffix", "*.parquet"])
def test_the_name_does_not_matter(read, name):
    path = read.save(CSV, name)
    assert read(path).rows() == RECORDS
    read(path).write_parquet(path)
    assert read(path).rows() == RECORDS


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("", "no records"),
        ("\n\n", "no records"),
        (HEADER, "no records"),
        ("[]", "no records"),
        (b"PK\x03\x04....", "save the sheet as CSV"),
        (gzip.compress(CSV.encode())[:-9], "cut short"),
        (b"PAR1 and no more", "cannot read"),
        (bytes(range(16)) * 50, "not text"),
        (json.dumps(OBJECTS, indent=2)[:-30], "JSON breaks at line"),
        ("[" * 100_000, "nested too deeply"),
    ],
    ids=lambda value: value[:12] if isinstance(value, str) else "bytes",
)
def test_a_file_that_cannot_be_read_gets_one_line(read, content, cause):
    with pytest.raises(SlimError, match=cause) as caught:
        read(content)
    assert "records.csv" in str(caught.value)
    assert "\n" not in str(caught.value)
