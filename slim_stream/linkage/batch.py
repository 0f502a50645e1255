"""Link two sets of records once (the paper's algorithm 1). The stream must equal this."""

import time
from collections import Counter
from collections.abc import Callable, Iterable, Mapping
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass

import numpy as np

from slim_stream.errors import SlimError
from slim_stream.linkage import (
    buckets,
    candidates,
    diagnostics,
    history,
    likelihood,
    retention,
    signature,
)
from slim_stream.linkage import rows as R
from slim_stream.linkage.cells import leaf_cells
from slim_stream.linkage.compiled import in_parallel
from slim_stream.linkage.evidence import RIVALS, evidence
from slim_stream.linkage.graph import Decision, Graph
from slim_stream.linkage.methods import LikelihoodScorer, Scorer, SlimScorer, layout_of
from slim_stream.linkage.records import ENTITY, MIN_RECORDS, TIME, Rows, split_sides
from slim_stream.linkage.roster import Roster
from slim_stream.linkage.similarity import with_frequencies
from slim_stream.messages import Notice, Pair
from slim_stream.settings import LinkageSettings

MAX_ALL_PAIRS = 200_000_000
_PAIRS_AT_ONCE = 2_000_000
_MEMBERSHIPS_AT_ONCE = 300_000
_RECORDS_AT_ONCE = 50_000

Progress = Callable[[str, float], None]  # what is being done, and the share of it that is


@dataclass(frozen=True)
class Linkage:
    roster: Roster
    track: Rows
    scorer: Scorer
    graph: Graph
    decision: Decision
    notices: list[Notice]
    work: Counter[str]  # candidates, hot_buckets, comparisons, ...

    def columns(self) -> dict[str, list]:
        """The links, best first."""
        edges = np.sort(self.decision.matched[self.decision.linked])
        edges = edges[np.argsort(-self.decision.scores[edges], kind="stable")]
        left, right = self.roster.ends(self.graph, edges).T.tolist()
        known = self.decision.probabilities
        return {
            "left": [self.roster.ids[at] for at in left],
            "right": [self.roster.ids[at] for at in right],
            "score": self.decision.scores[edges].tolist(),
            "probability": [None] * len(edges) if known is None else known[edges].tolist(),
        }

    def explain(self, key: int) -> tuple[Pair | None, list[Pair]]:
        """An entity's link and its best rivals."""
        edges, linked = self.roster.edges_of(self.graph, self.decision, key, RIVALS)
        known = self.decision.probabilities
        pairs = []
        for edge, ends in zip(edges, self.roster.ends(self.graph, edges), strict=True):
            left, right = (R.of(self.track, self.roster.keys[[at]]) for at in ends)
            pair = Pair(
                left=self.roster.ids[ends[0]],
                right=self.roster.ids[ends[1]],
                score=self.decision.scores[edge],
                probability=None if known is None else known[edge],
                evidence=evidence(self.scorer.explain(left, right, self.decision.parameters)),
            )
            pairs.append(pair)
        return (pairs[0], pairs[1:]) if linked else (None, pairs)


def link_records(
    records: Rows,
    ids: Mapping[int, str],
    settings: LinkageSettings,
    model: likelihood.Model | None = None,
    progress: Progress = lambda doing, share: None,
) -> Linkage:
    """``records`` holds both sides, in any order; ``ids`` names their keys."""
    work: Counter[str] = Counter()
    progress("histories", 0)
    records = taking_part(records, settings, work)
    keys = records[R.group_starts(records, 1)[:-1], ENTITY]
    roster = Roster(keys, [ids[key] for key in keys.tolist()])
    left, right = split_sides(records)
    totals = len(left), len(right)

    def make_scorer() -> Scorer:
        if settings.method == "slim":
            return SlimScorer(settings, (roster.left_count, len(keys) - roster.left_count))
        return LikelihoodScorer(
            settings, model or likelihood.fit([likelihood.observe(records, totals)])
        )

    def diagnose() -> list[Notice]:
        return diagnostics.diagnose([diagnostics.survey(records, totals, settings)], settings)

    with ThreadPoolExecutor(1) as aside:  # for the core that the serial parts below leave idle
        scorer, notices = aside.submit(make_scorer), aside.submit(diagnose)
        track, memberships = histories(records, settings, work)
        progress("candidates", 0)
        batches = _candidates(memberships, roster, settings, work)
        del memberships
        graph = _score(track, batches, roster, scorer.result(), settings, work, progress)
    progress("matching", 0)
    decision = scorer.result().decide(graph)
    return Linkage(
        roster, track, scorer.result(), graph, decision, notices.result() + decision.notices, work
    )


