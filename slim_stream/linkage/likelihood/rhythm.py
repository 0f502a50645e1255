"""Evidence from when two entities are active, wherever they are.

Along the merged timeline of one entity, the side of each record is a fair draw from the records
still to come. Two strangers are active at different times, so theirs tends to keep to one side.
"""

import numpy as np

from slim_stream.linkage.compiled import kernel
from slim_stream.linkage.likelihood.scales import GAPS, gap_of
from slim_stream.linkage.likelihood.tracks import Fixes, precedes
from slim_stream.linkage.records import Floats, Rows

_STRANGERS = 2000  # pairs to learn from
_ROUNDS = 20
_PRIOR_TURNS = 20.0


@kernel
def turn_odds(kept_side: bool, own_to_come: int, other_to_come: int) -> float:
    """How much likelier a record's side is if sides stick than if they are drawn fairly."""
    if other_to_come == 0:
        return 1.0
    return (own_to_come + other_to_come) / own_to_come if kept_side else 0.0


def learn_stickiness(fixes: Fixes, left: Rows, right: Rows) -> Floats:
    """By gap, the chance that two strangers' next record stays on a side regardless (by EM)."""
    stickiness = np.full(GAPS, 0.5)
    count = min(_STRANGERS, max(len(left), len(right))) if len(left) and len(right) else 0
    pairs = np.hstack((np.resize(left, (count, 2)), np.resize(right, (count, 2))))
    turns = np.empty(((pairs[:, 1::2] - pairs[:, ::2]).sum(), 2))
    turns = turns[: _list_turns(fixes, pairs, turns)]
    gaps, odds = turns[:, 0].astype(np.int64), turns[:, 1]
    counts = np.bincount(gaps, minlength=GAPS) + _PRIOR_TURNS
    for _ in range(_ROUNDS):
        stuck = stickiness[gaps] * odds
        stickiness = np.bincount(gaps, stuck / (stuck + 1 - stickiness[gaps]), GAPS) / counts
    return stickiness


@kernel
def _list_turns(fixes: Fixes, pairs: Rows, turns: Floats) -> int:
    count = 0
    for pair in range(len(pairs)):
        a, a_stop, b, b_stop = pairs[pair, 0], pairs[pair, 1], pairs[pair, 2], pairs[pair, 3]
        last = -1
        while a < a_stop and b < b_stop:
            if precedes(fixes[b], fixes[a]):
                a, a_stop, b, b_stop = b, b_stop, a, a_stop
            if last >= 0:
                turns[count, 0] = gap_of(fixes[a]["time_ms"] - fixes[last]["time_ms"])
                turns[count, 1] = turn_odds(last == a - 1, a_stop - a, b_stop - b)
                count += 1
            last = a
            a += 1
    return count
