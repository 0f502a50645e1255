"""Which column holds the entity, going by names and then by the tracks that each would give."""

import re
from functools import cached_property

import polars as pl

from slim_stream.reading.columns import PLACE_FIELDS, VAGUE_ID, plain, sureness
from slim_stream.reading.evidence import ENOUGH, Evidence
from slim_stream.reading.listing import FILE_NAME
from slim_stream.reading.place_columns import positions
from slim_stream.reading.table import UnreadableError, as_text

_LIKE_AN_ID = re.compile("id$|tag|name|sign|plate|serial|number|label|imei|track|unit|bus|ship")
_NO_ID = r"^[-+]?\d+[.,]\d+$|\d:\d|^\d{4}-\d\d-\d\d$|(?i)^\x00?(true|false)$"
_PART = re.compile(r"(^|/)part-\d{5}|=.*/(part|data|chunk|[\da-f-]{32}|\d+_)[^/]*$")


def choose_entity(evidence: Evidence) -> None:
    """If no column will do, the field is left out."""
    if "entity" not in evidence.chosen and (label := _Choice(evidence).entity()) is not None:
        evidence.chosen["entity"] = label


def likeliest_id(evidence: Evidence) -> str | None:
    """Among the columns with no usual name."""
    return next(iter(_Choice(evidence).possible_ids), None)


class _Choice:
    def __init__(self, evidence: Evidence) -> None:
        self.evidence = evidence

    def entity(self) -> str | None:
        evidence = self.evidence
        if evidence.table.track in evidence.unused() and not evidence.is_many:
            return evidence.table.track
        named = evidence.named("entity")
        if not named:
            return self._file() if evidence.is_many else None
        if evidence.is_many and self._numbers_rows_of_files(named[0]):
            better = [
                label
                for label in named[1:]
                if self._step(label) > 0 and self._is_steadier(label, FILE_NAME, 2)
            ]
            return evidence.surest("entity", better) or self._file()
        if not evidence.is_many and self._is_new_on_every_row(named[0]):
            return self._instead_of(named[0], named[1:])
        label = evidence.surest("entity", named)
        if label is not None and sureness(label) == VAGUE_ID:
            for other in named[1:]:
                is_steadier = self._step(other) > 0 and self._is_steadier(other, label, 2)
                if is_steadier and self._cuts_across(other, label):
                    why = f", and the tracks of {evidence.shown(label)} jump about"
                    raise evidence.dilemma("entity", other, label, why)
        return label

    def _instead_of(self, first: str, others: list[str]) -> str | None:
        evidence = self.evidence
        repeating = [label for label in others if not self._is_new_on_every_row(label)]
        cause = f"{evidence.shown(first)} is new on every row"
        is_vague = sureness(first) >= VAGUE_ID
        if is_vague and (label := evidence.surest("entity", repeating)) is not None:
            evidence.say(f"{cause}, so {evidence.shown(label)} is taken as the entity")
            return label
        if not repeating and (is_vague or plain(first) == "uid"):
            repeating = self.possible_ids
        if repeating and first != "entity":
            raise evidence.dilemma("entity", repeating[0], first, f", but {cause}")
        if ids := self.possible_ids:
            remedy = evidence.remedy("entity", ids[0])
            cause += f"; if {evidence.shown(ids[0])} holds the ids, give {remedy}"
        elif FILE_NAME in evidence.layout.labels:
            cause += f"; if the file is one entity, give {evidence.remedy('entity', FILE_NAME)}"
        evidence.say(cause)
        return evidence.surest("entity", [first, *others])

    def _file(self) -> str | None:
        """The file's name, unless it is a partition's or a column tells tracks apart better."""
        evidence = self.evidence
        if FILE_NAME not in evidence.layout.labels or _PART.search(evidence.cells(FILE_NAME)[0]):
            return None
        if "entity" in evidence.given:
            return FILE_NAME
        for label in self.possible_ids:
            moves = self._step(label, "median") > 0  # as a venue or a stop does not
            if moves and self._is_steadier(label, FILE_NAME, 5, "median"):
                raise UnreadableError(
                    f"its files seem to mix entities that {evidence.shown(label)} tells apart; "
                    f"give {evidence.remedy('entity', label)}, or if each file is one entity, "
                    f"{evidence.remedy('entity', FILE_NAME)}"
                )
            is_hinted = label == evidence.table.track or _LIKE_AN_ID.search(plain(label))
            if is_hinted and self._count(label) != self._count(FILE_NAME):
                evidence.say(
                    f"each file is one entity; if {evidence.shown(label)} holds the ids, "
                    f"give {evidence.remedy('entity', label)}"
                )
        return FILE_NAME

    @cached_property
    def possible_ids(self) -> list[str]:
        """The unused columns whose values repeat as ids do, likeliest first."""
        evidence = self.evidence
        found = [
            label
            for label in evidence.unused()
            if not evidence.cells(label).dtype.is_float()
            and len(evidence.glance(label))
            and not evidence.mostly(label, _NO_ID)
            and self._count(label) * 2 <= evidence.cells(label).count()
            and (self._count(label) > 1 or label in evidence.layout.added)
        ]
        return sorted(
            found,
            key=lambda at: (not _LIKE_AN_ID.search(plain(at)), self._step(at) or float("inf")),
        )

    def _ids(self, *labels: str) -> pl.DataFrame:
        cells = (as_text(self.evidence.cells(label)) for label in labels)
        return pl.DataFrame({str(at): ids for at, ids in enumerate(cells)}).drop_nulls()

    def _count(self, *labels: str) -> int:
        return self._ids(*labels).n_unique()

    def _is_new_on_every_row(self, label: str) -> bool:
        rows = self.evidence.cells(label).count()
        return rows >= ENOUGH and self._count(label) > 0.9 * rows

    def _numbers_rows_of_files(self, label: str) -> bool:
        """Polls also have each id once a file, but there the ids make the better tracks."""
        rows = self.evidence.cells(label).count()
        is_unique = self._count(FILE_NAME) < rows == self._count(label, FILE_NAME)
        if plain(label) == "id":
            return is_unique and not self._is_steadier(label, FILE_NAME, 2)
        return (
            is_unique
            and sureness(label) >= VAGUE_ID
            and (self._is_steadier(FILE_NAME, label, 2) or self._is_new_on_every_row(label))
        )

    def _cuts_across(self, label: str, other: str) -> bool:
        return self._count(label, other) > self._count(label) > 1

    def _is_steadier(self, label: str, other: str, times: int, measure: str = "mean") -> bool:
        return times * self._step(label, measure) < self._step(other, measure) < float("inf")

    def _step(self, label: str, measure: str = "mean") -> float:
        """How far an entity would go from one row to its next, if these were the ids."""
        rows = self._places.with_columns(id=as_text(self.evidence.cells(label))).drop_nulls()
        step = pl.col("lat").diff().abs() + pl.col("lon").diff().abs()
        steps = rows.select(step.over("id")).to_series().drop_nulls()
        return float("inf") if len(steps) < ENOUGH else getattr(steps, measure)()

    @cached_property
    def _places(self) -> pl.DataFrame:
        chosen = self.evidence.chosen.keys() & PLACE_FIELDS
        lat = lon = pl.Series(dtype=pl.Float64).clear(len(self.evidence.rows))
        if chosen not in (set(), {"lat"}, {"lon"}):
            lat, lon = positions(self.evidence)
        return pl.DataFrame({"lat": lat, "lon": lon}).fill_nan(None)
