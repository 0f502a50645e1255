import math

import numpy as np
import pytest

from benchmarks.paper import gm, st_link
from benchmarks.paper.sampling import NOBODY, Sample, as_source, draw
from slim_stream.simulation import simulate
from tests.support import plain

KM = 1 / 111.195  # in degrees of latitude


def sample_of(left, right, partners):
    """From a list of (minute, km north) for each entity."""
    sides = (
        [
            plain.record(entity, 60 * minute, 37 + km * KM, -122.4)
            for entity, track in enumerate(side)
            for minute, km in sorted(track)
        ]
        for side in (left, right)
    )
    return Sample(*(plain.rows(side, 3) for side in sides), np.array(partners))


def st_link_counts(ours, theirs):
    return st_link.count(sample_of([ours], [theirs], [0]), 15, 16)[:, 0, 0].tolist()


def test_st_link_counts_co_occurrences_and_their_different_places():
    ours = [(0, 0), (100, 0), (200, 5), (300, 9), (400, 9)]
    theirs = [(15, 0), (90, 0), (200, 5), (316, 9), (400, 10)]  # the last two: too late, too far
    assert st_link_counts(ours, theirs) == [3, 2]


def test_a_record_co_occurs_once_at_most():
    once, thrice = [(1, 0)], [(0, 0), (1, 0), (2, 0)]
    assert st_link_counts(once, thrice) == st_link_counts(thrice, once) == [1, 1]


@pytest.mark.parametrize(("alibis", "counts"), [(3, [1, 1]), (4, [0, 0])])
def test_st_link_forgives_three_alibis(alibis, counts):
    minutes = [100 * (1 + at) for at in range(alibis)]
    ours, theirs = ([(0, 0), *((minute, km) for minute in minutes)] for km in (0, 31))
    assert st_link_counts(ours, theirs) == counts


@pytest.mark.parametrize(
    ("values", "least"),
    [([40, 38, 35, 3, 2, 2, 2, 1, 1, 1, 0], 4), ([5, 5, 5], 1), ([9, 8, 1], 1), ([0, 0], 1)],
)
def test_the_elbow_parts_the_few_high_values_from_the_rest(values, least):
    assert st_link.elbow(np.array(values), 100) == least


def test_st_link_drops_an_entity_with_two_partners():
    sample = sample_of([[(0, 0)]] * 3, [[(0, 0)]] * 3, [0, 1, 2])
    meetings = np.array([[30, 1, 1], [1, 30, 29], [1, 1, 1]])
    outcome = st_link.decide(sample, np.stack([meetings, meetings]), shortlist=3)
    assert outcome.correct == [True]


def test_gm_scores_a_record_by_the_mixture_over_lags():
    """The left entity is seen at lags 0 and 1, and its one-cell Markov model fills the others."""
    sample = sample_of([[(9, 0), (10, 0.1)]], [[(10, 0.3)]], [0])
    shares, variances = np.array([0.1, 0.1, 0.4, 0.3, 0.1]), np.array([9, 9, 0.04, 0.25, 9])
    (earlier, now), (seen,) = sample.points
    assert np.round(earlier) == np.round(now)

    def gaussian(gap, variance):
        return math.exp(-(abs(gap) ** 2) / (2 * variance)) / (2 * math.pi * variance)

    density = 0.4 * gaussian(0.2, 0.04) + 0.3 * gaussian(0.3, 0.25)
    density += 0.3 * gaussian(np.round(seen) - np.round(now), gm.CELL_KM**2)
    total = gm.scores(sample, gm.Parameters(1, shares, variances))["total"]
    assert total[0, 0] == pytest.approx(math.log(density), abs=0.01)


def test_gm_fills_a_gap_with_the_place_that_usually_comes_next():
    def rounds(*stops):
        return [(100 * at, km) for at, km in enumerate([*stops * 10, 0])]

    sample = sample_of([rounds(0, 10, 20), rounds(0, 20, 10)], [[(3050, 10)], [(3050, 20)]], [0, 1])
    totals = gm.scores(sample, gm.Parameters(1, np.full(5, 0.2), np.ones(5)))["total"]
    assert totals.argmax(axis=0).tolist() == [0, 1]
    assert totals[0, 0] > totals[1, 0] + 1


def test_em_recovers_a_lag_and_an_error():
    rng = np.random.default_rng(0)
    kms = rng.uniform(0, 30, 600)
    late = kms + rng.normal(0, 0.2, len(kms))
    sample = sample_of([list(enumerate(kms))], [list(enumerate(late, 1)), [(0, 0)]], [0, NOBODY])
    fitted, (lag,) = gm.fit(sample, step_min=1), np.flatnonzero(gm.LAGS == 1)
    assert fitted.shares[lag] > 0.95
    assert fitted.variances[lag] == pytest.approx(0.2**2 / 2, rel=0.2)  # on one axis of two


@pytest.mark.parametrize("rival", [st_link, gm])
def test_a_tuned_rival_links_a_fleet_it_has_not_seen(rival):
    source = as_source(simulate("fleet", entities=40, records=400, days=1).left)
    sample, labelled = (draw(source, 24, seed=seed) for seed in (0, 1))
    assert rival.link(sample, rival.tune(labelled)).measures()["f1"] >= 0.85
