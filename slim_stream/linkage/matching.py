"""Greedy one-to-one matching (paper section 3.2)."""

import numpy as np

from slim_stream.linkage.compiled import kernel
from slim_stream.linkage.records import Floats, Ints, Mask


def greedy_matching(left: Ints, right: Ints, weights: Floats, usable: Mask) -> Ints:
    """Positions of the matched edges, heaviest first. Of equal edges the earlier one wins."""
    edges = np.flatnonzero(usable)
    if not len(edges):
        return edges
    order = edges[np.argsort(-weights[edges], kind="stable")]
    taken = np.zeros(len(order), np.bool_)
    _take_free_edges(
        left[order], right[order], np.zeros((2, max(left.max(), right.max()) + 1), np.bool_), taken
    )
    return order[taken]


@kernel
def _take_free_edges(left: Ints, right: Ints, busy: Mask, taken: Mask) -> None:
    for edge in range(len(left)):
        if not (busy[0, left[edge]] or busy[1, right[edge]]):
            taken[edge] = busy[0, left[edge]] = busy[1, right[edge]] = True
