"""What can be told from when two entities are active, wherever they are.

Along the merged timeline of one entity, the side of each record is a fair draw from the records
still to come. Two strangers are active at different times, so theirs tends to keep to one side.
"""

import numpy as np

from slim_stream.methods.interface import (
    LEFT_START,
    LEFT_STOP,
    RIGHT_START,
    RIGHT_STOP,
    Comparisons,
)
from slim_stream.methods.likelihood.fixes import (
    Fixes,
    precedes,
)
from slim_stream.methods.likelihood.scales import GAPS, gap_of
from slim_stream.tables.arrays import Floats, Ints, Rows
from slim_stream.tables.compiled import kernel
from slim_stream.tables.table import Spans

_STRANGERS = 2000  # pairs to learn from
_ROUNDS = 20
_PRIOR_TURNS = 20.0


@kernel
def turn_odds(kept_side: bool, own_to_come: int, other_to_come: int) -> float:
    """How much likelier a record's side is if sides stick than if they are drawn fairly."""
    if other_to_come == 0:
        return 1.0
    return (own_to_come + other_to_come) / own_to_come if kept_side else 0.0


def learn_stickiness(fixes: Fixes, left: Spans, right: Spans) -> Floats:
    """By gap, the chance that two strangers' next record stays on a side regardless (by EM)."""
    stickiness = np.full(GAPS, 0.5)
    count = min(_STRANGERS, max(len(left), len(right))) if len(left) and len(right) else 0
    pairs = Comparisons.between(
        *(side[np.arange(count) % max(1, len(side))] for side in (left, right))
    )
    room = int(pairs.left_sizes.sum() + pairs.right_sizes.sum())
    gaps, odds = np.empty(room, np.int64), np.empty(room)
    turns = _list_turns(fixes, pairs.rows, gaps, odds)
    gaps, odds = gaps[:turns], odds[:turns]
    counts = np.bincount(gaps, minlength=GAPS) + _PRIOR_TURNS
    for _ in range(_ROUNDS):
        stuck = stickiness[gaps] * odds
        stickiness = np.bincount(gaps, stuck / (stuck + 1 - stickiness[gaps]), GAPS) / counts
    return stickiness


@kernel
def _list_turns(fixes: Fixes, pairs: Rows, gaps: Ints, odds: Floats) -> int:
    count = 0
    for pair in range(len(pairs)):
        a, a_stop = pairs[pair, LEFT_START], pairs[pair, LEFT_STOP]
        b, b_stop = pairs[pair, RIGHT_START], pairs[pair, RIGHT_STOP]
        last = -1
        while a < a_stop and b < b_stop:
            if precedes(fixes[b], fixes[a]):
                a, a_stop, b, b_stop = b, b_stop, a, a_stop
            if last >= 0:
                gaps[count] = gap_of(fixes[a]["time_ms"] - fixes[last]["time_ms"])
                odds[count] = turn_odds(last == a - 1, a_stop - a, b_stop - b)
                count += 1
            last = a
            a += 1
    return count
