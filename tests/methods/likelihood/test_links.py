"""The likelihood method from records to links, on small worlds with known answers."""

import numpy as np
import pytest

from slim_stream.geo.records import entity_keys
from tests.support.lives import (
    DAY_S,
    HOUR_S,
    check_in,
    drive,
    link,
    right_and_wrong,
    rows,
    travel,
    world,
)


def blurred(error_km, accuracy_m=None):
    def distort(rng, times_s, places_km):
        return times_s, places_km + rng.normal(0, error_km, (len(times_s), 2)) @ [1, 1j], accuracy_m

    return distort


def sometimes_a_region(rng, times_s, places_km):
    vague = rng.random(len(times_s)) < 0.3
    error_km = vague * (rng.normal(0, 3, (len(times_s), 2)) @ [1, 1j])
    return times_s, places_km + error_km, vague * 4500.0


def dated(rng, times_s, places_km):
    return times_s - times_s % DAY_S, places_km


WORLDS = {
    "cars": {"life": drive},
    "long histories": {"life": lambda rng: drive(rng, 5000)},
    "pedestrians": {"life": lambda rng: travel(rng, 600, days=0.5, speed_kmh=3, area_km=0.6)},
    "aircraft": {"life": lambda rng: travel(rng, 400, days=2, speed_kmh=800, area_km=3000)},
    "check-ins": {"life": check_in},
    "shared records": {"life": drive, "shared": True},
    "position error": {"life": drive, "right": blurred(0.5)},
    "regions": {"life": drive, "right": blurred(1.5, accuracy_m=2000)},
    "some regions": {"life": drive, "right": sometimes_a_region},
    "dates": {"life": check_in, "right": dated},
    "dates of shared records": {"life": drive, "shared": True, "right": dated},
}


@pytest.mark.parametrize("name", WORLDS)
def test_common_entities_are_linked_with_no_setting(name):
    right, wrong = right_and_wrong(link(world(**WORLDS[name])))
    assert right >= 14
    assert wrong == 0


@pytest.mark.parametrize("life", [drive, check_in])
def test_full_overlap_links_everyone(life):
    linkage = link(world(life, common=30))
    assert right_and_wrong(linkage) == (30, 0)
    assert linkage.decision.matching.expected_precision > 0.95
    assert not linkage.decision.notices


@pytest.mark.parametrize("life", [drive, check_in])
def test_no_overlap_links_nobody_and_says_so(life):
    linkage = link(world(life, common=0))
    assert right_and_wrong(linkage) == (0, 0)
    assert [notice.code for notice in linkage.decision.notices] == ["weak_evidence"]


PLAIN_PATHS = {
    "standing": lambda number, hours: 0j * hours + 5 * number,
    "walking": lambda number, hours: 4 * hours + 8j * number,
    "driving": lambda number, hours: 60 * hours * 1j**number + 3 * number,
    "far apart": lambda number, hours: hours + 900j * number,
}


@pytest.mark.parametrize("path", PLAIN_PATHS)
@pytest.mark.parametrize("records", [6, 40])
@pytest.mark.parametrize(("every_s", "lag_s"), [(600, 0), (600, 30), (600, 540), (3600, 1800)])
def test_three_plain_partners_get_three_links(path, records, every_s, lag_s):
    parts = []
    for side, number in np.ndindex(2, 3):
        times_s = np.arange(records) * every_s + side * lag_s
        places_km = PLAIN_PATHS[path](number, times_s / HOUR_S) + 0.02 * side * bool(lag_s)
        parts.append(rows(side, number, times_s, places_km))
    assert right_and_wrong(link(parts)) == (3, 0)


@pytest.mark.parametrize("sides", [(), (0,), (1,)])
def test_an_empty_side_gives_no_links(sides):
    rng = np.random.default_rng(0)
    assert right_and_wrong(link([rows(side, 0, *drive(rng)) for side in sides])) == (0, 0)


def test_a_clock_offset_is_found_and_applied():
    def late(rng, times_s, places_km):
        return times_s - 5 * HOUR_S + 20, places_km

    linkage = link(world(check_in, entities=100, common=50, shared=True, right=late))
    assert linkage.model.clock.right_shift_ms == 5 * HOUR_S * 1000
    assert right_and_wrong(linkage) == (50, 0)


def test_probabilities_are_calibrated_on_thin_data():
    linkage = link(world(lambda rng: drive(rng, 60), entities=200, common=100), candidates="all")
    graph, decision = linkage.graph, linkage.decision
    right, wrong = right_and_wrong(linkage)
    assert 0 < wrong < right
    assert decision.matching.expected_precision == pytest.approx(right / (right + wrong), abs=0.07)
    for ends in (graph.left, graph.right):
        assert np.bincount(ends, decision.probabilities).max() <= 1 + 1e-9


def test_the_threshold_may_be_a_score_or_none():
    parts = world(lambda rng: drive(rng, 60))
    everything = link(parts, threshold="none")
    assert everything.decision.linked.all()
    assert everything.decision.matching.threshold is None
    scores = everything.columns()["score"]
    cut = link(parts, threshold=scores[4])
    assert cut.columns()["score"] == scores[:5]
    assert cut.decision.matching.threshold == scores[4]


@pytest.mark.parametrize(
    ("name", "kinds"),
    [
        ("cars", {"step", "alibi"}),
        ("long histories", {"step", "alibi"}),
        ("dates of shared records", {"shared"}),
    ],
)
def test_explanations_add_up_to_the_score(name, kinds):
    linkage = link(world(**WORLDS[name]))
    found, rivals = linkage.explain(int(entity_keys(0, ["20"])[0])).values()
    seen = set()
    for pair in (found, *rivals):
        assert pair.evidence.score == pytest.approx(pair.score, abs=1e-9)
        seen |= {step.kind for step in pair.evidence.supporting + pair.evidence.opposing}
    assert kinds <= seen