def taking_part(records: Rows, settings: LinkageSettings, work: Counter[str]) -> Rows:
    """Sorted, distinct and unexpired, less the entities that have too few."""
    records = R.distinct(records, 3)
    if settings.retention is not None:
        latest, now_ms = retention.latest_records(records), int(time.time() * 1000)
        witnesses = retention.witnesses(latest[:, ENTITY], latest[:, TIME], now_ms)
        watermark = retention.watermark_ms(witnesses)
        fresh = records[:, TIME] >= retention.horizon_ms(
            watermark, settings.retention, settings.window
        )
        work["records_expired"] += len(records) - int(fresh.sum())
        records = R.where(records, fresh)
    counts = np.diff(R.group_starts(records, 1))
    work["thin_entities"] += int((counts < MIN_RECORDS).sum())
    return R.where(records, np.repeat(counts >= MIN_RECORDS, counts))


def histories(records: Rows, settings: LinkageSettings, work: Counter[str]) -> tuple[Rows, Rows]:
    """The method's track, and every bucket membership."""
    banding, plan = signature.Banding.of(settings), layout_of(settings).plan

    def build(part: slice) -> tuple[Rows, int, list[Rows]]:
        some, joined = records[part], []
        cells = leaf_cells(some)
        if settings.candidates != "all":
            bands = signature.band_hashes(signature.signatures(some, cells, banding), banding)
            joined.append(buckets.band_memberships(bands))
        if settings.candidates == "auto":
            classes = buckets.size_classes(np.diff(R.group_starts(some, 1)))
            joined.append(buckets.visit_memberships(some, cells, classes, plan))
        if settings.method != "slim":
            return some, 0, joined
        return *history.bins(some, cells, banding.window_ms, settings.level), joined

    parts = in_parallel(build, R.by_entity(records, _RECORDS_AT_ONCE))
    work["cells_dropped"] += sum(dropped for _, dropped, _ in parts)
    memberships = R.stack([rows for _, _, joined in parts for rows in joined], 3)
    if settings.method != "slim":
        return records, memberships
    return with_frequencies(R.stack([bins for bins, _, _ in parts], 4)), memberships


def _candidates(
    memberships: Rows, roster: Roster, settings: LinkageSettings, work: Counter[str]
) -> Iterable[Rows]:
    """Batches of pairs, as positions in the roster."""
    if settings.candidates == "all":
        return _all_pairs(roster.left_count, len(roster.keys) - roster.left_count, work)
    usable, work["hot_buckets"] = _usable_buckets(memberships, settings.bucket_limit)
    nominations = candidates.nominate(usable, roster.keys, layout_of(settings).plan)
    pairs = np.searchsorted(roster.keys, R.distinct(candidates.as_pairs(nominations), 2))
    work["candidates"] = len(pairs)
    return (pairs[at : at + _PAIRS_AT_ONCE] for at in range(0, len(pairs), _PAIRS_AT_ONCE))


def _usable_buckets(memberships: Rows, limit: int) -> tuple[Rows, int]:
    """A range of keys at a time, which stays in the cache and drops lone members early."""
    starts = range(0, len(memberships), _MEMBERSHIPS_AT_ONCE)
    runs = in_parallel(
        lambda at: candidates.by_bucket(memberships[at : at + _MEMBERSHIPS_AT_ONCE]), starts
    )
    cuts = np.sort(memberships[::1000, buckets.KEY])[:: _MEMBERSHIPS_AT_ONCE // 1000][1:]
    bounds = [[0, *R.spans(run, R.whole(cuts))[:, 0].tolist(), len(run)] for run in runs]

    def sift(part: int) -> tuple[Rows, int]:
        some = [run[at[part] : at[part + 1]] for run, at in zip(runs, bounds, strict=True)]
        return candidates.usable_buckets(R.sort(R.stack(some, 3), 2), limit)

    sifted = in_parallel(sift, range(len(cuts) + 1))
    return R.stack([usable for usable, _ in sifted], 3), sum(hot for _, hot in sifted)


def _all_pairs(lefts: int, rights: int, work: Counter[str]) -> Iterable[Rows]:
    count = work["candidates"] = lefts * rights
    if count > MAX_ALL_PAIRS:
        raise SlimError(f"{count:,} pairs are too many for --candidates all; use auto")
    step = min(_PAIRS_AT_ONCE, max(5000, count // 10))  # small enough to show progress
    batches = (np.arange(at, min(count, at + step)) for at in range(0, count, step))
    return (R.table(numbers // rights, lefts + numbers % rights) for numbers in batches)


def _score(
    track: Rows,
    batches: Iterable[Rows],
    roster: Roster,
    scorer: Scorer,
    settings: LinkageSettings,
    work: Counter[str],
    progress: Progress,
) -> Graph:
    layout, extents = layout_of(settings), R.spans(track, R.whole(roster.keys))
    sizes = extents[:, 1] - extents[:, 0]
    short, edges, done = sizes <= layout.whole_rows, [], 0
    for pairs in batches:
        progress("scores", done / work["candidates"])
        whole = short[pairs[:, 0]] & short[pairs[:, 1]]
        sums = scorer.score(track, extents[pairs].reshape(-1, 4), whole, work)
        edges.append(R.where(R.table(roster.keys[pairs], sums), np.count_nonzero(sums, axis=1) > 0))
        done += len(pairs)
    return roster.graph(R.stack(edges, 2 + layout.sum_width), sizes)
