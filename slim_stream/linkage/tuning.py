"""Settings from unlabelled records (paper section 3.3)."""

from dataclasses import dataclass

import numpy as np

from slim_stream.linkage import diagnostics, history, similarity
from slim_stream.linkage import rows as R
from slim_stream.linkage.cells import leaf_cells
from slim_stream.linkage.records import TIME, Arrays, Floats, Rows, split_sides
from slim_stream.linkage.survey import profiles
from slim_stream.messages import Notice
from slim_stream.settings import LinkageSettings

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


@dataclass(frozen=True)
class Tuning:
    settings: LinkageSettings  # those given, with the level, speed, offset and method chosen
    curves: list[Curve]  # left, right
    is_thin: bool
    notices: list[Notice]  # what is still wrong under the chosen settings


def tune(records: Rows, settings: LinkageSettings) -> Tuning:
    """``records`` are those that take part, with the offsets in ``settings`` already added."""
    parts = _survey(records, settings)
    offset_s = diagnostics.corrected_offset_s(parts, settings)
    if offset_s is not None:
        records = records.copy()
        split_sides(records)[1][:, TIME] += round(1000 * (offset_s - settings.right_offset))
        settings = settings.model_copy(update={"right_offset": offset_s})
        parts = _survey(records, settings)
    speed_kmh = diagnostics.needed_speed_kmh(profiles(parts), settings.max_speed)
    settings = settings.model_copy(update={"max_speed": speed_kmh or settings.max_speed})

    curves = [level_curve(side, settings) for side in split_sides(records)]
    level = max((curve.elbow for curve in curves if curve.elbow), default=settings.level)
    if level == settings.level - 1:  # elbows are good to a level, and only too coarse costs links
        level = settings.level
    is_thin = diagnostics.is_thin(parts, settings)
    method = "likelihood" if is_thin else settings.method
    settings = settings.model_copy(update={"level": level, "method": method})
    return Tuning(settings, curves, is_thin, diagnostics.diagnose(parts, settings))


def level_curve(side: Rows, settings: LinkageSettings) -> Curve:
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


def _survey(records: Rows, settings: LinkageSettings) -> list[Arrays]:
    left, right = split_sides(records)
    return [diagnostics.survey(records, (len(left), len(right)), settings)]


def _sample(side: Rows) -> Rows:
    """The entities with the lowest keys, which are hashes, over the middle of their period."""
    starts = R.group_starts(side, 1)
    side = side[: starts[min(_MOST_ENTITIES, len(starts) - 1)]]
    if len(side) <= _MOST_RECORDS:
        return side
    times_ms, share = side[:, TIME], _MOST_RECORDS / len(side)
    start_ms, end_ms = np.quantile(times_ms, [(1 - share) / 2, (1 + share) / 2])
    return R.where(side, (start_ms <= times_ms) & (times_ms <= end_ms))


def _similarity_ratio(sample: Rows, level: int, settings: LinkageSettings) -> float:
    """The mean of S(u, v) / S(u, u), for a few entities u and every other v."""
    bins, _ = history.bins(sample, leaf_cells(sample), round(settings.window * 1000), level)
    track = similarity.with_frequencies(bins)
    starts = R.group_starts(track, 1)
    extents, count = R.table(starts[:-1], starts[1:]), len(starts) - 1
    if count < 2:
        return 1.0
    probes = min(_PROBED_ENTITIES, count)
    u, v = np.divmod(np.arange(probes * count), count)
    runaway_km = settings.max_speed * settings.window / 3600
    measure = similarity.Similarity(level, runaway_km, settings.proximity_floor, (count, count))
    sums = measure.sums(track, R.table(extents[u], extents[v]))[:, similarity.SUM]
    norms = similarity.length_norms(np.diff(starts), settings.length_weight)
    scores = sums.reshape(probes, count) / norms
    own = scores.diagonal()[:, None]
    ratios = np.divide(scores, own, out=np.ones_like(scores), where=own > 0)
    return float(np.clip(ratios, 0, 1)[(u != v).reshape(probes, count)].mean())
