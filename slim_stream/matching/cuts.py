"""Three ways to split matched scores into two groups. Each needs two distinct scores."""

import numpy as np

from slim_stream.messages import Component, Matching
from slim_stream.tables.arrays import Floats

_FITTED_SCORES = 20_000
_GRID_POINTS = 1000
_SAME_F1 = 1e-4  # expected F1 is flat across a gap: of cuts this near the best, take the lowest
_OTSU_BARS = 256
_MOST_ROUNDS = 300


def gmm(scores: Floats) -> Matching:
    """The paper's rule: fit two Gaussians, and stop where their expected F1 is highest.

    R(s) = c2 (1 - F2(s)) and P(s) = R(s) / (R(s) + c1 (1 - F1(s))). That R is the mass of true
    links and not their recall, but it cuts better; the recall that is reported is 1 - F2(s).
    """
    from scipy.special import ndtr

    false, true = _two_gaussians(scores)
    grid = np.linspace(scores.min(), scores.max(), _GRID_POINTS)
    recall = ndtr((true.mean - grid) / true.deviation)
    mass = true.weight * recall
    passing = mass + false.weight * ndtr((false.mean - grid) / false.deviation)
    precision = mass / np.maximum(passing, 1e-300)
    f1 = 2 * precision * mass / np.maximum(precision + mass, 1e-300)
    best = np.argmax(f1 >= f1.max() - _SAME_F1)
    return Matching(
        threshold=grid[best],
        expected_precision=precision[best],
        expected_recall=recall[best],
        components=[false, true],
    )


def otsu(scores: Floats) -> Matching:
    """The edge of a histogram bar that leaves the most variance between the two groups."""
    counts, edges = np.histogram(scores, _OTSU_BARS)
    below = counts.cumsum()[:-1]
    centres = (edges[:-1] + edges[1:]) / 2
    moments = (counts * (centres - np.average(centres, weights=counts))).cumsum()[:-1]
    between = moments**2 / (below * (len(scores) - below))
    return Matching(threshold=edges[1 + between.argmax()])


def two_means(scores: Floats) -> Matching:
    """Halfway between two centres, by Lloyd's algorithm."""
    threshold = scores.mean()
    for _ in range(_MOST_ROUNDS):
        upper = scores >= threshold
        previous, threshold = threshold, (scores[upper].mean() + scores[~upper].mean()) / 2
        if threshold == previous:
            break
    return Matching(threshold=threshold)


def _two_gaussians(scores: Floats) -> list[Component]:
    """The lower first. Fitted to evenly spaced ranks, so that cost is bounded and order is moot."""
    from sklearn.mixture import GaussianMixture

    ranks = np.linspace(0, len(scores) - 1, min(len(scores), _FITTED_SCORES)).round().astype(int)
    centre, spread = scores.mean(), scores.std()
    standard = (np.sort(scores)[ranks, None] - centre) / spread
    fit = GaussianMixture(2, random_state=0).fit(standard)
    means, deviations = (
        centre + spread * fit.means_.ravel(),
        spread * fit.covariances_.ravel() ** 0.5,
    )
    return [
        Component(weight=fit.weights_[at], mean=means[at], deviation=deviations[at])
        for at in np.argsort(means)
    ]
