"""A sorted table kept in a key-value store as a few runs of blocks.

A key for each row would cost microseconds of Python a row in RocksDB and again in the changelog,
and rewriting pages in place would cost the whole table whenever keys are scattered. So a change is
appended as a new run, and runs of like size are merged: a row is written about log n times, by
compiled code, and a read costs a search in each of about log n runs.
"""

from collections.abc import Iterator

import numpy as np

from slim_stream.linkage import rows as R
from slim_stream.linkage.records import Ints, Rows
from slim_stream.stages import deltas
from slim_stream.stages.pages import Pages

BLOCK_BYTES = 256 * 1024
_SLICE_ROWS = 1_000_000

# A run's index has a row for each block: its number, sizes, the first two columns of its first
# and last rows, and the least and greatest second column in it.
_SLOT, _ROWS, _BYTES, _LOW, _HIGH = 0, 1, 2, 7, 8
_FIRST, _LAST = slice(3, 5), slice(5, 7)


class Relation:
    def __init__(self, pages: Pages, name: str, width: int, keys: int) -> None:
        self.name, self.width, self.keys = name, width, keys
        self._pages = pages
        self._runs: list[Rows] = pages.get(f"index/{name}") or []  # oldest first; blocks are deltas

    @property
    def stored_bytes(self) -> int:
        return sum(int(run[:, _BYTES].sum()) for run in self._runs)

    def scan(self) -> Rows:
        return self._rows([self._load(run) for run in self._runs])

    def select(self, ranges: Rows) -> Rows:
        """The rows within sorted, disjoint ranges."""
        return self._rows([self._select(run, ranges) for run in self._runs])

    def of(self, firsts: Ints) -> Rows:
        """The rows with any of these sorted first columns."""
        return self.select(R.whole(firsts))

    def slice_from(self, first: int, size: int) -> tuple[Rows, int | None]:
        """About ``size`` rows from this first column on, and the first column that comes next.

        Rows that share a first column are never parted.
        """
        blocks = R.stack(self._runs, _HIGH + 1)
        ends = R.sort(R.table(blocks[:, _LAST][:, 0], blocks[:, _ROWS]), 1)
        ends = ends[ends[:, 0] >= first]
        if not len(ends):
            return R.empty(self.width), None
        last = int(ends[min(len(ends) - 1, int(np.searchsorted(ends[:, 1].cumsum(), size))), 0])
        layers = [
            self._load(run[(run[:, _LAST][:, 0] >= first) & (run[:, _FIRST][:, 0] <= last)])
            for run in self._runs
        ]
        rows = self._rows(layers)
        rows = R.where(rows, (first <= rows[:, 0]) & (rows[:, 0] <= last))
        return rows, last + 1 if last < ends[-1, 0] else None

    def slices(self) -> Iterator[Rows]:
        """Every row, without holding them all."""
        first: int | None = 0
        while first is not None:
            rows, first = self.slice_from(first, _SLICE_ROWS)
            yield rows

    def runs(self) -> list[Rows]:
        """The deltas that make up the table, oldest first."""
        return [R.stack(self._load(run), self.width + 1) for run in self._runs]

    def values(self, wanted: Rows) -> Rows:
        """The other columns for each of these sorted keys (of one or two columns), or zeros."""
        held = self.of(R.unique(wanted[:, 0]))
        found = R.locate(held, wanted, self.keys)
        return np.vstack([held[:, self.keys :], np.zeros(self.width - self.keys, np.int64)])[found]

    def apply(self, delta: Rows) -> None:
        if not len(delta):
            return
        layers, count = [[delta]], len(delta)
        while self._runs and (older := int(self._runs[-1][:, _ROWS].sum())) < 2 * count:
            layers, count = [self._take(self._runs.pop()), *layers], count + older
        self._append(self._delta(layers) if len(layers) > 1 else delta)

    def clear(self) -> None:
        """Reads no block, so the rows may be of any format."""
        for slot in R.stack(self._runs, _HIGH + 1)[:, _SLOT].tolist():
            self._pages.drop_block(slot)
        self._runs = []
        self._append(R.empty(self.width + 1))

    def compact(self) -> None:
        """Give back the room of every deleted and overwritten row."""
        if self._runs:
            runs, self._runs = self._runs, []
            self._append(self._delta([self._take(run) for run in runs]))

    def purge(self, entities: Ints, columns: tuple[int, ...]) -> None:
        """Rewrite each block in which a deleted row still names one of the sorted entities."""
        if max(columns) < self.keys:
            self._purge_blocks(entities, columns)
        else:  # rows of one key may name different entities, so none can be moved alone
            self.compact()

    def _purge_blocks(self, entities: Ints, columns: tuple[int, ...]) -> None:
        named: list[list[Rows]] = []
        runs, self._runs = self._runs, []
        for run in runs:
            entries, taken = [], []
            for entry in run:
                block = self._pages.block(entry[_SLOT])
                hit = np.any([R.among(block[:, column], entities) for column in columns], axis=0)
                if hit.any():
                    self._pages.drop_block(int(entry[_SLOT]))
                    taken.append(block[hit])
                entries.append(self._store(block[~hit]) if hit.any() else entry[None])
            named.append(taken)
            if len(index := R.stack(entries, _HIGH + 1)):
                self._runs.append(index)
        self._append(deltas.puts(self._rows(named)))

    def _rows(self, layers: list[list[Rows]]) -> Rows:
        return deltas.folded(layers, self.width, self.keys, keep_deletes=False)

    def _delta(self, layers: list[list[Rows]]) -> Rows:
        return deltas.folded(layers, self.width, self.keys, keep_deletes=True)

    def _select(self, run: Rows, ranges: Rows) -> list[Rows]:
        # Where the second column is time, this spares old runs from questions about the present.
        ranges = R.where(
            ranges, (ranges[:, 1] <= run[:, _HIGH].max()) & (ranges[:, 2] >= run[:, _LOW].min())
        )
        first_blocks = R.spans(R.table(run[:, _LAST]), ranges)[:, 0]
        stop_blocks = R.spans(R.table(run[:, _FIRST]), ranges)[:, 1]
        blocks = np.arange(len(run))
        starts = np.searchsorted(stop_blocks, blocks, side="right")
        stops = np.searchsorted(first_blocks, blocks, side="right")
        return [
            R.select(self._pages.block(slot), ranges[start:stop])
            for slot, start, stop in R.table(run[:, _SLOT], starts, stops)[starts < stops].tolist()
        ]

    def _load(self, run: Rows) -> list[Rows]:
        return [self._pages.block(slot) for slot in run[:, _SLOT].tolist()]

    def _take(self, run: Rows) -> list[Rows]:
        blocks = self._load(run)
        for slot in run[:, _SLOT].tolist():
            self._pages.drop_block(slot)
        return blocks

    def _append(self, delta: Rows) -> None:
        if not self._runs:  # nothing older is left for a deletion to hide
            delta = R.where(delta, delta[:, -1] == 1)
        if len(delta):
            self._runs.append(self._store(delta))
        self._pages.put(f"index/{self.name}", self._runs)

    def _store(self, delta: Rows) -> Rows:
        size, index = BLOCK_BYTES // (8 * delta.shape[1]), []
        for start in range(0, len(delta), size):
            block = delta[start : start + size]
            slot, stored = self._pages.add_block(block)
            seconds = block[:, 1]
            index.append(
                (
                    slot,
                    len(block),
                    stored,
                    *block[0, :2],
                    *block[-1, :2],
                    seconds.min(),
                    seconds.max(),
                )
            )
        return np.array(index, np.int64).reshape(-1, _HIGH + 1)
