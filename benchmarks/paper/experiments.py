"""The experiments of the paper's section 5. Each yields one run after another."""

import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import product
from typing import Any

import numpy as np

from benchmarks.paper import gm, likelihood, slim, st_link
from benchmarks.paper.data import Data
from benchmarks.paper.outcome import Outcome
from benchmarks.paper.sampling import Sample, draw, mean_records

THIN = (0.1, 0.1)  # inclusion for cabs where fine cells and wide windows would take hours
PIVOT_RECORDS = 675


@dataclass(frozen=True)
class Run:
    facts: dict[str, Any]  # what was varied, and what it cost
    outcome: Outcome


def level_and_window(data: Data) -> Iterator[Run]:
    """Section 5.2.1."""
    samples = {
        data.cab.name: draw(data.cab.first_week().records, data.cab.entities * 3 // 8, THIN),
        data.checkins.name: draw(data.checkins.records, data.checkins.entities),
    }
    for name, window_min, level in product(samples, (5, 15, 90, 360), (4, 8, 12, 16, 20)):
        scored = slim.score(samples[name], slim.paper_but(level=level, window=60 * window_min))
        facts = {
            "data": name,
            "window_min": window_min,
            "level": level,
            "alibi_pairs": int(np.count_nonzero(scored.alibis)),
            "comparisons": int(scored.comparisons.sum()),
        }
        yield Run(facts, Outcome.of_scores(samples[name], scored.scores))


def workload(data: Data) -> Iterator[Run]:
    """Section 5.2.2: the left side keeps half its records, and the right side's share varies."""
    sources = data.cab.first_week(), data.checkins
    for source, overlap, inclusion in product(sources, (0.3, 0.5, 0.7, 0.9), (0.1, 0.3, 0.5, 0.9)):
        sample = draw(source.records, source.entities, (0.5, inclusion), overlap)
        facts = {
            "data": source.name,
            "overlap": overlap,
            "inclusion": inclusion,
            "records": mean_records(sample.right),
        }
        yield _timed(facts, slim.link, sample, slim.PAPER)


def lsh(data: Data) -> Iterator[Run]:
    """Section 5.3. Every pair is scored once, and each setting picks its candidates from those."""
    for source in (data.cab, data.checkins):
        sample = draw(source.records, source.entities)
        every = slim.score(sample, slim.PAPER)
        facts = {"data": source.name, "sweep": "none", "comparisons": int(every.comparisons.sum())}
        yield Run(facts, Outcome.of_scores(sample, every.scores))
        for setting, bucket_counts in _lsh_grid():
            settings = slim.paper_but(
                signature_level=setting["level"],
                signature_step=setting["step"] * slim.PAPER.window,
                signature_similarity=setting["t"],
            )
            bands = slim.band_hashes(sample, settings)
            for buckets in bucket_counts:
                scored = every.among(slim.sharing_a_bucket(bands, buckets))
                cost = {"buckets": buckets, "comparisons": int(scored.comparisons.sum())}
                yield Run(facts | setting | cost, Outcome.of_scores(sample, scored.scores))


def _lsh_grid() -> Iterator[tuple[dict[str, Any], list[int | None]]]:
    for step, level in product((4, 16, 48, 96), (8, 12, 14, 16, 20)):
        yield {"sweep": "signature", "level": level, "step": step, "t": 0.6}, [slim.PAPER_BUCKETS]
    for t in (0.4, 0.6, 0.8):
        counts = [2**bits for bits in range(8, 20, 2)]
        yield {"sweep": "buckets", "level": 16, "step": 48, "t": t}, [*counts, None]


def ablation(data: Data) -> Iterator[Run]:
    """Section 5.4."""
    sample = draw(data.cab.first_week().records, data.cab.entities, THIN)
    grid = [(level, 15) for level in (8, 12, 16, 24)] + [(12, m) for m in (5, 90, 360, 720)]
    for (level, window_min), (name, variant) in product(grid, slim.ABLATIONS.items()):
        scored = slim.score(sample, slim.paper_but(level=level, window=60 * window_min), variant)
        outcome = Outcome.of_scores(sample, scored.scores)
        false = [w for w, true in zip(outcome.weights, outcome.correct, strict=True) if not true]
        facts = {"variant": name, "level": level, "window_min": window_min}
        yield Run(facts | {"mean_false_score": sum(false) / max(1, len(false))}, outcome)


def rivals(data: Data) -> Iterator[Run]:
    """Section 5.5. Tuning and GM's fit see the answers of a second sample, never of this one."""
    week = data.cab.first_week().records
    likelihood.link(draw(week, data.cab.entities, (0.01, 0.01)), likelihood.DEFAULTS)  # compiles
    for records in (20, 80, 165, 330, 660):
        inclusion = PIVOT_RECORDS / mean_records(week), records / mean_records(week)
        sample, labelled = (draw(week, data.cab.entities, inclusion, seed=seed) for seed in (0, 1))
        best_slim, best_st_link, best_gm = (rival.tune(labelled) for rival in (slim, st_link, gm))
        for method, link, parameters, tuned in (
            ("SLIM", slim.link, slim.PAPER, ""),
            ("ST-Link", st_link.link, st_link.UNTUNED, ""),
            ("GM", gm.link, gm.fit(labelled, step_min=15), ""),
            ("SLIM with LSH", slim.link_with_lsh, slim.PAPER, ""),
            ("likelihood", likelihood.link, likelihood.DEFAULTS, ""),
            ("SLIM", slim.link, best_slim, f"{best_slim.window:g} s, level {best_slim.level}"),
            ("ST-Link", st_link.link, best_st_link, str(best_st_link)),
            ("GM", gm.link, best_gm, f"{best_gm.step_min} min, {best_gm.scaling}"),
        ):
            facts = {"records": records, "method": method, "tuned": tuned}
            yield _timed(facts, link, sample, parameters)


def _timed(
    facts: dict[str, Any], link: Callable[[Sample, Any], Outcome], sample: Sample, parameters: Any
) -> Run:
    started = time.process_time()
    outcome = link(sample, parameters)
    return Run(facts | {"cpu_s": time.process_time() - started}, outcome)
