import re

import numpy as np
import polars as pl
import pytest
from playwright.sync_api import expect

from slim_stream.batch import picking
from slim_stream.batch.picking import HeldApart
from slim_stream.batch.risk import Finding
from slim_stream.batch.safeguards import AS_IT_IS
from slim_stream.batch.sources import load_alone
from slim_stream.settings import Settings
from tests.support.workers import run
from tests.support.worlds import fleet
from tests.web.browser import MARKUP_ID, open_tab

WORLD = fleet(entities=24, records=200, days=3)


@pytest.mark.parametrize("is_later", [False, True])
def test_a_sample_shares_no_record_with_the_file_and_everyone_is_sought_once(monkeypatch, is_later):
    records = load_alone(pl.concat([WORLD.left] * 2), Settings(), print)[0].distinct()
    rng, seen, real = np.random.default_rng(1), [], picking.matches
    monkeypatch.setattr(picking, "matches", lambda *given: seen.append(given) or real(*given))
    held = HeldApart.of(records, 10, is_later, rng)
    sought = pl.concat(held.try_half(half, AS_IT_IS, rng) for half in range(2))["key"]
    assert sorted(sought) == records.firsts()[held.can_be_tested].tolist() != []
    for file, sample, *_ in seen:
        assert not {*map(tuple, file.rows[:, 1:])} & {*map(tuple, sample.rows[:, 1:])}
        assert set(np.unique(sample.entity, return_counts=True)[1]) == {10}
        assert (file.time.max() < sample.time.min()) == is_later


def test_wilsons_interval():
    assert Finding("", 6, 8, 10).interval == pytest.approx((0.490, 0.943), abs=0.001)
    assert Finding("", 6, 0, 10).interval == pytest.approx((0, 0.278), abs=0.001)


def test_the_table_the_csv_and_the_page(tmp_path):
    first, second = WORLD.truth["left"][:2]
    left = WORLD.left.with_columns(pl.col("entity").replace({first: MARKUP_ID, second: "=1+1"}))
    left.write_parquet(tmp_path / "left.parquet")
    WORLD.right.write_parquet(tmp_path / "right.parquet")
    outputs = "-o", tmp_path / "risk.csv", "--report", tmp_path / "risk.html"
    against = "--against", tmp_path / "right.parquet"
    done = run("risk", tmp_path / "left.parquet", "--sizes", "40,5000", *against, *outputs)

    shares = [int(each) for each in re.findall(r"as it is +(\d+)%", done.stdout)]
    assert shares[0] > 90
    assert shares[1] == pytest.approx(50, abs=5)  # half of them are in the second source
    assert "lower bound, not proof of anonymity" in done.stdout
    assert "a sample of 5000" in done.stdout
    assert "% times cut to the day" in done.stderr
    entities = pl.read_csv(tmp_path / "risk.csv")
    assert len(entities) == 24
    assert entities.filter(entity="'=1+1")["picked_out_by"].item() == 40
    assert entities["probability_against"].count() == 12

    text = (tmp_path / "risk.html").read_text()
    assert not any(f"{lat:.3f}"[:-1] in text for lat in left["lat"][::20])
    with open_tab() as tab:
        tab.page.goto((tmp_path / "risk.html").as_uri())
        expect(tab.page.locator("#caveat")).to_contain_text("lower bound")
        expect(tab.page.locator(".bar")).to_have_count(len(re.findall(r"% to \d", done.stdout)))
        tab.page.set_viewport_size({"width": 360, "height": 740})
        expect(tab.page.locator("html")).to_have_js_property("scrollWidth", 360)
        assert (tab.errors, len(tab.urls), tab.page.locator("img").count()) == ([], 1, 0)


@pytest.mark.parametrize(
    ("flags", "cause"), [([], "no sample can be held apart"), (["--sizes", "3"], "from 6 up")]
)
def test_what_cannot_be_measured_is_one_line(tmp_path, flags, cause):
    WORLD.left[:30].write_csv(tmp_path / "few.csv")
    done = run("risk", tmp_path / "few.csv", *flags)
    assert (done.returncode, cause in done.stderr.splitlines()[-1]) == (1, True)
