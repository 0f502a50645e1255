"""Signatures of dominating cells, and their bands (paper section 4)."""

import math
from dataclasses import dataclass

from slim_stream.geo.history_tree import HistoryTree, leaves
from slim_stream.geo.records import ENTITY, Records
from slim_stream.settings import LinkageSettings
from slim_stream.tables.arrays import Ints, Rows
from slim_stream.tables.compiled import kernel, mix
from slim_stream.tables.table import Column, Table, key, value


class Signatures(Table):
    """A query with no row is the paper's placeholder."""

    entity: Column = key(entity=True)
    query: Column = key()  # a span of time, numbered from the Unix epoch
    cell: Column = value()  # that dominates it


class Bands(Table):
    entity: Column = key(entity=True)
    band: Column = key()
    hash: Column = value()


_QUERY, _CELL, _BAND, _HASH = Signatures.query, Signatures.cell, Bands.band, Bands.hash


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
        return cls(settings.signature_level, settings.window_ms, windows, max(1, rows))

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


def signatures(records: Records, leaf_cells: Ints, banding: Banding) -> Signatures:
    cell_sets = leaves(records, leaf_cells, banding.window_ms, banding.level)
    tree = HistoryTree.grow(cell_sets, [banding.windows_per_query])
    found = tree.dominating_cells(banding.windows_per_query)
    return Signatures(entity=found.entity, query=found.node, cell=found.cell)


def band_hashes(signature: Signatures, banding: Banding) -> Bands:
    """Placeholders are left out, and an empty band is never hashed."""
    bands = Bands.blank(len(signature))
    return bands[: _hash_bands(signature.rows, banding.rows_per_band, bands.rows)].copy()


@kernel
def _hash_bands(signature: Rows, rows_per_band: int, bands: Rows) -> int:
    last = -1
    for i in range(len(signature)):
        entity, band = signature[i, ENTITY], signature[i, _QUERY] // rows_per_band
        if last < 0 or bands[last, ENTITY] != entity or bands[last, _BAND] != band:
            last += 1
            bands[last, ENTITY], bands[last, _BAND], bands[last, _HASH] = entity, band, 0
        so_far = mix(bands[last, _HASH] + signature[i, _QUERY])
        bands[last, _HASH] = mix(so_far + signature[i, _CELL])
    return last + 1
