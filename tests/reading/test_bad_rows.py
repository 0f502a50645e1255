import time

import pytest

from slim_stream.errors import SlimError

HEADER = "entity,time,lat,lon,accuracy_m\n"
GOOD = "a,1211033104,37.75134,-122.39488,\n"


@pytest.mark.parametrize(
    ("row", "reason"),
    [
        (",1211033104,1,2", "missing_field"),
        ("b,1211033104,1", "missing_field"),
        ("é" * 129 + ",1211033104,1,2", "bad_id"),
        ("3.52099E+14,1211033104,1,2", "bad_id"),
        ("b,soon,1,2", "bad_time"),
        ("b,-1,1,2", "bad_time"),
        ("b,nan,1,2", "bad_time"),
        ("b,1e400,1,2", "bad_time"),
        ("b,2023-02-30T00:00:00Z,1,2", "bad_time"),
        ("b,1969-12-31T23:59:59Z,1,2", "bad_time"),
        (f"b,{time.time() + 2 * 86_400:.0f},1,2", "future_time"),
        *(
            (f"b,1211033104,{lat},2", "bad_coordinates")
            for lat in ("90.0001", "NaN", "inf", "n/a", "#REF!", "about 3", "3 E")
        ),
        ("b,1211033104,1,-180.5", "bad_coordinates"),
        ("b,1211033104,0,0.0", "null_island"),
        ("b,1211033104,1,2,-1", "bad_accuracy"),
        ("b,1211033104,1,2,1000001", "bad_accuracy"),
        ("b,1211033104,1,2,high", "bad_accuracy"),
        ("b,1211033104,37,75,12,39", "undecodable"),
        ('"b,1211033104,1,2', "undecodable"),
    ],
    ids=lambda text: text[-24:] if "e" in text or "1211" in text else "ahead",
)
def test_a_bad_row_is_counted_and_costs_no_other(read, row, reason):
    assert read(f"{HEADER}{GOOD}\n{row}\n{GOOD}")["entity"].to_list() == ["a", "a"]
    assert f"skipped 1 of 3 rows: 1 {reason} (line 4)" in read.said
    assert "37.7" not in read.said


def test_the_limits_themselves_are_valid(read):
    rows = f"{'é' * 128},0,90,-180,0\nb,{time.time() + 80_000:.0f},0,180,1000000\nc,5,1,0,NA\n"
    assert read(HEADER + rows)["accuracy_m"].to_list() == [0, 1_000_000, None]


def test_line_numbers_count_titles_and_line_breaks_in_cells(read):
    read(f'Title\n\n{HEADER}"a\nb",1211033104,1,2,\n{GOOD}b,1211033104,0,0,\n')
    assert "null_island (line 7)" in read.said


def test_json_lines_are_refused_one_by_one(read):
    good = '{"entity": "a", "time": 1211033104, "lat": 1, "lon": 2}\n'
    bad = ["{oops\n", "17\n", *(good.replace('"a"', id_) for id_ in ("true", '""', "null"))]
    assert len(read(good * 6 + "".join(bad) + good.replace('"a"', '"\\ud800"'))) == 6
    assert "3 undecodable (lines 7, 8, 12), 2 bad_id (lines 9, 10), 1 missing_field" in read.said


def test_many_bad_rows_take_one_line(read):
    read(HEADER + GOOD * 20 + "b,1,0,0,\n" * 12)
    assert "12 null_island (lines 22, 23, 24, 25, 26 and 7 more)" in read.said


def test_a_file_that_is_mostly_bad_is_an_error(read):
    with pytest.raises(SlimError, match=r"2 of 3 rows are bad: 2 bad_time.*--time-format"):
        read(HEADER + GOOD + "b,soon,1,2,\n" * 2)
