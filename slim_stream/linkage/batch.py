"""Link two sets of records once (the paper's algorithm 1). The stream must equal this."""

from collections import Counter
from collections.abc import Callable, Iterator, Mapping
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
from slim_stream.linkage.records import ENTITY, MIN_RECORDS, TIME, Ints, Rows, split_sides
from slim_stream.linkage.roster import Roster
from slim_stream.linkage.similarity import with_frequencies
from slim_stream.messages import Notice, Pair
from slim_stream.settings import LinkageSettings

MAX_ALL_PAIRS = 200_000_000
_PAIRS_AT_ONCE = 500_000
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
            left, right = (R.select(self.track, R.whole(self.roster.keys[[at]])) for at in ends)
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
    track, memberships = histories(records, settings, work)
    totals = (len(split_sides(records)[0]), len(split_sides(records)[1]))
    scorer: Scorer
    if settings.method == "slim":
        scorer = SlimScorer(settings, (roster.left_count, len(keys) - roster.left_count))
    else:
        model = model or likelihood.fit([likelihood.observe(records, totals)])
        scorer = LikelihoodScorer(settings, model)

    progress("candidates", 0)
    layout = layout_of(settings)
    extents = R.spans(track, R.whole(keys))
    sizes = extents[:, 1] - extents[:, 0]
    edges = []
    for pairs, done in _candidates(memberships, roster, settings, work):
        progress("scores", done)
        whole = (sizes[pairs] <= layout.whole_rows).all(axis=1)
        sums = scorer.score(track, extents[pairs].reshape(-1, 4), whole, work)
        edges.append(R.where(R.table(keys[pairs], sums), sums.any(axis=1)))
        work["candidates"] += len(pairs)

    progress("matching", 0)
    graph = roster.graph(R.stack(edges, 2 + layout.sum_width), sizes)
    decision = scorer.decide(graph)
    notices = diagnostics.diagnose([diagnostics.survey(records, totals, settings)], settings)
    return Linkage(roster, track, scorer, graph, decision, notices + decision.notices, work)


def taking_part(records: Rows, settings: LinkageSettings, work: Counter[str]) -> Rows:
    """Sorted, distinct and unexpired, less the entities that have too few."""
    records = R.distinct(records, 3)
    if settings.retention is not None:
        watermark = retention.watermark_ms(retention.witnesses(records))
        fresh = records[:, TIME] >= retention.horizon_ms(watermark, settings)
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
) -> Iterator[tuple[Rows, float]]:
    """Batches of pairs, as positions in the roster, each with the share that came before it."""
    lefts, rights = roster.left_count, len(roster.keys) - roster.left_count
    if settings.candidates == "all":
        count = lefts * rights
        if count > MAX_ALL_PAIRS:
            raise SlimError(f"{count:,} pairs are too many for --candidates all; use auto")
    else:
        every = candidates.by_bucket(memberships)
        usable, work["hot_buckets"] = candidates.usable_buckets(every, settings.bucket_limit)
        nominations = candidates.nominate(usable, roster.keys, layout_of(settings).plan)
        pairs = np.searchsorted(roster.keys, R.distinct(candidates.as_pairs(nominations), 2))
        count = len(pairs)
    step = min(_PAIRS_AT_ONCE, max(5000, count // 10))
    for start in range(0, count, step):
        numbers: Ints = np.arange(start, min(count, start + step))
        if settings.candidates == "all":
            yield R.table(numbers // rights, lefts + numbers % rights), start / count
        else:
            yield pairs[numbers], start / count
