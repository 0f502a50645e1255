import math
from itertools import product

import numpy as np
import pytest

from slim_stream.geo.cells import cell_distance_km
from slim_stream.geo.regions import WHOLE
from slim_stream.methods.frequencies import Bins, UncountedBins, count_frequencies
from slim_stream.methods.interface import Comparisons
from slim_stream.methods.slim import similarity
from slim_stream.methods.slim.similarity import (
    ALL_PAIRS,
    NEAREST_AND_FURTHEST,
    NEAREST_ONLY,
    UNIT,
    Similarity,
)
from slim_stream.tables.table import Ranges
from tests.support import plain
from tests.support.plain import RIGHT_KEY
from tests.support.towns import town

PAIRINGS = {NEAREST_AND_FURTHEST: "nearest and furthest", NEAREST_ONLY: "nearest", ALL_PAIRS: "all"}
IDF = math.log(10)


def cell_at(north_km, level=20):
    return plain.cell_number(plain.s2_cell(37 + north_km / 111.195, -122.4, level))


def compared(measure, bins, lefts):
    """The results of one comparison, between the first so many bins and the rest."""
    comparison = plain.table(Comparisons, [(0, lefts, lefts, len(bins))])
    return measure.compare(plain.table(Bins, bins), comparison)


def one_window(ours, theirs, pairing=NEAREST_AND_FURTHEST, level=20):
    """The score and alibis of two entities among ten a side, with a runaway distance of 30 km."""
    bins = [(0, 0, cell, WHOLE, 1) for cell in sorted(ours)]
    bins += [(RIGHT_KEY, 0, cell, WHOLE, 1) for cell in sorted(theirs)]
    result = compared(Similarity(level, 30, -10, (10, 10), pairing), bins, len(ours))
    return pytest.approx(result.total[0] / UNIT, abs=0.01), result.alibis[0]


@pytest.mark.parametrize(
    ("distance_km", "expected"),
    [(0, 1), (15, math.log2(1.5)), (30, 0), (45, -1), (59.999, -10), (60, -10), (20_000, -10)],
)
def test_proximity_falls_from_one_through_zero_to_the_floor(distance_km, expected):
    assert similarity.proximity(float(distance_km), 30.0, -10.0) == pytest.approx(expected)
    assert plain.proximity(distance_km, 30, -10) == pytest.approx(expected)


def test_the_furthest_pass_finds_the_alibi_that_the_nearest_misses():
    """Section 3.1.2: one bin against two, at distances d and d + R."""
    ours, theirs = [cell_at(0)], [cell_at(15), cell_at(45)]
    assert one_window(ours, theirs, NEAREST_ONLY) == (math.log2(1.5) * IDF, 0)
    assert one_window(ours, theirs) == ((math.log2(1.5) - 1) * IDF, 1)


def test_an_alibi_that_both_passes_find_counts_once():
    assert one_window([cell_at(0)], [cell_at(45)]) == (-IDF, 1)


def test_a_furthest_pair_that_is_no_alibi_adds_nothing():
    assert one_window([cell_at(0)], [cell_at(0), cell_at(20)]) == (IDF, 0)


def test_identical_cells_pair_before_neighbours():
    """Both are at distance 0, but the neighbour is a common bin and would earn less."""
    b = cell_at(0, 9)
    a = b - (1 << 30 - 9)
    assert cell_distance_km(a, b, 9) == 0
    track = [(0, 0, b, WHOLE, 1), (RIGHT_KEY, 0, a, WHOLE, 5), (RIGHT_KEY, 0, b, WHOLE, 1)]
    assert compared(Similarity(9, 30, -10, (10, 10)), track, 1).total[0] / UNIT == pytest.approx(
        IDF
    )


def test_an_entity_count_that_lags_never_makes_idf_negative():
    track = [(key, 0, cell_at(0), WHOLE, 11) for key in (0, RIGHT_KEY)]
    result = compared(Similarity(20, 30, -10, (10, 10)), track, 1)
    assert (result.total[0], result.windows[0]) == (0, 1)


@pytest.mark.parametrize("pairing", PAIRINGS)
@pytest.mark.parametrize(("level", "regions"), [(9, False), (12, False), (12, True), (16, False)])
def test_sums_match_algorithm_one(level, regions, pairing):
    records, _ = town(level, people=7, regions=regions)
    left, right = sides = {}, {}
    for entity, own in plain.by_entity(records).items():
        sides[entity >= RIGHT_KEY][entity] = plain.history(own, 7_200_000, level)
    bins = [(e, *bin_, weight) for e, own in (left | right).items() for bin_, weight in own.items()]
    track = count_frequencies(plain.table(UncountedBins, sorted(bins)))
    pairs = list(product(left, right))
    spans = Comparisons.between(*(track.spans(Ranges.whole(ends)) for ends in np.array(pairs).T))
    results = Similarity(level, 12, -7, (len(left), len(right)), pairing).compare(track, spans)
    shape = (plain.idfs(left), plain.idfs(right), level, 12, -7, PAIRINGS[pairing])
    for at, (u, v) in enumerate(pairs):
        terms = plain.terms(left[u], right[v], *shape)
        met = [e[0] for e, i in product(left[u], right[v]) if e[0] == i[0]]
        assert results.total[at] / UNIT == pytest.approx(sum(p * idf for p, idf in terms), abs=1e-4)
        assert results.alibis[at] == sum(p < 0 for p, _ in terms)
        assert (results.windows[at], results.comparisons[at]) == (len(set(met)), len(met))
    assert results.alibis.any()


@pytest.mark.parametrize("b", [0, 0.5, 1])
def test_length_norms_match_equation_two(b):
    histories = {entity: range(size) for entity, size in enumerate([1, 6, 40, 7])}
    expected = [plain.length_norm(bins, histories, b) for bins in histories.values()]
    assert similarity.length_norms(np.array([1, 6, 40, 7]), b) == pytest.approx(expected)
