import numpy as np
import pytest

from slim_stream.batch.linkage import link_records
from slim_stream.geo.records import LEFT, RIGHT, Records, entity_keys
from slim_stream.methods.slim import Slim
from slim_stream.settings import LinkageSettings
from tests.support import plain
from tests.support.towns import town


def link(records, ids, **changes):
    settings = LinkageSettings(**{"method": "slim", "threshold": "none"} | changes)
    return link_records(plain.table(Records, records), ids, settings)


def links_of(linkage):
    columns = linkage.columns()
    pairs = zip(columns["left"], columns["right"], strict=True)
    return dict(zip(pairs, columns["score"], strict=True))


def commuters(names_by_side, visits=6):
    """Entities with the same first letter make the same journey."""
    records, ids = [], {}
    for side, names in enumerate(names_by_side):
        for key, name in zip(entity_keys(side, names).tolist(), names, strict=True):
            ids[key] = name
            records += [plain.record(key, 900 * w, ord(name[0]) - 60, 9) for w in range(visits)]
    return records, ids


@pytest.mark.parametrize("candidates", ["all", "lsh", "auto"])
@pytest.mark.parametrize(
    ("regions", "changes"),
    [
        (False, {}),
        (False, {"bucket_limit": 40}),
        (True, {"level": 13, "max_speed": 40, "length_weight": 1}),
        (False, {"level": 15, "window": "1h", "proximity_floor": -2, "bucket_limit": 4}),
    ],
)
def test_the_batch_equals_algorithm_one(candidates, regions, changes):
    records, ids = town(len(changes), people=16, regions=regions)
    changes = changes | {
        "candidates": candidates,
        "signature_step": "2h",
        "signature_horizon": "12h",
    }
    scores = plain.scores(records, LinkageSettings(**changes), Slim.plan)
    edges = {(ids[u], ids[v]): score for (u, v), score in scores.items() if score > 0}
    expected = {pair: edges[pair] for pair in plain.greedy_matching(edges)}
    linkage = link(records, ids, **changes)
    assert linkage.work["candidates"] == len(scores)
    assert links_of(linkage) == pytest.approx(expected, abs=1e-4)
    assert list(links_of(linkage)) == list(expected)
    assert len(expected) >= 5


def test_order_and_repeats_change_nothing():
    records, ids = town(1, regions=True)
    shuffled = np.random.default_rng(0).permutation(records + records[::3]).tolist()
    assert links_of(link(shuffled, ids)) == links_of(link(records, ids)) != {}


def test_an_entity_takes_no_part_until_its_sixth_distinct_record():
    records, ids = commuters([["a", "b"], ["a", "b"]])
    thin, thin_ids = commuters([["c"], ["c"]], visits=5)
    linkage = link(records + thin + thin, ids | thin_ids)
    assert links_of(linkage) == links_of(link(records, ids))
    assert list(links_of(linkage)) == [("a", "a"), ("b", "b")]
    assert linkage.work["thin_entities"] == 2


def test_ties_are_broken_by_id():
    names = [f"a{number}" for number in range(6)]
    linkage = link(*commuters([[*names, "b"], [*names[::-1], "c"]]))
    assert list(links_of(linkage)) == [(name, name) for name in names]


def test_a_fixed_threshold_keeps_the_links_that_reach_it():
    records, ids = town(2)
    every = links_of(link(records, ids))
    least = sorted(every.values())[3]
    kept = {pair: score for pair, score in every.items() if score >= least}
    assert links_of(link(records, ids, threshold=least)) == kept


def test_expired_records_count_for_nothing():
    records, ids = town(3)
    stale = [(entity, time_ms - 30 * 86_400_000, place) for entity, time_ms, place in records]
    linkage = link(records + stale, ids, retention="2d")
    assert links_of(linkage) == links_of(link(records, ids))
    assert linkage.work["records_expired"] == len(stale)


@pytest.mark.parametrize("candidates", ["all", "lsh", "auto"])
@pytest.mark.parametrize("names", [[[], []], [["a", "b"], []], [[], ["a", "b"]]])
def test_an_empty_side_gives_no_links(names, candidates):
    assert links_of(link(*commuters(names), candidates=candidates)) == {}


@pytest.mark.parametrize("regions", [False, True])
def test_evidence_adds_up_to_the_score(regions):
    records, ids = town(4, visits=80, regions=regions)
    linkage = link(records, ids, candidates="all")
    links, alibis = links_of(linkage), 0
    for key, name in ids.items():
        own, rivals = linkage.explain(key).values()
        expected = [pair for pair in links if name in pair]
        assert ([(own.left, own.right)] if own else []) == expected
        for pair in filter(None, [own, *rivals]):
            told = pair.evidence
            shown = sum(step.weight for step in told.supporting + told.opposing)
            assert shown + told.rest == pytest.approx(pair.score)
            assert told.timeline[-1][1] == pytest.approx(pair.score)
            alibis += told.alibis
    assert alibis


@pytest.mark.parametrize("side", [LEFT, RIGHT])
def test_an_unknown_entity_has_no_link_and_no_rivals(side):
    (key,) = entity_keys(side, ["nobody"]).tolist()
    assert link(*town(5)).explain(key) == {"link": None, "rivals": []}
