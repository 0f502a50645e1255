"""Greedy one-to-one matching (paper section 3.2)."""

import numpy as np

from slim_stream.tables.arrays import Floats, Ints, Mask
from slim_stream.tables.compiled import kernel


def greedy_matching(left: Ints, right: Ints, weights: Floats, usable: Mask) -> Ints:
    """Positions of the matched edges, heaviest first. Of equal edges the earlier one wins."""
    edges = np.flatnonzero(usable)
    if not len(edges):
        return edges
    order = edges[np.argsort(-weights[edges], kind="stable")]
    taken = np.zeros(len(order), np.bool_)
    busy_lefts, busy_rights = (np.zeros(ends.max() + 1, np.bool_) for ends in (left, right))
    _take_free_edges(left[order], right[order], busy_lefts, busy_rights, taken)
    return order[taken]


@kernel
def _take_free_edges(
    left: Ints, right: Ints, busy_lefts: Mask, busy_rights: Mask, taken: Mask
) -> None:
    for edge in range(len(left)):
        if not (busy_lefts[left[edge]] or busy_rights[right[edge]]):
            taken[edge] = busy_lefts[left[edge]] = busy_rights[right[edge]] = True
