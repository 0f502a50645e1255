"""Greedy one-to-one matching (paper section 3.2)."""

import numpy as np

from slim_stream.tables.arrays import Floats, Ints, Mask
from slim_stream.tables.compiled import kernel


def greedy_matching(left: Ints, right: Ints, weights: Floats, usable: Mask) -> Ints:
    """Positions of the matched edges, heaviest first. Of equal edges the earlier one wins."""
    edges = np.flatnonzero(usable)
    order = edges[np.argsort(-weights[edges], kind="stable")]
    return order[take_in_order(left[order], right[order])]


def take_in_order(left: Ints, right: Ints) -> Mask:
    """The edges whose ends no earlier one has taken."""
    taken = np.zeros(len(left), np.bool_)
    busy_lefts, busy_rights = (
        np.zeros(ends.max(initial=0) + 1, np.bool_) for ends in (left, right)
    )
    _take_free_edges(left, right, busy_lefts, busy_rights, taken)
    return taken


@kernel
def _take_free_edges(
    left: Ints, right: Ints, busy_lefts: Mask, busy_rights: Mask, taken: Mask
) -> None:
    for edge in range(len(left)):
        if not (busy_lefts[left[edge]] or busy_rights[right[edge]]):
            taken[edge] = busy_lefts[left[edge]] = busy_rights[right[edge]] = True
