"""From a source's tables to one table of cells, named by their fields.

Tables with the same telling columns are read by one plan. They wait until there are enough rows
to check it by; after that, only the columns in use are kept of each.
"""

from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass, field
from functools import reduce
from operator import or_

import polars as pl

from slim_stream.reading.capacity import check_room, text_bytes
from slim_stream.reading.choosing import Plan, make_plan
from slim_stream.reading.columns import POINT_FIELDS, Layout, given_columns, printable, usual_field
from slim_stream.reading.evidence import Evidence
from slim_stream.reading.listing import FILE_NAME
from slim_stream.reading.marks import Condition
from slim_stream.reading.options import Options
from slim_stream.reading.place_columns import read_places
from slim_stream.reading.sources import SAMPLE_ROWS, Origin
from slim_stream.reading.table import BROKEN, FILE, LINE, Notify, Table, UnreadableError, stack
from slim_stream.reading.times import join_date
from slim_stream.settings import RECORD_FIELDS

_EVIDENCE_CELLS = 2_000_000  # bounds the rows that are looked at in a very wide table


@dataclass(frozen=True)
class _Piece:
    number: int
    origin: Origin
    table: Table
    layout: Layout

    def select(self, labels: Iterable[str], most_rows: int | None = None) -> list[pl.Series]:
        """LINE, BROKEN and these columns."""
        own = dict(zip(self.layout.labels, range(self.table.width), strict=False))
        columns = {
            str(n): pl.col(str(own[label]))
            if label in own
            else pl.lit(self.origin.columns.get(label), pl.String)
            for n, label in enumerate(labels)
        }
        rows = self.table.rows if most_rows is None else self.table.rows.head(most_rows)
        return rows.select(LINE, BROKEN, **columns).collect().get_columns()


@dataclass
class _Group:
    given: dict[str, str | None]
    waiting: list[_Piece] = field(default_factory=list)
    evidence: list[pl.DataFrame] = field(default_factory=list)
    rows: int = 0
    plan: Plan | None = None


