import json

import polars as pl
import pytest

from slim_stream.errors import SlimError
from slim_stream.reading import read_pairs, write_links, write_records

PAIRS = {("007", "b1"), ("7", "b2")}


def links(*pairs):
    frame = pl.DataFrame(pairs, {"left": pl.String, "right": pl.String}, orient="row")
    return frame.with_columns(score=1.5, probability=pl.lit(None, pl.Float64))


@pytest.mark.parametrize(
    "content",
    [
        "left,right\n007,b1\n7,b2\n",
        "score,Right ID,Left ID\n1,b1,007\n2,b2,7\n",
        "007,b1\n\n7,b2\n",
        "007 b1\n7 b2\n",
        "taxi;phone\r\n007;b1\r\n7;b2\r\n",
        "user_id_1,user_id_2\n007,b1\n7,b2\n",
        ",taxi,phone\n0,007,b1\n1,7,b2\n",
        "Known pairs\n\nleft\tright\n007\tb1\n7\tb2\n".encode("utf-16"),
        '{"left": "007", "right": "b1"}\n{"left": 7, "right": "b2"}\n',
        '[["007", "b1"], [7, "b2"]]',
        '{"links": [{"left": "007", "right": "b1"}, {"left": "7", "right": "b2"}], "next": null}',
    ],
)
def test_forms_of_pairs(read, content):
    assert read_pairs(read.save(content), read.notices.append) == PAIRS


def test_a_first_row_like_the_others_is_a_pair(read):
    assert read_pairs(read.save("ann lee,bob\nsid,david\n"), len) == {
        ("ann lee", "bob"),
        ("sid", "david"),
    }


@pytest.mark.parametrize("content", ["", "left,right,score\n", '{"links": [], "next": null}'])
def test_no_links(read, content):
    assert read_pairs(read.save(content), len) == set()


def test_events_are_folded(read):
    events = [
        ("snapshot", "007", "b9"),
        ("snapshot", "8", "b8"),
        ("linked", "7", "b2"),
        ("linked", "9", "b3"),
        ("updated", "007", "b1"),
        ("unlinked", "8", None),
        ("unlinked", "9", "b3"),
    ]
    lines = (json.dumps({"event": e, "left": left, "right": right}) for e, left, right in events)
    assert read_pairs(read.save("\n".join(lines)), len) == PAIRS


def test_bad_pairs(read):
    path = read.save("left,right\n007,b1\n7,b2\n8,\n")
    assert read_pairs(path, read.notices.append) == PAIRS
    assert "1 bad_id (line 4)" in read.said
    with pytest.raises(SlimError, match="one column"):
        read_pairs(read.save("a\nb\n"), len)


def test_formulas_stay_text_and_read_back(tmp_path):
    ids = ["=1+1", "+1", "-7", "@a", "\tx", "'=1", "''-", "'a", '="7"', "a,b"]
    write_links(links(*zip(ids, ids, strict=True)), tmp_path / "links.csv")
    cells = pl.read_csv(tmp_path / "links.csv", infer_schema=False)
    assert not cells["left"].str.contains(r"^[-=+@\t]").any()
    assert read_pairs(tmp_path / "links.csv", len) == set(zip(ids, ids, strict=True))


def test_links_go_to_standard_output(capsys):
    write_links(links(("é", "007")), None)
    assert capsys.readouterr().out == "left,right,score,probability\né,007,1.5,\n"


def test_a_failed_write_leaves_the_old_file(tmp_path, monkeypatch):
    def fail(_):
        raise OSError(28, "No space left on device")

    path = tmp_path / "links.csv"
    path.write_text("old")
    monkeypatch.setattr("os.fsync", fail)
    with pytest.raises(SlimError, match="No space left"):
        write_links(links(("a", "b")), path)
    assert [file.read_text() for file in tmp_path.iterdir()] == ["old"]


def test_a_rewritten_file_keeps_its_permissions(tmp_path):
    path = tmp_path / "links.csv"
    path.touch(0o600)
    write_links(links(("a", "b")), path)
    assert path.stat().st_mode & 0o777 == 0o600


@pytest.mark.parametrize("name", ["absent/links.csv", "."])
def test_an_unwritable_path_gets_one_line(tmp_path, name):
    with pytest.raises(SlimError, match="cannot write"):
        write_links(links(("a", "b")), tmp_path / name)


@pytest.mark.parametrize("name", ["left.csv", "left.parquet"])
def test_records_read_back(read, tmp_path, name):
    times = [1_211_033_104_000, 1_211_033_104_250]
    frame = pl.DataFrame({"entity": ["007", "7"], "time": times, "lat": 1.5, "lon": -2.25})
    write_records(frame, tmp_path / name)
    assert read(tmp_path / name).equals(frame)
    assert "UTC" not in read.said
