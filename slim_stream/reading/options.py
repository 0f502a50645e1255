"""One side's view of the file settings, and how to name them in a remedy."""

import shlex
from dataclasses import dataclass

from slim_stream.reading.columns import (
    IGNORED,
    PLACE_FIELDS,
    field_of,
    plain,
    split_spec,
    usual_field,
)
from slim_stream.reading.delimited import is_value
from slim_stream.reading.table import Expected
from slim_stream.reading.times import TimeOptions
from slim_stream.settings import RECORD_FIELDS, SIDES, Settings, Side


@dataclass(frozen=True)
class Options:
    side: Side
    settings: Settings
    is_paired: bool = False  # another file is read with the same settings
    is_sample: bool = False

    def own(self, name: str) -> str | None:
        """What is set for this side alone."""
        return getattr(self.settings, f"{self.side}_{name}")

    def value(self, name: str) -> str | None:
        return self.own(name) or getattr(self.settings, name)

    def flag(self, name: str) -> str:
        """The flag to name in a remedy: this side's own, if the shared one could upset another."""
        is_split = any(getattr(self.settings, f"{side}_{name}") for side in SIDES)
        is_split |= self.is_paired and name != "timezone"
        return f"--{self.side + '-' if is_split else ''}{name.replace('_', '-')}"

    def giving(self, name: str, value: str) -> str:
        return f"{self.flag(name)} {shlex.quote(value)}"

    def columns_with(self, **pairs: str) -> str:
        """The columns flag as it was given, with these pairs added or changed."""
        listed, given = split_spec(self.value("columns"))
        replaced = {*pairs, *(PLACE_FIELDS if pairs.keys() & PLACE_FIELDS else ())}
        kept = [(ours, theirs) for ours, theirs in given if field_of(ours) not in replaced]
        return self.giving("columns", ",".join([*listed, *map("=".join, [*kept, *pairs.items()])]))

    @property
    def fields(self) -> dict[str, str]:
        return getattr(self.settings, f"{self.side}_fields")

    @property
    def times(self) -> TimeOptions:
        return TimeOptions(
            self.value("timezone"),
            self.value("time_format"),
            self.flag("timezone"),
            self.flag("time_format"),
        )

    @property
    def expected(self) -> Expected:
        pairs = [(field_of(ours), name) for ours, name in split_spec(self.value("columns"))[1]]
        given = [
            (field, name)
            for field, name in (*self.fields.items(), *pairs)
            if not name.isdecimal() and not name.startswith("@") and name != IGNORED
        ]
        names = {plain(name) for _, name in given} - {""}
        return Expected(
            is_name=lambda cell: usual_field(cell) is not None or plain(cell) in names,
            is_data=lambda cells: sum(map(is_value, cells)) >= 2,
            encoding=self.value("encoding"),
            encoding_flag=self.flag("encoding"),
            fields={field: name for field, name in given if field in RECORD_FIELDS},
            part=self.value("part"),
            part_flag=self.flag("part"),
            is_sample=self.is_sample,
        )
