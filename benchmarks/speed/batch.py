"""Measurements of ``link``."""

import statistics
import subprocess
import sys
import time
from collections import Counter

import numpy as np

from benchmarks.inputs import Input
from slim_stream.linkage import rows as R
from slim_stream.linkage.batch import Linkage, link_records
from slim_stream.linkage.methods import layout_of
from slim_stream.linkage.records import (
    EARTH_RADIUS_KM,
    Rows,
    entity_keys,
    split_sides,
    unpack_places,
)
from slim_stream.one_shot import load_sources
from slim_stream.settings import Settings
from tests.support.workers import COMMAND

_POLARS = """
import sys, polars as pl
for path in sys.argv[1:]:
    frame = pl.read_parquet(path)
    window = 900_000 if frame["time"][0] > 1e11 else 900
    print(frame.select("entity", pl.col("time") // window).n_unique())
"""
# A small parent, since a child's peak memory starts at its parent's.
_MEASURE = """
import resource, subprocess, sys
subprocess.run(sys.argv[1:], check=True, capture_output=True)
print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)
"""


def _seconds(command: list) -> float:
    started = time.perf_counter()
    subprocess.run(command, check=True, capture_output=True)
    return time.perf_counter() - started


def _link(data: Input, method: str) -> list:
    return [*COMMAND, "link", *data.files, "--method", method]


def against_polars(data: Input, method: str) -> dict:
    """Medians of five alternating runs, after one that fills the caches."""
    commands = _link(data, method), [sys.executable, "-c", _POLARS, *data.files]
    runs = [[_seconds(command) for command in commands] for _ in range(6)][1:]
    link_s, polars_s = map(statistics.median, zip(*runs, strict=True))
    return {"link_s": link_s, "polars_s": polars_s}


def growth(small: Input, large: Input, method: str) -> dict:
    found = {}
    for name, data in (("small", small), ("small", small), ("large", large)):
        started = time.perf_counter()
        peak_kib = int(
            subprocess.check_output([sys.executable, "-c", _MEASURE, *_link(data, method)])
        )
        found |= {f"{name}_s": time.perf_counter() - started, f"{name}_gib": peak_kib / 2**20}
    return found


def comparisons(data: Input, method: str) -> dict:
    settings = Settings(method=method)
    records, ids = load_sources(*data.files, settings, lambda line: None)
    linkage = link_records(records, ids, settings)
    left, right = split_sides(linkage.track)
    if method == "slim":
        lefts, rights = Counter(left[:, 1].tolist()), Counter(right[:, 1].tolist())
        every = sum(count * rights[window] for window, count in lefts.items())
        pairs = _ever_near(R.distinct(records, 3), settings)
    else:
        counts = len(linkage.graph.left_sizes), len(linkage.graph.right_sizes)
        every = len(left) * counts[1] + len(right) * counts[0]
        pairs = _with_every_true_pair(linkage, data)
    links = linkage.columns()
    return {
        "all": every,
        "made": linkage.work["comparisons"],
        "f1": data.f1(set(zip(links["left"], links["right"], strict=True))),
        "all_f1": data.f1(_links_among(pairs, linkage, settings)),
    }


def _ever_near(records: Rows, settings: Settings) -> Rows:
    """Every pair that can score above zero: once within the runaway distance, and two cells."""
    reach_km = settings.max_speed * settings.window / 3600 + 2 * 14_000 / 2**settings.level * 1.2
    sides = []
    for side in split_sides(records):
        side = R.sort(
            R.table(side[:, 1] // round(settings.window * 1000), side[:, 0], side[:, 2]), 1
        )
        lat, lon = np.radians(unpack_places(side[:, 2]))
        vectors = np.column_stack(
            [np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)]
        )
        sides.append((side, vectors))
    windows, pairs = R.whole(R.unique(sides[0][0][:, 0])), []
    (left, left_vectors), (right, right_vectors) = sides
    for a, b, c, d in R.table(R.spans(left, windows), R.spans(right, windows)).tolist():
        i, j = np.nonzero(
            left_vectors[a:b] @ right_vectors[c:d].T > np.cos(reach_km / EARTH_RADIUS_KM)
        )
        pairs.append(R.table(left[a + i, 1], right[c + j, 1]))
    return R.distinct(R.stack(pairs, 2), 2)


def _with_every_true_pair(linkage: Linkage, data: Input) -> Rows:
    """Scoring all pairs would take hours. This can only flatter them: they add rivals too."""
    roster = linkage.roster
    found = roster.keys[roster.ends(linkage.graph, np.arange(len(linkage.graph.left)))]
    left, right = zip(*data.truth(), strict=True)
    return R.distinct(R.stack([found, R.table(entity_keys(0, left), entity_keys(1, right))], 2), 2)


def _links_among(pairs: Rows, linkage: Linkage, settings: Settings) -> set[tuple[str, str]]:
    roster = linkage.roster
    pairs = pairs[np.isin(pairs, roster.keys).all(axis=1)]
    extents, at = R.spans(linkage.track, R.whole(roster.keys)), np.searchsorted(roster.keys, pairs)
    sizes = extents[:, 1] - extents[:, 0]
    whole = (sizes[at] <= layout_of(settings).whole_rows).all(axis=1)
    sums = linkage.scorer.score(linkage.track, extents[at].reshape(-1, 4), whole, Counter())
    graph = roster.graph(R.table(pairs, sums)[sums.any(axis=1)], sizes)
    decision = linkage.scorer.decide(graph)
    ends = roster.ends(graph, decision.matched[decision.linked]).tolist()
    return {(roster.ids[a], roster.ids[b]) for a, b in ends}
