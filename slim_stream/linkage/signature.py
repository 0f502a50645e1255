"""Signatures of dominating cells, and their bands (paper section 4)."""

import math
from dataclasses import dataclass

import numpy as np

from slim_stream.linkage import rows as R
from slim_stream.linkage.cells import mix
from slim_stream.linkage.compiled import kernel
from slim_stream.linkage.history import HistoryTree, leaves
from slim_stream.linkage.records import Ints, Rows
from slim_stream.settings import LinkageSettings


@dataclass(frozen=True)
class Banding:
    """Windows, queries and bands, all counted from the Unix epoch since a stream has no end."""

    level: int
    window_ms: int
    windows_per_query: int
    rows_per_band: int

    @classmethod
    def of(cls, settings: LinkageSettings) -> "Banding":
        windows = max(1, round(settings.signature_step / settings.window))
        length = max(1, round(settings.signature_horizon / (windows * settings.window)))
        rows = round(length / band_count(length, settings.signature_similarity))
        return cls(settings.signature_level, round(settings.window * 1000), windows, max(1, rows))

    @property
    def query_ms(self) -> int:
        return self.window_ms * self.windows_per_query


def lambert_w(x: float) -> float:
    """The w >= 0 with w e^w = x, by Newton's method; importing scipy's costs more than a run."""
    w = math.log1p(x)
    for _ in range(50):
        w -= (w - x * math.exp(-w)) / (1 + w)
    return w


def band_count(length: int, similarity: float) -> float:
    """b = e^W(-s ln t): so many bands put the steep part of 1 - (1 - t^r)^b at similarity t."""
    return math.exp(lambert_w(-length * math.log(similarity)))


def signatures(records: Rows, leaf_cells: Ints, banding: Banding) -> Rows:
    """(entity, query, dominating cell). A query with no row is the paper's placeholder."""
    cell_sets = leaves(records, leaf_cells, banding.window_ms, banding.level)
    tree = HistoryTree.grow(cell_sets, [banding.windows_per_query])
    return tree.dominating_cells(banding.windows_per_query)


def band_hashes(signature: Rows, banding: Banding) -> Rows:
    """(entity, band, hash). Placeholders are left out, and an empty band is never hashed."""
    bands = np.empty_like(signature)
    return R.table(bands[: _hash_bands(signature, banding.rows_per_band, bands)])


@kernel
def _hash_bands(signature: Rows, rows_per_band: int, bands: Rows) -> int:
    out = 0
    for i in range(len(signature)):
        entity, band = signature[i, 0], signature[i, 1] // rows_per_band
        if not out or bands[out - 1, 0] != entity or bands[out - 1, 1] != band:
            bands[out, 0], bands[out, 1], bands[out, 2] = entity, band, 0
            out += 1
        bands[out - 1, 2] = mix(mix(bands[out - 1, 2] + signature[i, 1]) + signature[i, 2])
    return out
