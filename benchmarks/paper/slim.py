"""SLIM from the package's own kernels, with the switches that only the experiments need."""

from dataclasses import dataclass, replace
from itertools import product

import numpy as np
from scipy.sparse import csr_array

from benchmarks.paper.outcome import NO_EDGE, Outcome
from benchmarks.paper.sampling import Sample
from slim_stream.candidates import signatures
from slim_stream.geo.cells import leaf_cells
from slim_stream.geo.records import ENTITY, Records
from slim_stream.methods.frequencies import Bins, count_frequencies
from slim_stream.methods.interface import Comparisons
from slim_stream.methods.slim import similarity
from slim_stream.methods.slim.bins import bins_of
from slim_stream.settings import LinkageSettings
from slim_stream.tables.arrays import Floats, Mask, Rows

PAPER = LinkageSettings(
    method="slim",
    level=12,
    window="15m",
    max_speed=120,
    length_weight=0.5,
    signature_level=16,
    signature_step="12h",
    signature_similarity=0.6,
)
PAPER_BUCKETS = 4096
WINDOWS_MIN = (1, 5, 15)
LEVELS = (12, 15, 18)


@dataclass(frozen=True)
class Variant:
    pairing: int = similarity.NEAREST_AND_FURTHEST
    idf: bool = True
    norm: bool = True


FULL = Variant()
ABLATIONS = {
    "SLIM": FULL,
    "no furthest pass": Variant(pairing=similarity.NEAREST_ONLY),
    "all pairs of bins": Variant(pairing=similarity.ALL_PAIRS),
    "no idf": Variant(idf=False),
    "no length norm": Variant(norm=False),
}


@dataclass(frozen=True)
class Scored:
    """Matrices with a row for each left entity."""

    scores: Floats
    comparisons: Rows  # of bins
    alibis: Rows

    def among(self, candidates: Mask) -> "Scored":
        """What scoring only these pairs gives: no score depends on which others are taken."""
        scores = np.where(candidates, self.scores, NO_EDGE)
        return Scored(scores, self.comparisons * candidates, self.alibis * candidates)


def paper_but(**changes: float) -> LinkageSettings:
    return PAPER.model_copy(update=changes)


def link(sample: Sample, settings: LinkageSettings) -> Outcome:
    return Outcome.of_scores(sample, score(sample, settings).scores)


def link_with_lsh(sample: Sample, settings: LinkageSettings) -> Outcome:
    candidates = sharing_a_bucket(band_hashes(sample, settings), PAPER_BUCKETS)
    return Outcome.of_scores(sample, score(sample, settings, candidates=candidates).scores)


def tune(labelled: Sample) -> LinkageSettings:
    """The window and level with the best F1 on a sample whose answers are known."""
    grid = [paper_but(window=60 * m, level=level) for m, level in product(WINDOWS_MIN, LEVELS)]
    return max(grid, key=lambda settings: link(labelled, settings).measures()["f1"])


def score(
    sample: Sample,
    settings: LinkageSettings,
    variant: Variant = FULL,
    candidates: Mask | None = None,
) -> Scored:
    """The paper's S for the candidates, or for every pair."""
    records = sample.both_sides()
    bins, _ = bins_of(records, leaf_cells(records), settings.window_ms, settings.level)
    # With every df at 1 the idf is a constant, which moves neither the matching nor the cut.
    track = count_frequencies(bins) if variant.idf else Bins.extending(bins, 1)
    entities = track.groups(by=Bins.entity)
    lefts, rights = entities[: sample.shape[0]], entities[sample.shape[0] :]

    left, right = np.nonzero(np.ones(sample.shape) if candidates is None else candidates)
    measure = replace(similarity.Similarity.of(settings, sample.shape), pairing=variant.pairing)
    results = measure.compare(track, Comparisons.between(lefts[left], rights[right]))
    sums, comparisons, alibis = matrices = np.zeros((3, *sample.shape), np.int64)
    matrices[:, left, right] = results.total, results.comparisons, results.alibis

    b = settings.length_weight if variant.norm else 0
    norms = np.outer(*(similarity.length_norms(side.sizes, b) for side in (lefts, rights)))
    return Scored(np.where(sums > 0, sums / similarity.UNIT / norms, NO_EDGE), comparisons, alibis)


def band_hashes(sample: Sample, settings: LinkageSettings) -> list[Rows]:
    """Each side's (entity, band, hash). As in the paper, the signature spans the data."""
    banding = signatures.Banding.of(
        settings.model_copy(update={"signature_horizon": sample.span_s})
    )
    return [
        signatures.band_hashes(signatures.signatures(side, leaf_cells(side), banding), banding).rows
        for side in map(Records.wrap, (sample.left, sample.right))
    ]


def sharing_a_bucket(bands: list[Rows], bucket_count: int | None) -> Mask:
    """Each band has buckets of its own; None keeps the whole hash. No bucket is skipped."""
    both = np.concatenate(bands)
    keys = (
        both[:, 2]
        if bucket_count is None
        else both[:, 1] * bucket_count + both[:, 2] % bucket_count
    )
    names, buckets = np.unique(keys, return_inverse=True)
    left, right = (
        csr_array(
            (np.ones(len(side)), (side[:, ENTITY], joined)), (side[-1, ENTITY] + 1, len(names))
        )
        for side, joined in zip(bands, np.split(buckets, [len(bands[0])]), strict=True)
    )
    return (left @ right.T).toarray() > 0
