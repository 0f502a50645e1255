"""The first rows of a source with all their columns, by which guesses are checked."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import polars as pl

from slim_stream.reading.columns import Layout, printable, usual_field
from slim_stream.reading.options import Options
from slim_stream.reading.table import PADDING, Notify, Table, UnreadableError, as_text

ENOUGH = 6  # values, for a pattern in them to mean something

_GLANCE = 200


@dataclass
class Evidence:
    rows: pl.DataFrame  # its columns are named by their labels
    layout: Layout
    table: Table  # the first that the rows are from
    is_many: bool  # the source has several files, so a file could be an entity
    given: Mapping[str, str | None]
    options: Options
    say: Notify
    chosen: dict[str, str] = field(default_factory=dict)  # each field's column, so far

    def cells(self, label: str) -> pl.Series:
        return self.rows.get_column(label)

    def glance(self, label: str) -> pl.Series:
        """A few of a column's values as text, from all through it."""
        cells = self.cells(label).drop_nulls()
        text = as_text(cells.gather_every(max(len(cells) // _GLANCE, 1)))
        return text.str.strip_chars(PADDING).replace("", None).drop_nulls()

    def mostly(self, label: str, pattern: str) -> bool:
        text = self.glance(label)
        return text.str.contains(pattern).sum() * 2 > len(text)

    def unused(self) -> list[str]:
        taken = {*self.chosen.values(), *self.given.values()}
        return [at for at in self.layout.labels if at not in taken and not at.startswith("@")]

    def named(self, field: str) -> list[str]:
        """The unused columns with a usual name for the field, surest first and empty ones last."""
        if field in self.given:
            return []
        found = [at for at in self.unused() if self._usual(at)[0] == field]
        filled = [at for at in found if self.cells(at).count()]
        return sorted(filled or found, key=self.rank)

    def rank(self, label: str) -> int:
        return self._usual(label)[1]

    def _usual(self, label: str) -> tuple[str, int]:
        return usual_field(self.layout.names.get(label, "")) or ("", 0)

    def surest(self, field: str, labels: Sequence[str]) -> str | None:
        """The first, unless another is as sure and holds other values."""
        for other in labels[1:]:
            is_tied = self.rank(other) == self.rank(labels[0])
            if is_tied and not as_text(self.cells(other)).equals(as_text(self.cells(labels[0]))):
                raise self.dilemma(field, labels[0], other)
        return labels[0] if labels else None

    def dilemma(self, field: str, first: str, second: str, why: str = "") -> UnreadableError:
        return UnreadableError(
            f"both {self.shown(first)} and {self.shown(second)} could be the {field}{why}; "
            f"choose one, as in {self.remedy(field, first)} or {self.remedy(field, second)}"
        )

    def shown(self, label: str) -> str:
        return printable(self.layout.names.get(label, label))

    def remedy(self, field: str, label: str) -> str:
        return self.options.columns_with(**{field: self.layout.word(label)})
