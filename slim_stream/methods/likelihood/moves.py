"""Learn the step and habit tables by expectation-maximisation over sampled runs."""

from typing import NamedTuple

import numpy as np

from slim_stream.methods.likelihood.fixes import (
    Clock,
    Fixes,
    rarity,
    square_m2,
)
from slim_stream.methods.likelihood.popularity import (
    Popularity,
)
from slim_stream.methods.likelihood.scales import GAPS, RINGS, gap_of, ring_of
from slim_stream.tables.arrays import Floats, Ints, Rows
from slim_stream.tables.compiled import kernel
from slim_stream.tables.table import START, STOP, Spans

_ROUNDS = 12
_PRIOR_STEPS = 30.0  # how many steps a row borrows from the next longer gap
_PRIOR_RETURNS = 5.0
_LEAST_ROAMING = 0.002  # a glitch in one position must not end a true pair
_SETTLING = 0.1  # the share of roaming that becomes a step when the gap shrinks by a half-octave
_BALLISTIC = 0.75  # the share of steps that shrink with the gap, as at a steady speed
_GAPS_A_HABIT = 4  # habits change slowly with the gap, so this many rows are learned as one


class Moves(NamedTuple):
    """For each fix with a past, its earlier fixes, latest first."""

    cells: np.ndarray  # gap * RINGS + ring
    odds: np.ndarray  # rarity over the ring's share
    starts: Ints  # a fix


def learn_tables(
    fixes: Fixes,
    bounds: Spans,
    popularity: Popularity,
    ring_shares: Floats,
    clock: Clock,
    memory: int,
    horizon_ms: int,
) -> tuple[Floats, Floats]:
    """``steps`` and ``habits``, by gap and ring, as ``mobility`` describes them."""
    moves = list_moves(fixes, bounds, popularity, ring_shares, memory, horizon_ms)
    seen = np.bincount(moves.cells[moves.starts[:-1]] // RINGS, minlength=GAPS)
    steps = np.full((GAPS, RINGS), 0.5 / RINGS)
    habits = steps * bool(memory)
    for _ in range(_ROUNDS):
        stepped, returned, offered, novelty = expect(moves, steps, habits)
        steps = _step_table(stepped, seen, gap_of(clock.tick_ms // 2))
        if memory:
            habits = _habit_table(returned, offered) / novelty
    return steps, habits


def list_moves(
    fixes: Fixes,
    bounds: Spans,
    popularity: Popularity,
    ring_shares: Floats,
    memory: int,
    horizon_ms: int,
) -> Moves:
    lengths = bounds.sizes
    room = int(lengths @ np.minimum(lengths, max(1, memory)))
    cells, odds = np.empty(room, np.int16), np.empty(room, np.float32)
    starts = np.zeros(len(fixes) + 1, np.int64)
    count = _list_moves(
        fixes, bounds.rows, popularity, ring_shares, memory, horizon_ms, cells, odds, starts
    )
    return Moves(cells, odds, starts[: count + 1])


def expect(moves: Moves, steps: Floats, habits: Floats) -> tuple[Floats, Floats, Floats, float]:
    """How the tables account for the moves.

    That is the expected steps and returns by cell, the chances of a return that each gap had, and
    the factor by which popularity deserves more weight against habit.
    """
    stepped, returned = np.zeros((2, GAPS, RINGS))
    offered, popular = np.zeros(GAPS), np.ones(2)
    tables = steps.ravel(), habits.ravel(), 1 - steps.sum(axis=1), habits.sum(axis=1)
    _expect(*moves, *tables, stepped.ravel(), returned.ravel(), offered, popular)
    return stepped, returned, offered, popular[0] / popular[1]


def smooth(counts: Floats) -> Floats:
    """Share a little between neighbouring rings. The inner ring, "the same place", keeps apart."""
    flow, smoothed = np.diff(counts.T[1:], axis=0) / 8, counts.copy()
    by_ring = smoothed.T
    by_ring[1:-1] += flow
    by_ring[2:] -= flow
    return smoothed


def _step_table(stepped: Floats, seen: Ints, least_gap: int) -> Floats:
    """Each row leans on the next longer gap's, drawn inwards: less time, less distance.

    That is all there is for gaps shorter than either side's own sampling interval.
    """
    stepped = smooth(stepped)
    anywhere = (stepped.sum(axis=0) + 1 / RINGS) / (stepped.sum() + 1)
    steps, row = np.empty((GAPS, RINGS)), np.zeros(RINGS)
    for gap in reversed(range(GAPS)):
        if gap >= least_gap and seen[gap:].any():
            row = row + (1 - row.sum()) * _SETTLING * anywhere
            inwards = row[1:] * _BALLISTIC
            row[1:] -= inwards
            row[:-1] += inwards
        row = (stepped[gap] + _PRIOR_STEPS * row) / (seen[gap] + _PRIOR_STEPS)
        steps[gap] = row * (1 - _LEAST_ROAMING)
    return steps


def _habit_table(returned: Floats, offered: Floats) -> Floats:
    returned = smooth(returned).reshape(-1, _GAPS_A_HABIT, RINGS).sum(axis=1)
    offered = offered.reshape(-1, _GAPS_A_HABIT).sum(axis=1)
    overall = (returned.sum(axis=0) + 1 / RINGS) / (offered.sum() + 1)
    prior = _PRIOR_RETURNS / overall.sum()
    habits = (returned + prior * overall) / (offered + prior)[:, None]
    return np.repeat(habits, _GAPS_A_HABIT, axis=0)


@kernel
def _list_moves(
    fixes: Fixes,
    bounds: Rows,
    popularity: Popularity,
    ring_shares: Floats,
    memory: int,
    horizon_ms: int,
    cells: np.ndarray,
    odds: np.ndarray,
    starts: Ints,
) -> int:
    count = moves = 0
    for run in range(len(bounds)):
        for row in range(bounds[run, START], bounds[run, STOP]):
            for earlier in range(row - 1, max(bounds[run, START], row - max(1, memory)) - 1, -1):
                elapsed_ms = fixes[row]["time_ms"] - fixes[earlier]["time_ms"]
                if elapsed_ms > horizon_ms:
                    break
                ring = ring_of(square_m2(fixes[row], fixes[earlier]))
                cells[moves] = gap_of(elapsed_ms) * RINGS + ring
                odds[moves] = (
                    rarity(popularity, fixes[row], fixes[earlier], ring) / ring_shares[ring]
                )
                moves += 1
            if moves > starts[count]:
                count += 1
                starts[count] = moves
    return count


@kernel
def _expect(
    cells: np.ndarray,
    odds: np.ndarray,
    starts: Ints,
    steps: Floats,
    habits: Floats,
    roaming: Floats,
    pull: Floats,
    stepped: Floats,
    returned: Floats,
    offered: Floats,
    popular: Floats,
) -> None:
    """Share each fix among its causes: a step, a return to each earlier fix, or popularity."""
    for fix in range(len(starts) - 1):
        first, stop = starts[fix], starts[fix + 1]
        drawn = total_pull = 1.0
        for move in range(first, stop):
            drawn += habits[cells[move]] * odds[move]
            total_pull += pull[cells[move] // RINGS]
        near = steps[cells[first]] * odds[first]
        far = roaming[cells[first] // RINGS] * drawn / total_pull
        roamed = far / (near + far)
        stepped[cells[first]] += 1 - roamed
        taken, given = roamed / drawn, roamed / total_pull
        popular[0] += taken
        popular[1] += given
        for move in range(first, stop):
            returned[cells[move]] += taken * habits[cells[move]] * odds[move]
            offered[cells[move] // RINGS] += given
