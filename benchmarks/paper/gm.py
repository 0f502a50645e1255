"""GM (Wang et al., NDSS 2018), written from a description and not from its authors' code.

A right record at time t is drawn from a mixture over lags p of Gaussians round the left entity's
position at t - p. Where that position is missing, the entity's Markov model of cells stands in.
A pair's score is the log-likelihood of the right entity's records.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from benchmarks.paper.outcome import Outcome
from benchmarks.paper.sampling import Points, Sample
from slim_stream.geo.records import ENTITY, TIME
from slim_stream.tables import rows as R
from slim_stream.tables.arrays import Floats, Ints

LAGS = np.arange(-2, 3)  # in time steps
CELL_KM = 1.0  # the side of a Markov state, and the deviation of the Gaussian round it
PRIOR_MOVES = 5  # transitions are smoothed with so many, spread as the entity's visits are
STRAY_DENSITY = 1e-6  # per square km, so that one bad fix does not end a pair
LEAST_VARIANCE = 0.01**2
EM_ROUNDS = 30

STEPS_MIN = (1, 5, 15)
# Matching compares right entities, and a plain total favours those with few records.
SCALINGS = ("total", "per record", "against the average entity")


@dataclass(frozen=True)
class Parameters:
    step_min: float
    shares: Floats  # of each lag in the mixture
    variances: Floats  # of each lag's Gaussian, in square km
    scaling: str = "total"


@dataclass(frozen=True)
class _Lagged:
    """Right records set against one left entity: a row a lag, a column a record."""

    squares: Floats  # of the distance in km to its position; NaN where that is missing
    filled: Floats  # the density of the record under its Markov model

    def densities(self, parameters: Parameters) -> Floats:
        """Each lag's term of the mixture."""
        found = self.filled.copy()
        for row, squares, variance in zip(found, self.squares, parameters.variances, strict=True):
            known = np.flatnonzero(~np.isnan(squares))
            row[known] = _gaussian(squares[known], variance)
        return parameters.shares[:, None] * (found + STRAY_DENSITY)


def link(sample: Sample, parameters: Parameters) -> Outcome:
    return Outcome.of_scores(sample, scores(sample, parameters)[parameters.scaling])


def tune(labelled: Sample) -> Parameters:
    """The time step and scaling with the best F1 on a sample whose answers are known."""
    tried = []
    for step_min in STEPS_MIN:
        fitted = fit(labelled, step_min)
        for scaling, matrix in scores(labelled, fitted).items():
            f1 = Outcome.of_scores(labelled, matrix).measures()["f1"]
            tried.append((f1, replace(fitted, scaling=scaling)))
    return max(tried, key=lambda trial: trial[0])[1]


def fit(labelled: Sample, step_min: float) -> Parameters:
    """The mixture's shares and variances, by EM on the true pairs."""
    parts = list(_against_each_left(labelled, step_min, partners_only=True))
    lagged = _Lagged(np.hstack([p.squares for p in parts]), np.hstack([p.filled for p in parts]))
    known, squares = ~np.isnan(lagged.squares), np.nan_to_num(lagged.squares)
    fitted = Parameters(step_min, np.full(len(LAGS), 1 / len(LAGS)), np.ones(len(LAGS)))
    for _ in range(EM_ROUNDS):
        terms = lagged.densities(fitted)
        blame = terms / terms.sum(axis=0)
        variances = (blame * squares).sum(axis=1) / (2 * (blame * known).sum(axis=1) + 1e-9)
        fitted = Parameters(step_min, blame.mean(axis=1), np.maximum(variances, LEAST_VARIANCE))
    return fitted


def scores(sample: Sample, parameters: Parameters) -> dict[str, Floats]:
    """The matrix of log-likelihoods, under each scaling."""
    starts = R.group_starts(sample.right, 1)
    totals, average = np.empty(sample.shape), np.zeros(len(sample.right))
    for u, lagged in enumerate(_against_each_left(sample, parameters.step_min)):
        density = lagged.densities(parameters).sum(axis=0)
        totals[u] = np.add.reduceat(np.log(density), starts[:-1])
        average += density / len(totals)
    scaled = (
        totals,
        totals / np.diff(starts),
        totals - np.add.reduceat(np.log(average), starts[:-1]),
    )
    return dict(zip(SCALINGS, scaled, strict=True))


def _against_each_left(
    sample: Sample, step_min: float, partners_only: bool = False
) -> Iterator[_Lagged]:
    left_points, right_points = sample.points
    left_steps, right_steps = (
        side[:, TIME] // round(step_min * 60_000) for side in (sample.left, sample.right)
    )
    first = min(left_steps.min(), right_steps.min()) - LAGS.max()
    timeline = np.arange(first, max(left_steps.max(), right_steps.max()) - LAGS.min() + 1)
    asked = right_steps - first - LAGS[:, None]
    cells, right_cells = np.unique(_cell_centres(right_points), return_inverse=True)
    starts, owners = R.group_starts(sample.left, 1), sample.partners[sample.right[:, ENTITY]]
    for u in range(sample.shape[0]):
        own = slice(starts[u], starts[u + 1])
        chosen = np.flatnonzero(owners == u) if partners_only else slice(None)
        steps, firsts = np.unique(left_steps[own], return_index=True)
        points = left_points[own][firsts]  # its position in a step is its first there
        states, density_after = _markov_model(points, cells)
        positions = np.full(len(timeline), np.nan, np.complex128)
        positions[steps - first] = points
        last_state = np.append(-1, states)[np.searchsorted(steps, timeline)]
        gaps = positions[asked[:, chosen]] - right_points[chosen]
        filled = density_after[last_state[asked[:, chosen]], right_cells[chosen]]
        yield _Lagged(gaps.real**2 + gaps.imag**2, filled)


def _markov_model(points: Points, cells: Points) -> tuple[Ints, Floats]:
    """The state of each point, and for each state the density of the next point at ``cells``.

    One more row, the last, is for when no earlier state is known.
    """
    centres, states, visits = np.unique(
        _cell_centres(points), return_inverse=True, return_counts=True
    )
    moves = np.tile(PRIOR_MOVES * visits / len(points), (len(centres) + 1, 1))
    np.add.at(moves, (states[:-1], states[1:]), 1)
    around = _gaussian(np.abs(centres[:, None] - cells) ** 2, CELL_KM**2)
    return states, moves / moves.sum(axis=1, keepdims=True) @ around


def _cell_centres(points: Points) -> Points:
    return np.round(points / CELL_KM) * CELL_KM


def _gaussian(squares: Floats, variance: float) -> Floats:
    """A round Gaussian on the plane. Far tails are clipped, as underflow is slow."""
    return np.exp(-np.minimum(squares / (2 * variance), 50)) / (2 * np.pi * variance)
