import math
from itertools import product

import numpy as np
import pytest

from slim_stream.linkage import rows as R
from slim_stream.linkage import similarity
from slim_stream.linkage.cells import cell_distance_km
from slim_stream.linkage.regions import WHOLE
from slim_stream.linkage.similarity import (
    ALIBIS,
    ALL_PAIRS,
    COMPARISONS,
    NEAREST_AND_FURTHEST,
    NEAREST_ONLY,
    SUM,
    UNIT,
    WINDOWS,
    Similarity,
)
from tests.linkage import plain
from tests.linkage.plain import RIGHT_KEY
from tests.linkage.towns import town

PAIRINGS = {NEAREST_AND_FURTHEST: "nearest and furthest", NEAREST_ONLY: "nearest", ALL_PAIRS: "all"}
IDF = math.log(10)


def cell_at(north_km, level=20):
    return plain.cell_number(plain.s2_cell(37 + north_km / 111.195, -122.4, level))


def one_window(ours, theirs, pairing=NEAREST_AND_FURTHEST, level=20):
    """The score and alibis of two entities among ten a side, with a runaway distance of 30 km."""
    bins = [(0, 0, cell, WHOLE, 1) for cell in sorted(ours)]
    bins += [(RIGHT_KEY, 0, cell, WHOLE, 1) for cell in sorted(theirs)]
    spans = np.array([[0, len(ours), len(ours), len(bins)]])
    (result,) = Similarity(level, 30, -10, (10, 10), pairing).sums(plain.rows(bins, 5), spans)
    return pytest.approx(result[SUM] / UNIT, abs=0.01), result[ALIBIS]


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
    track = plain.rows(
        [(0, 0, b, WHOLE, 1), (RIGHT_KEY, 0, a, WHOLE, 5), (RIGHT_KEY, 0, b, WHOLE, 1)], 5
    )
    (result,) = Similarity(9, 30, -10, (10, 10)).sums(track, np.array([[0, 1, 1, 3]]))
    assert result[SUM] / UNIT == pytest.approx(IDF)


def test_an_entity_count_that_lags_never_makes_idf_negative():
    track = plain.rows([(key, 0, cell_at(0), WHOLE, 11) for key in (0, RIGHT_KEY)], 5)
    (result,) = Similarity(20, 30, -10, (10, 10)).sums(track, np.array([[0, 1, 1, 2]]))
    assert (result[SUM], result[WINDOWS]) == (0, 1)


@pytest.mark.parametrize("pairing", PAIRINGS)
@pytest.mark.parametrize(("level", "regions"), [(9, False), (12, False), (12, True), (16, False)])
def test_sums_match_algorithm_one(level, regions, pairing):
    records, _ = town(level, people=7, regions=regions)
    left, right = sides = {}, {}
    for entity, own in plain.by_entity(records).items():
        sides[entity >= RIGHT_KEY][entity] = plain.history(own, 7_200_000, level)
    bins = [(e, *bin_, weight) for e, own in (left | right).items() for bin_, weight in own.items()]
    track = similarity.with_frequencies(plain.rows(sorted(bins), 4))
    pairs = list(product(left, right))
    spans = R.spans(track, R.whole(np.ravel(pairs))).reshape(-1, 4)
    results = Similarity(level, 12, -7, (len(left), len(right)), pairing).sums(track, spans)
    shape = (plain.idfs(left), plain.idfs(right), level, 12, -7, PAIRINGS[pairing])
    for (u, v), result in zip(pairs, results, strict=True):
        terms = plain.terms(left[u], right[v], *shape)
        compared = [e[0] for e, i in product(left[u], right[v]) if e[0] == i[0]]
        assert result[SUM] / UNIT == pytest.approx(sum(p * idf for p, idf in terms), abs=1e-4)
        assert result[ALIBIS] == sum(p < 0 for p, _ in terms)
        assert (result[WINDOWS], result[COMPARISONS]) == (len(set(compared)), len(compared))
    assert results[:, ALIBIS].any()


@pytest.mark.parametrize("b", [0, 0.5, 1])
def test_length_norms_match_equation_two(b):
    histories = {entity: range(size) for entity, size in enumerate([1, 6, 40, 7])}
    expected = [plain.length_norm(bins, histories, b) for bins in histories.values()]
    assert similarity.length_norms(np.array([1, 6, 40, 7]), b) == pytest.approx(expected)
