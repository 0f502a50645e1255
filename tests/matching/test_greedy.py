import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st

from slim_stream.matching.greedy import greedy_matching
from tests.support import plain


def matched_pairs(edges):
    pairs = sorted(edges)
    left, right = plain.rows(pairs, 2).T
    weights = np.array([edges[pair] for pair in pairs], float)
    return [pairs[edge] for edge in greedy_matching(left, right, weights, weights > 0)]


@settings(derandomize=True, deadline=None, database=None)
@given(st.dictionaries(st.tuples(st.integers(0, 6), st.integers(0, 9)), st.integers(-1, 4)))
def test_matching_equals_its_twin_ties_included(edges):
    positive = {pair: weight for pair, weight in edges.items() if weight > 0}
    assert matched_pairs(edges) == plain.greedy_matching(positive)


def test_the_heaviest_edge_wins_even_where_the_total_suffers():
    assert matched_pairs({(0, 0): 10, (0, 1): 9, (1, 0): 9}) == [(0, 0)]
