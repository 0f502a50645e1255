"""Tables with named columns, the one data structure of the package.

    class Links(Table):
        left: Column = key(entity=True)
        right: Column = value(entity=True)

``Links(left=a, right=b)`` builds one from arrays or constants, and ``links.right`` is a view of a
column. ``links.rows`` is the plain int64 array that a kernel takes, and there ``Links.right`` is
the column's number. A name costs one lookup for a whole column, and nothing per row.

Tables are sorted by their key unless said otherwise, and the first column is never negative.
"""

from collections.abc import Iterable
from typing import Any, ClassVar, Self, dataclass_transform, overload

import numpy as np

from slim_stream.tables import rows as R
from slim_stream.tables.arrays import HIGHEST, LOWEST, Ints, Mask, Rows, expand, unique


class Column:
    number: int

    def __init__(self, is_key: bool, holds_entity: bool) -> None:
        self.is_key, self.holds_entity = is_key, holds_entity

    @overload
    def __get__(self, table: None, kind: type) -> int: ...
    @overload
    def __get__(self, table: "Table", kind: type) -> Ints: ...
    def __get__(self, table: "Table | None", kind: type) -> int | Ints:
        return self.number if table is None else table.rows[:, self.number]

    def __set__(self, table: "Table", values: np.ndarray | np.integer | int) -> None:
        table.rows[:, self.number] = values


def key(*, entity: bool = False) -> Any:
    """A column that orders the table. ``entity``: it holds entity keys, which erasure looks for."""
    return Column(True, entity)


def value(*, entity: bool = False) -> Any:
    return Column(False, entity)


class Sorted:
    """What tables and their deltas have in common. ``by`` names the last column to compare."""

    rows: Rows

    @property
    def key_count(self) -> int:
        raise NotImplementedError

    def _like(self, rows: Rows) -> Self:
        raise NotImplementedError

    def __len__(self) -> int:
        return len(self.rows)

    def __getitem__(self, which: slice | np.ndarray | np.bool_) -> Self:
        """The rows in a slice, under a mask, or at some positions."""
        if isinstance(which, slice):
            return self._like(self.rows[which])
        which = np.asarray(which)
        if which.dtype == np.bool_:
            return self._like(R.where(self.rows, which))
        return self._like(self.rows.take(which, axis=0))

    def sorted(self, by: int | None = None) -> Self:
        return self._like(R.sort(self.rows, self._compared(by)))

    def distinct(self) -> Self:
        """Sorted, with the first row of each key."""
        return self._like(R.distinct(self.rows, self.key_count))

    def merge(self, newer: Self) -> Self:
        """The union. Where both have a key, ``newer`` wins."""
        return self._like(R.merge(self.rows, newer.rows, self.key_count))

    def groups(self, by: int) -> "Spans":
        """Where each run of rows that agree up to this column lies."""
        starts = R.group_starts(self.rows, by + 1)
        return Spans(start=starts[:-1], stop=starts[1:])

    def first_of_each(self, by: int) -> Self:
        return self[R.group_starts(self.rows, by + 1)[:-1]]

    def last_of_each(self, by: int) -> Self:
        return self[R.group_starts(self.rows, by + 1)[1:] - 1]

    def positions_in(self, other: "Sorted", by: int | None = None) -> Ints:
        """Where each row's key stands in the other table, or -1."""
        return R.locate(other.rows, self.rows, other._compared(by))

    def without(self, other: "Sorted", by: int | None = None) -> Self:
        """The rows whose key the other table lacks."""
        return self[self.positions_in(other, by) < 0]

    def spans(self, ranges: "Ranges") -> "Spans":
        """Where the rows of each range lie. Quickest when the ranges are sorted."""
        return Spans.wrap(R.spans(self.rows, ranges.rows))

    def select(self, ranges: "Ranges") -> Self:
        """The rows within sorted, disjoint ranges."""
        return self._like(R.select(self.rows, ranges.rows))

    def of(self, firsts: Ints) -> Self:
        """The rows with any of these sorted first columns."""
        return self.select(Ranges.whole(firsts))

    def counts_of(self, firsts: Ints) -> Ints:
        """How many rows have each of these first columns."""
        return self.spans(Ranges.whole(firsts)).sizes

    def firsts(self) -> Ints:
        """The distinct values of the first column."""
        return unique(self.rows[:, 0])

    def _compared(self, by: int | None) -> int:
        return self.key_count if by is None else by + 1


@dataclass_transform(kw_only_default=True, eq_default=False, field_specifiers=(key, value))
class _Declared(Sorted):
    COLUMNS: ClassVar[dict[str, Column]] = {}

    def __init_subclass__(cls) -> None:
        own = {name: each for name, each in vars(cls).items() if isinstance(each, Column)}
        for number, column in enumerate(own.values(), len(cls.COLUMNS)):
            column.number = number
        cls.COLUMNS = cls.COLUMNS | own
        kinds = [column.is_key for column in cls.COLUMNS.values()]
        assert kinds == sorted(kinds, reverse=True), "the key's columns come first"
        cls.KEY_COUNT = sum(kinds)

    KEY_COUNT: ClassVar[int]

    def __init__(self, **columns: np.ndarray | int) -> None:
        assert columns.keys() == self.COLUMNS.keys(), f"give {', '.join(self.COLUMNS)}"
        self.rows = R.side_by_side(*(columns[name] for name in self.COLUMNS))