class Gathering:
    def __init__(self, options: Options, say: Notify) -> None:
        self._options, self._say = options, say
        self._groups: dict[object, _Group] = {}
        self._by_layout: dict[Layout, tuple[Layout, _Group]] = {}
        self._cells: dict[int, pl.DataFrame] = {}
        self._rows = self._bytes = self._broken = 0
        self._skipped = 0
        self._suspects: Counter[str] = Counter()
        self._entity_files: dict[str, Origin] = {}
        self.plans: list[Plan] = []
        self.units: list[str] = []
        self.is_delimited = False

    def cells(self, tables: Iterable[tuple[Origin, Table]]) -> pl.DataFrame:
        """Unparsed, beside LINE, BROKEN and, if there are several, FILE."""
        for number, (origin, table) in enumerate(tables):
            with origin.blaming():
                self._add(number, origin, table)
            if self._options.is_sample and self._seen >= SAMPLE_ROWS:
                break
        for group in self._groups.values():
            self._settle(group)
        if not self._rows:
            raise UnreadableError(self._why_empty())
        self._report()
        return stack([cells for _, cells in sorted(self._cells.items()) if len(cells)])

    @property
    def _seen(self) -> int:
        return self._rows + sum(group.rows for group in self._groups.values() if not group.plan)

    def _add(self, number: int, origin: Origin, table: Table) -> None:
        if not table.width:
            self._broken += int(table.rows.collect()[BROKEN].sum())
            return
        header = tuple(table.header) if table.header else None
        layout, group = self._group(Layout(header, table.width, tuple(origin.columns)))
        piece = _Piece(number, origin, table, layout)
        if group.plan:
            self._take(piece, group.plan)
            return
        most = min(SAMPLE_ROWS, _EVIDENCE_CELLS // table.width)
        _, broken, *columns = piece.select(layout.labels, most)
        rows = pl.DataFrame(dict(zip(layout.labels, columns, strict=True)))
        if len(rows):
            group.waiting.append(piece)
            group.evidence.append(rows if broken.all() else rows.filter(~broken))
            group.rows += len(rows)
        if group.rows >= most:
            self._settle(group)

    def _group(self, layout: Layout) -> tuple[Layout, _Group]:
        if layout not in self._by_layout:
            options = self._options
            given = given_columns(
                layout, options.value("columns"), options.fields, options.flag("columns"), self._say
            )
            telling = frozenset(at for at, name in layout.names.items() if usual_field(name))
            if not {"lat", "lon"} <= {*given, *((usual_field(at) or "-")[0] for at in telling)}:
                telling = frozenset(layout.names)  # any could be the point
            key = frozenset(given.items()), telling, layout.header is None
            self._by_layout[layout] = layout, self._groups.setdefault(key, _Group(given))
        return self._by_layout[layout]

    def _settle(self, group: _Group) -> None:
        if not group.waiting:
            return
        first = group.waiting[0]
        with first.origin.blaming():
            rows = stack(group.evidence)
            later = [label for label in rows.columns if label not in first.layout.labels]
            layout = Layout(first.layout.header, first.table.width, (*first.layout.added, *later))
            is_many = bool(first.origin.name)
            group.plan = make_plan(
                Evidence(rows, layout, first.table, is_many, group.given, self._options, self._say)
            )
        self.plans.append(group.plan)
        self._say(_told(group.plan))
        waiting, group.waiting, group.evidence = group.waiting, [], []
        for piece in waiting:
            with piece.origin.blaming():
                self._take(piece, group.plan)

    def _take(self, piece: _Piece, plan: Plan) -> None:
        table, chosen = piece.table, plan.columns
        most = SAMPLE_ROWS if self._options.is_sample else None
        if most is None and not table.is_delimited:  # a few bytes of Parquet can hold any number
            check_room(self._rows + table.rows.select(pl.len()).collect().item())
        conditions = [*plan.skips, *plan.suspects]
        labels = list(dict.fromkeys([*chosen.values(), *(each.label for each in conditions)]))
        line, broken, *columns = piece.select(labels, most)
        cells = dict(zip(labels, columns, strict=True))

        is_kept = pl.repeat(True, len(line), eager=True)
        if table.is_delimited and cells[chosen["time"]].has_nulls():  # leave out empty rows
            own = [cells[at] for at in chosen.values() if at not in piece.origin.columns]
            is_kept = reduce(or_, (each.is_not_null() for each in own), broken)
        for condition in plan.skips:
            is_skipped = is_kept & ~broken & condition.holds(cells[condition.label])
            self._skipped += int(is_skipped.sum())
            is_kept &= ~is_skipped
        for condition in plan.suspects:
            count = int((is_kept & condition.holds(cells[condition.label])).sum())
            self._suspects[_spelled(condition, plan)] += count

        fields = {name: cells[chosen[name]] for name in RECORD_FIELDS if name in chosen}
        fields["lat"], fields["lon"] = read_places(
            cells.__getitem__, chosen, plan.crs, table, self._options, self._say
        )
        if len(line) > SAMPLE_ROWS:
            fields |= {name: _compact(fields[name]) for name in ("lat", "lon")}
        if "date" in chosen:
            form = self._options.value("time_format")
            fields["time"] = join_date(cells[chosen["date"]], fields["time"], form)
        frame = pl.DataFrame({LINE: line, BROKEN: broken, **fields})
        frame = frame if is_kept.all() else frame.filter(is_kept)
        if piece.origin.name:
            frame = frame.with_columns(pl.lit(piece.origin.name).alias(FILE))
            if chosen["entity"] == FILE_NAME:
                self._entity_files[piece.origin.name] = piece.origin
        self._cells[piece.number] = frame
        self._rows += len(frame)
        self._bytes += text_bytes(frame.drop(FILE, strict=False))
        self.units += [table.unit] * (table.unit not in self.units)
        self.is_delimited |= table.is_delimited
        check_room(self._rows, self._bytes)

    def _why_empty(self) -> str:
        if self._skipped:
            return f"every row is left out; correct {self._options.flag('skip_where')}"
        if self._broken:
            return (
                f"none of its {self._broken:,} lines is a record, since their JSON is broken or "
                "nested too deeply; write one flat object on each line"
            )
        return "it holds no records; check that it is the right one"

    def _report(self) -> None:
        options = self._options
        if self._skipped:
            self._say(f"left out {self._skipped:,} rows where {options.value('skip_where')}")
        if suspects := +self._suspects:
            counts = ", ".join(f"{count:,} with {word}" for word, count in suspects.items())
            words = ",".join(filter(None, [options.value("skip_where"), *suspects]))
            self._say(
                f"rows that it marks as invalid are used ({counts}); "
                f"to leave them out, give {options.giving('skip_where', words)}"
            )
        paths = [origin.columns for origin in self._entity_files.values()]
        for label in paths[0] if paths else ():
            if 1 < len({columns.get(label) for columns in paths}) < len(paths):
                self._say(
                    f"each file is one entity; to join those with the same {label.lstrip('@')}, "
                    f"give {options.columns_with(entity=label)}"
                )


def _compact(cells: pl.Series) -> pl.Series:
    """Text as numbers if it is all plain numbers, which take a third of the room."""
    numbers = cells.cast(pl.Float64, strict=False) if cells.dtype == pl.String else cells
    return numbers if numbers.null_count() == cells.null_count() else cells


def _spelled(condition: Condition, plan: Plan) -> str:
    return f"{plan.layout.word(condition.label)}{condition.relation}{condition.value}"


def sources_of(plan: Plan) -> dict[str, str]:
    """Where each field of a record comes from, in words."""
    shown = {
        field: "file name" if label == FILE_NAME else printable(plan.layout.names.get(label, label))
        for field, label in plan.columns.items()
    }
    for name in POINT_FIELDS:
        if name in shown:
            shown["lat"] = shown["lon"] = shown[name]
    for name, part in (("lat", "ns"), ("lon", "ew")):
        shown[name] += f" + {shown[part]}" if part in shown else ""
    if "date" in shown:
        shown["time"] = f"{shown['date']} + {shown['time']}"
    return {field: shown[field] for field in RECORD_FIELDS if field in shown}


def _told(plan: Plan) -> str:
    sources = sources_of(plan)
    if all(source == field for field, source in sources.items()):
        return f"took {', '.join(sources)} as named"
    if plan.columns.keys() & POINT_FIELDS:
        sources["lat and lon"] = sources.pop("lat")
        del sources["lon"]
    return "took " + ", ".join(f"{source} as {field}" for field, source in sources.items())
