import json
import random

import numpy as np
import polars as pl
import pytest

from slim_stream.batch.sources import link_sources
from slim_stream.batch.verdicts import load_verdicts
from slim_stream.errors import SlimError
from slim_stream.geo.periods import OPEN
from slim_stream.matching.verdicts import DIFFERENT, KINDS, SAME, Book, Entry, Verdicts
from slim_stream.messages import Verdict
from slim_stream.settings import Settings
from slim_stream.simulation import simulate
from slim_stream.timed import binding
from slim_stream.timed.offers import Couples
from slim_stream.timed.runs import NAT
from slim_stream.timed.spells import Bouts
from tests.support.workers import run
from tests.support.worlds import fleet


def load(tmp_path, text, is_timed=True):
    (tmp_path / "verdicts.csv").write_text(text)
    return load_verdicts(tmp_path / "verdicts.csv", is_timed, lambda _: None).rows.tolist()


@pytest.mark.parametrize(
    "text",
    [
        "007,'=b,same,2024-03-04T08:00:00Z,\n007,c,different,,\n007,c,different,,",
        "Verdict;Right;Left;Since\nSame ;'=b;007;2024-03-04 08:00:00\ndifferent;c;007;\n",
        '{"left": "007", "right": "=b", "verdict": "same", "since": "2024-03-04T09:00:00+01:00"}\n'
        '{"left": "007", "right": "c", "verdict": "different", "since": null}',
    ],
)
def test_spellings(tmp_path, text):
    plain = "left,right,verdict,since\n007,=b,same,2024-03-04T08:00:00Z\n007,c,different,"
    assert load(tmp_path, text) == load(tmp_path, plain)
    assert {tuple(row[2:]) for row in load(tmp_path, text)} == {
        (1_709_539_200_000, OPEN, SAME),
        (-OPEN, OPEN, DIFFERENT),
    }


@pytest.mark.parametrize(
    ("rows", "cause"),
    [
        ("a,b,same\na,c,same", "line 3 contradicts line 2: 'a' and 'b' .* one partner"),
        ("a,b,same\nc,b,same", "line 3 contradicts line 2"),
        ("a,b,different\na,b,same", "line 3 contradicts line 2: .* different;"),
        ("a,b,same\nc,d,yes", "line 3: .* same or different"),
        ("a,,same", "line 2: a verdict needs left and right"),
        ("a,b\ufffd,same", "line 2: .* not UTF-8"),
        ("a,b,same,noon", "line 2: write since and until"),
        ("a,b,same,2024-03-04T08:00:00Z", "line 2: .* --pairing timed"),
    ],
)
def test_a_bad_row_stops_it_and_is_named(tmp_path, rows, cause):
    with pytest.raises(SlimError, match=cause):
        load(tmp_path, f"left,right,verdict,since\n{rows}\n", is_timed=False)


def test_a_header_alone_is_no_verdicts(tmp_path):
    assert load(tmp_path, "left,right,verdict\n") == []


@pytest.mark.parametrize("flags", [[], ["--method", "likelihood", "--pairing", "timed"]])
def test_link_is_bound_and_says_so(tmp_path, flags):
    world = fleet(entities=20, records=400)
    (a, b), (c, d), (e, f) = world.truth["left", "right"][:3].rows()
    for side in ("left", "right"):
        getattr(world, side).write_parquet(tmp_path / f"{side}.parquet")
    (tmp_path / "v.csv").write_text(f"{a},{d},same\n{e},{f},different\nnobody,x,same\n")
    given = tmp_path / "left.parquet", tmp_path / "right.parquet", "--verdicts", tmp_path / "v.csv"
    done = run("link", *given, *flags, "--explain", a, "-o", tmp_path / "links.csv")
    links = pl.read_csv(tmp_path / "links.csv")
    assert links.filter("confirmed")["left", "right"].rows() == [(a, d)]
    assert not {(a, b), (c, d), (e, f)} & set(links["left", "right"].rows())
    assert len(links) == 8
    assert "agrees with 0 of 2 verdicts; 1 more" in done.stderr
    assert json.loads(done.stdout)["link"]["confirmed"]


def test_right_verdicts_on_every_link_bring_in_few_wrong_ones():
    world, settings = simulate("checkins", entities=1500), Settings(method="likelihood")
    truth = set(world.truth.iter_rows())

    def linked(verdicts):
        linkage = link_sources(world.left, world.right, settings, print, verdicts=verdicts)
        return {(link.left, link.right): link.score for link in linkage.links("likelihood")}

    before = linked(None)
    said = (Verdict(left=a, right=b, verdict=KINDS[(a, b) in truth]) for a, b in before)
    after = linked(Verdicts.of_entries(map(Entry.of, said)))
    kept = before.keys() & truth
    assert {pair: after[pair] for pair in kept} == pytest.approx({x: before[x] for x in kept})
    assert len(after.keys() - truth) <= len(before.keys() - truth)


@pytest.mark.parametrize("seed", range(30))
def test_at_each_instant_timed_links_obey_the_verdicts(seed):
    chance, book = random.Random(seed), Book()

    def stretch():
        pair = chance.randrange(3), (1 << 62) + chance.randrange(3)
        return *pair, *sorted(chance.sample(range(40), 2))

    for entry in (Entry(*stretch(), chance.choice([SAME, DIFFERENT])) for _ in range(4)):
        if not book.objection(entry):
            book.enter(entry)
    by_pair = {each[:2]: each for each in (stretch() for _ in range(6))}
    left, right, since, until = np.array([*by_pair.values()]).T
    ends = {"since": since, "begun": since, "until": until, "through": until, "reach": OPEN}
    pair = Couples.joining(left, right).pair
    bouts = Bouts(pair=pair, left=left, right=right, odds=99 * NAT, evidence=0, **ends).sorted()
    verdicts = book.standing()
    links = binding.match(bouts, verdicts).merge(binding.confirmed_links(verdicts))
    for time in range(45):
        now, said = (x[(x.since <= time) & (time <= x.until)] for x in (links, verdicts))
        pairs = list(zip(now.left.tolist(), now.right.tolist(), strict=True))
        assert len(set(now.left)) == len(set(now.right)) == len(pairs)
        for entry in map(Entry._make, said.rows.tolist()):
            assert ((entry.left, entry.right) in pairs) == (entry.kind == SAME)
