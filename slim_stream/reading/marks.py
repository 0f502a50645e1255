"""Rows that the source itself marks as invalid."""

import re
from dataclasses import dataclass

import polars as pl

from slim_stream.reading.columns import plain, some_of
from slim_stream.reading.evidence import Evidence
from slim_stream.reading.table import BOOLEANS, PADDING, UnreadableError, as_text

_CONDITION = re.compile(r"\s*(.+?)\s*(!=|<=|>=|=|<|>)\s*(.*?)\s*")
_YES, _NO = ("true", "t", "yes", "y", "1"), ("false", "f", "no", "n", "0")
# Names of columns that usually judge a row, and the value that condemns it.
_USUAL_MARKS = {
    r"(is|gps|fix|position|location)?(valid|visible)(fix|position)?|validity": "false",
    r"(is)?(invalid|mock|mocked)|.*outlier": "true",
    r"(gps|fix)?(status|validity)": "V",  # NMEA's void
    r"(gps)?fix(quality|type)?": "0",
    r"(argos)?lc": "Z",
}


@dataclass(frozen=True)
class Condition:
    label: str
    relation: str
    value: str

    def holds(self, cells: pl.Series) -> pl.Series:
        """Numbers compare as numbers, and the ways to write yes or no all count as one."""
        text = as_text(cells).replace({cell: str(truth) for truth, cell in BOOLEANS.items()})
        text, value = text.str.strip_chars(PADDING).str.to_lowercase(), self.value.lower()
        numbers = text.str.replace(",", ".", literal=True).cast(pl.Float64, strict=False)
        bound = _number(value)
        if self.relation not in ("=", "!="):
            compare = {"<": numbers.lt, "<=": numbers.le, ">": numbers.gt, ">=": numbers.ge}
            return compare[self.relation](bound).fill_null(False)
        spellings = next((words for words in (_YES, _NO) if value in words), (value,))
        is_equal = text.fill_null("").is_in(list(spellings))
        if bound is not None:
            is_equal |= (numbers == bound).fill_null(False)
        return is_equal if self.relation == "=" else ~is_equal


def _number(text: str) -> float | None:
    return pl.Series([text]).cast(pl.Float64, strict=False).item()


def conditions_given(evidence: Evidence) -> list[Condition]:
    options, conditions = evidence.options, []
    flag = options.flag("skip_where")
    for word in filter(str.strip, (options.value("skip_where") or "").split(",")):
        parts = _CONDITION.fullmatch(word)
        if not parts or (parts[2][0] in "<>" and _number(parts[3]) is None):
            raise UnreadableError(
                f"{flag} has {word!r}; write COLUMN=VALUE, COLUMN!=VALUE or COLUMN>NUMBER"
            )
        if (label := evidence.layout.find(parts[1])) is not None:
            conditions.append(Condition(label, parts[2], parts[3]))
        elif options.own("skip_where") and not evidence.is_many:
            known = some_of(list(evidence.layout.names.values())) or "the columns' positions"
            raise UnreadableError(f"it has no column {parts[1]!r}; give {flag} one of {known}")
        else:
            evidence.say(f"it has no column {parts[1]!r}, so no row is left out for that")
    return conditions


def conditions_suspected(evidence: Evidence) -> list[Condition]:
    return [
        Condition(label, "=", value)
        for label in evidence.unused()
        for pattern, value in _USUAL_MARKS.items()
        if re.fullmatch(pattern, plain(label.rpartition(".")[2]))
    ]
