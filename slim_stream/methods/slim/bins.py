"""The track that SLIM scores: the leaves of each history tree."""

import numpy as np

from slim_stream.geo.history_tree import Nodes, leaves
from slim_stream.geo.records import Records
from slim_stream.geo.regions import WHOLE
from slim_stream.methods.frequencies import UncountedBins
from slim_stream.tables.arrays import Ints

MAX_CELLS_PER_WINDOW = 128  # pairing the bins of a window is cubic in this


def bins_of(
    records: Records, leaf_cells: Ints, window_ms: int, level: int
) -> tuple[UncountedBins, int]:
    """The bins, and how many cells the cap on a window dropped."""
    found = leaves(records, leaf_cells, window_ms, level)
    windows, kept = found.groups(by=Nodes.node), np.ones(len(found), np.bool_)
    for start, stop in windows[windows.sizes > MAX_CELLS_PER_WINDOW].rows.tolist():
        crowded = found[start:stop]
        scattered = crowded.cell * 0x2545F4914F6CDD1D  # so that no corner of the map is favoured
        kept[start + np.lexsort((scattered, -crowded.weight))[MAX_CELLS_PER_WINDOW:]] = False
    found.weight = np.minimum(found.weight, WHOLE)  # a bin counts once at most
    return UncountedBins.wrap(found.rows)[kept].sorted(), len(found) - int(kept.sum())