class Table(_Declared):
    """A subclass adds its columns to those of its base."""

    @classmethod
    def wrap(cls, rows: Rows) -> Self:
        table = cls.__new__(cls)
        table.rows = rows
        return table

    @classmethod
    def blank(cls, count: int = 0) -> Self:
        """Room for a kernel to fill."""
        return cls.wrap(np.empty((count, len(cls.COLUMNS)), np.int64))

    @classmethod
    def zeros(cls, count: int) -> Self:
        return cls.wrap(np.zeros((count, len(cls.COLUMNS)), np.int64))

    @classmethod
    def stack(cls, parts: Iterable["Table"]) -> Self:
        """One after another, and so not sorted."""
        return cls.wrap(R.stack([part.rows for part in parts], len(cls.COLUMNS)))

    @classmethod
    def extending(cls, base: "Table", *more: np.ndarray | int) -> Self:
        """The rows of a base class, and then the other columns, singly or in blocks."""
        return cls.wrap(R.side_by_side(base.rows, *more))

    @classmethod
    def narrowing(cls, wider: "Table") -> Self:
        """The rows of a subclass, without the columns that it adds."""
        width = len(cls.COLUMNS)
        rows = wider.rows
        return cls.wrap(rows if rows.shape[1] == width else R.side_by_side(rows[:, :width]))

    @classmethod
    def entity_columns(cls) -> list[int]:
        return [column.number for column in cls.COLUMNS.values() if column.holds_entity]

    @property
    def key_count(self) -> int:
        return self.KEY_COUNT

    @property
    def values(self) -> Rows:
        """The columns after the key, as one block."""
        return self.rows[:, self.KEY_COUNT :]

    def copy(self) -> Self:
        return self.wrap(self.rows.copy())

    def differing_from(self, other: Self) -> Self:
        """The rows that the other table does not have, value for value."""
        return self.without(other, by=self.rows.shape[1] - 1)

    def at(self, keys: "Table") -> Self:
        """A row for each of these sorted keys, with values of zero where this table has none."""
        values = np.vstack([self.values, np.zeros(self.values.shape[1], np.int64)])
        found = values[keys.positions_in(self)]
        return self.wrap(R.side_by_side(keys.rows[:, : self.KEY_COUNT], found))

    def extents(self) -> "Ranges":
        """For each first column, the range from its first row to its last."""
        groups = self.groups(by=0)
        first, last = self.rows[groups.start], self.rows[groups.stop - 1]
        return Ranges(first=first[:, 0], low=first[:, 1], high=last[:, 1])

    def parts(self, least: int) -> list[Self]:
        """Pieces to work on side by side, which never part rows with the same first column."""
        if len(self) < 2 * least:
            return [self]
        starts = self.spans(Ranges.whole(self[::least].firsts())).start.tolist()
        return [self[a:b] for a, b in zip(starts, [*starts[1:], len(self)], strict=True)]

    def _like(self, rows: Rows) -> Self:
        return self.wrap(rows)


class Keys(Table):
    """Keys of one column, to look up."""

    first: Column = key()


class Ranges(Table):
    """Each selects the rows whose first column is ``first`` and whose second is ``low`` to
    ``high``, inclusive."""

    first: Column = key()
    low: Column = key()
    high: Column = value()

    @classmethod
    def whole(cls, firsts: Ints) -> "Ranges":
        return cls(first=firsts, low=LOWEST, high=HIGHEST)

    def coalesced(self) -> "Ranges":
        """Sorted, disjoint ranges that cover the same ground."""
        return self.wrap(R.coalesce(self.rows))

    def moved(self, by: Ints | int) -> "Ranges":
        return Ranges(first=self.first, low=self.low + by, high=self.high + by)

    def within(self, other: "Ranges") -> tuple["Ranges", Ints]:
        """The parts that lie in sorted, disjoint ranges, and which of these each is a part of."""
        by_end = Ranges(first=other.first, low=other.high, high=other.high)
        start = by_end.spans(Ranges(first=self.first, low=self.low, high=HIGHEST)).start
        stop = other.spans(Ranges(first=self.first, low=LOWEST, high=self.high)).stop
        theirs, ours = expand(start, stop)
        low = np.maximum(self.low[ours], other.low[theirs])
        high = np.minimum(self.high[ours], other.high[theirs])
        return Ranges(first=self.first[ours], low=low, high=high), ours

    def overlaps(self, other: "Ranges") -> Mask:
        """Which have a part in sorted, disjoint ranges."""
        return np.bincount(self.within(other)[1], minlength=len(self)) > 0

    def minus(self, other: "Ranges") -> "Ranges":
        """The parts that lie outside the others. Both are sorted and disjoint."""
        gaps = Ranges(first=other.first, low=other.high + 1, high=HIGHEST)
        gaps = gaps.merge(Ranges.whole(self.firsts()))
        following = other.spans(gaps)
        has_next = following.sizes > 0
        gaps.high[has_next] = other.low[following.start[has_next]] - 1
        return self.within(gaps[gaps.low <= gaps.high])[0]

    def coarser(self, factor: int) -> "Ranges":
        """The least ranges that cover these in a unit that is so many times larger."""
        return Ranges(first=self.first, low=self.low // factor, high=self.high // factor)

    def finer(self, factor: int) -> "Ranges":
        """The same ranges in a unit that is so many times smaller."""
        return Ranges(first=self.first, low=self.low * factor, high=(self.high + 1) * factor - 1)


class Spans(Table):
    """Runs of positions in another table."""

    start: Column = key()
    stop: Column = key()

    @property
    def sizes(self) -> Ints:
        return self.stop - self.start

    def positions(self) -> tuple[Ints, Ints]:
        """Every position within a span, and which span that is."""
        return expand(self.start, self.stop)

    def spread(self, each: np.ndarray) -> np.ndarray:
        """A value for each span, repeated for each of its positions."""
        return np.repeat(each, self.sizes)

    def sums(self, values: Ints | Mask) -> Ints:
        """The sum of the values within each span."""
        running = np.append(0, values.cumsum())
        return running[self.stop] - running[self.start]


START, STOP = Spans.start, Spans.stop
