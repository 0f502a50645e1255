"""Seeded: any records survive any mix of forms, and damage never gives a traceback."""

import csv
import io
import json
import random
from contextlib import suppress
from datetime import datetime
from zoneinfo import ZoneInfo

import polars as pl
import pytest

from slim_stream.errors import SlimError
from slim_stream.reading import read_pairs, write_links

ZONE = "Australia/Adelaide"
TIME_FORMS = [
    lambda moment: int(moment.timestamp()),
    lambda moment: int(moment.timestamp()) * 10**9,
    datetime.isoformat,
    lambda moment: f"{moment:%Y-%m-%d %H:%M:%S}",
    lambda moment: f"{moment:%d.%m.%Y %H:%M:%S}",
    lambda moment: f"{moment:%m/%d/%y %I:%M:%S %p}",
]


def any_id(rng):
    return "".join(rng.choices("007aZé公 ,;|'\"=-\n", k=rng.randint(1, 6))).strip() or "0"


def any_file(rng):
    records = [
        (
            any_id(rng),
            rng.randrange(10**9, 17 * 10**8),
            rng.uniform(-90, 90),
            rng.uniform(-180, 180),
        )
        for _ in range(30)
    ]
    spell = rng.choice(TIME_FORMS)
    order = rng.sample(range(4), 4)
    rows = [(e, spell(datetime.fromtimestamp(t, ZoneInfo(ZONE))), *at) for e, t, *at in records]
    rows = [[row[i] for i in order] for row in [("UID", "Timestamp", "lat", "lng"), *rows]]
    text = io.StringIO()
    if rng.random() < 0.3:
        text.writelines(json.dumps(dict(zip(rows[0], row, strict=True))) + "\n" for row in rows[1:])
    else:
        quoting = rng.choice([csv.QUOTE_MINIMAL, csv.QUOTE_ALL])
        csv.writer(text, delimiter=rng.choice(",;\t|"), quoting=quoting).writerows(rows)
    data = text.getvalue().encode(rng.choice(["utf-8", "utf-8-sig", "utf-16"]))
    return data, [(entity, time * 1000, lat, lon) for entity, time, lat, lon in records]


@pytest.mark.parametrize("seed", range(40))
def test_records_survive_any_form(read, seed):
    data, records = any_file(random.Random(seed))
    assert read(data, timezone=ZONE).rows() == records


@pytest.mark.parametrize("seed", range(60))
def test_damage_gives_valid_records_or_one_line(read, seed):
    rng = random.Random(seed)
    data = bytearray(any_file(rng)[0])
    for _ in range(rng.choice([1, 5, 50])):
        at = rng.randrange(len(data))
        data[at : at + rng.randrange(4)] = rng.choice([rng.randbytes(2), b'"', b"\n", b"\r", b"9"])
    path = read.save(bytes(data[: rng.choice([len(data), rng.randrange(200)])]))
    with suppress(SlimError):
        read_pairs(path, len)
    try:
        records = read(path, timezone=ZONE)
    except SlimError as error:
        assert "\n" not in str(error)
    else:
        assert records.null_count().row(0) == (0, 0, 0, 0)
        assert records["lat"].is_between(-90, 90).all()


@pytest.mark.parametrize("seed", range(20))
def test_links_read_back(tmp_path, seed):
    rng = random.Random(seed)
    pairs = {(any_id(rng), any_id(rng)) for _ in range(20)}
    frame = pl.DataFrame(sorted(pairs), ["left", "right"], orient="row")
    write_links(frame.with_columns(score=1.0, probability=0.5), tmp_path / "links.csv")
    assert read_pairs(tmp_path / "links.csv", len) == pairs
