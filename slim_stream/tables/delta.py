"""Changes to a table.

A delta says what rows are, never how much to add, so applying one twice changes nothing.
"""

from collections.abc import Iterable
from typing import Generic, Self, TypeVar

import numpy as np

from slim_stream.tables import rows as R
from slim_stream.tables.arrays import Mask, Rows
from slim_stream.tables.table import Sorted, Table

T = TypeVar("T", bound=Table)


class Delta(Sorted, Generic[T]):
    """Rows of a table with one more column: 1 to set the row, 0 to delete its key."""

    def __init__(self, kind: type[T], rows: Rows) -> None:
        self.kind, self.rows = kind, rows

    @classmethod
    def marking(cls, table: T, stands: Mask | np.bool_ | bool) -> "Delta[T]":
        return cls(type(table), R.side_by_side(table.rows, np.asarray(stands)))

    @classmethod
    def puts(cls, table: T) -> "Delta[T]":
        return cls.marking(table, True)

    @classmethod
    def deletes(cls, table: T) -> "Delta[T]":
        return cls.marking(table, False)

    @classmethod
    def between(cls, old: T, new: T) -> "Delta[T]":
        """The least delta that turns one table into the other."""
        if not len(old) or not len(new):
            return cls.puts(new) if len(new) else cls.deletes(old)
        return cls.deletes(old.differing_from(new)).merge(cls.puts(new.differing_from(old)))

    @classmethod
    def combined(cls, parts: Iterable["Delta[T]"]) -> "Delta[T]":
        """One sorted delta from several that share no key. There must be at least one."""
        first, *others = parts
        rows = R.stack([part.rows for part in (first, *others)], first.rows.shape[1])
        return cls(first.kind, rows).sorted()

    @property
    def key_count(self) -> int:
        return self.kind.KEY_COUNT

    @property
    def touched(self) -> T:
        """Every row, set or deleted. It is a view, for reading columns and not for kernels."""
        return self.kind.wrap(self.rows[:, :-1])

    @property
    def stands(self) -> Mask:
        return self.rows[:, -1] == 1

    def set_rows(self) -> T:
        return self.kind.wrap(R.fold([[self.rows]], self.rows.shape[1] - 1, 1, keep_deletes=False))

    def deleted_rows(self) -> T:
        return self.kind.wrap(np.ascontiguousarray(self[~self.stands].rows[:, :-1]))

    def applied_to(self, table: T) -> T:
        if not len(self):
            return table
        gone = self[~self.stands]
        return (table.without(gone) if len(gone) else table).merge(
            type(table).wrap(self.set_rows().rows)
        )

    def _like(self, rows: Rows) -> Self:
        return type(self)(self.kind, rows)
