"""Choosing the level of the cells from unlabelled records (paper section 3.3)."""

from dataclasses import dataclass, replace

import numpy as np

from slim_stream.geo.cells import leaf_cells
from slim_stream.geo.records import Records
from slim_stream.methods.frequencies import count_frequencies
from slim_stream.methods.interface import Comparisons
from slim_stream.methods.slim.bins import bins_of
from slim_stream.methods.slim.similarity import Similarity, length_norms
from slim_stream.settings import LinkageSettings
from slim_stream.tables.arrays import Floats

LEVELS = range(4, 19)

_MOST_ENTITIES = 2000
_MOST_RECORDS = 30_000
_PROBED_ENTITIES = 16
_LEAST_FALL = 0.02


@dataclass(frozen=True)
class Curve:
    """One side's ratio of pair to self similarity at each of LEVELS."""

    ratios: Floats
    elbow: int | None


def level_curve(side: Records, settings: LinkageSettings) -> Curve:
    sample = _sample(side)
    ratios = np.array([_similarity_ratio(sample, level, settings) for level in LEVELS])
    return Curve(ratios, elbow(ratios))


def elbow(ratios: Floats) -> int | None:
    """The level past which detail buys little. A flat curve has none: time alone tells apart."""
    from kneed import KneeLocator

    falling = np.minimum.accumulate(ratios)
    if np.ptp(falling) < _LEAST_FALL:
        return None
    found = KneeLocator(LEVELS, falling, curve="convex", direction="decreasing", online=True)
    # Where a coarse cell's border happens to cross a city there is a small elbow too.
    depths = np.linspace(falling[0], falling[-1], len(falling)) - falling
    return max(map(int, found.all_elbows), key=lambda at: depths[LEVELS.index(at)], default=None)


def _sample(side: Records) -> Records:
    """The entities with the lowest keys, which are hashes, over the middle of their period."""
    side = side.of(side.firsts()[:_MOST_ENTITIES])
    if len(side) <= _MOST_RECORDS:
        return side
    share = _MOST_RECORDS / len(side)
    start_ms, end_ms = np.quantile(side.time, [(1 - share) / 2, (1 + share) / 2])
    return side[(start_ms <= side.time) & (side.time <= end_ms)]


def _similarity_ratio(sample: Records, level: int, settings: LinkageSettings) -> float:
    """The mean of S(u, v) / S(u, u), for a few entities u and every other v."""
    track = count_frequencies(bins_of(sample, leaf_cells(sample), settings.window_ms, level)[0])
    entities = track.groups(by=Records.entity)
    count = len(entities)
    if count < 2:
        return 1.0
    probes = min(_PROBED_ENTITIES, count)
    u, v = np.divmod(np.arange(probes * count), count)
    similarity = replace(Similarity.of(settings, (count, count)), level=level)
    sums = similarity.compare(track, Comparisons.between(entities[u], entities[v])).total
    scores = sums.reshape(probes, count) / length_norms(entities.sizes, settings.length_weight)
    own = scores.diagonal()[:, None]
    ratios = np.divide(scores, own, out=np.ones_like(scores), where=own > 0)
    return float(np.clip(ratios, 0, 1)[(u != v).reshape(probes, count)].mean())
