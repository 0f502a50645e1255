"""Which links to publish, so that they do not flap.

A link is a row (left, right, score, probability, version), the two floats kept as their bits.
"""

import numpy as np

from slim_stream.linkage import rows as R
from slim_stream.linkage.graph import Decision
from slim_stream.linkage.records import Floats, Rows
from slim_stream.messages import Link

# While records flow, smaller moves are not published.
SCORE_DRIFT = 0.05  # relative
PROBABILITY_DRIFT = 0.05
_ROUNDING = 1e-9

SCORE, PROBABILITY, VERSION = 2, 3, 4


def next_links(published: Rows, ends: Rows, decision: Decision, version: int, exact: bool) -> Rows:
    """``ends`` holds the entity keys of the decision's matched edges."""
    scores = decision.scores[decision.matched]
    known = decision.probabilities
    probabilities = np.full(len(scores), np.nan) if known is None else known[decision.matched]
    bits = (values.astype(np.float64).view(np.int64) for values in (scores, probabilities))
    rows = R.sort(R.table(ends, *bits, version, decision.linked), 1)
    rows, wanted = R.table(rows[:, :-1]), rows[:, -1] == 1

    at = R.locate(published, rows, 2)
    standing = np.flatnonzero(at >= 0)
    old, new = published[at[standing]], rows[standing]
    score_room, probability_room = (_ROUNDING,) * 2 if exact else (SCORE_DRIFT, PROBABILITY_DRIFT)
    moved = np.abs(_floats(new, SCORE) - _floats(old, SCORE)) > score_room * np.abs(
        _floats(old, SCORE)
    )
    moved |= np.abs(_floats(new, PROBABILITY) - _floats(old, PROBABILITY)) > probability_room
    if not exact and (threshold := decision.matching.threshold) is not None:
        is_near = _floats(new, SCORE) >= threshold - SCORE_DRIFT * abs(threshold)
        wanted[standing] |= is_near & ~moved
    rows[standing[~moved]] = old[~moved]
    return R.where(rows, wanted)


def as_links(rows: Rows, ids: dict[int, str], method: str) -> list[Link]:
    values = zip(
        rows.tolist(),
        _floats(rows, SCORE).tolist(),
        _floats(rows, PROBABILITY).tolist(),
        strict=True,
    )
    return [
        Link(
            left=ids[row[0]],
            right=ids[row[1]],
            score=score,
            method=method,  # type: ignore[arg-type]
            probability=None if method == "slim" else probability,
            version=row[VERSION],
        )
        for row, score, probability in values
    ]


def _floats(rows: Rows, column: int) -> Floats:
    return rows[:, column].view(np.float64)
