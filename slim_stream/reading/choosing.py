"""Decide how tables of one layout are read, or say what the user must choose."""

from dataclasses import dataclass, replace
from itertools import pairwise

from slim_stream.reading.columns import IGNORED, POINT_FIELDS, REQUIRED, Layout, plain, some_of
from slim_stream.reading.entity_columns import choose_entity, likeliest_id
from slim_stream.reading.evidence import Evidence
from slim_stream.reading.listing import FILE_NAME
from slim_stream.reading.marks import Condition, conditions_given, conditions_suspected
from slim_stream.reading.numbers import parse_degrees, parse_metres
from slim_stream.reading.place_columns import choose_place, choose_system
from slim_stream.reading.table import UnreadableError
from slim_stream.reading.time_columns import choose_time, date_like, time_like
from slim_stream.reading.times import is_time_of_day


@dataclass(frozen=True)
class Plan:
    layout: Layout
    columns: dict[str, str]  # the label of each field's column
    ignored: list[str]  # fields that are to have none
    crs: str | None  # where a file declares none
    skips: list[Condition]
    suspects: list[Condition]  # that the user may want to skip by

    def word(self, field: str) -> str:
        return self.layout.word(self.columns[field])


def make_plan(evidence: Evidence) -> Plan:
    evidence.chosen |= {field: at for field, at in evidence.given.items() if at is not None}
    choose_place(evidence)
    choose_time(evidence)
    choose_entity(evidence)
    _choose_accuracy(evidence)
    found = {*evidence.chosen, *(("lat", "lon") if evidence.chosen.keys() & POINT_FIELDS else ())}
    if missing := [field for field in REQUIRED if field not in found]:
        raise _lacking(evidence, missing)
    return Plan(
        evidence.layout,
        evidence.chosen,
        [field for field, at in evidence.given.items() if at is None],
        choose_system(evidence),
        conditions_given(evidence),
        conditions_suspected(evidence),
    )


def _choose_accuracy(evidence: Evidence) -> None:
    label = evidence.surest("accuracy_m", evidence.named("accuracy_m"))
    if label is None:
        return
    metres = parse_metres(evidence.glance(label), decimal_comma=False)
    is_ais = plain(evidence.chosen.get("entity", "")).endswith("mmsi")
    is_flag = is_ais and metres.count() > 0 and metres.drop_nulls().is_in([0.0, 1.0]).all()
    is_text = metres.is_nan().sum() * 2 > len(metres)
    is_text |= not len(metres) and evidence.cells(label).count() > 0
    if label != "accuracy_m" and (is_flag or is_text):
        evidence.say(f"{evidence.shown(label)} holds no lengths, so it is not used")
    else:
        evidence.chosen["accuracy_m"] = label


def _lacking(evidence: Evidence, missing: list[str]) -> UnreadableError:
    layout, options = evidence.layout, evidence.options
    flag = options.flag("columns")
    if not layout.header:
        lack = f", and {flag} names no {' or '.join(missing)}" if options.value("columns") else ""
        return UnreadableError(
            f"it has no header{lack}; list its {layout.width} columns in order, "
            f"with _ for one to skip{_likely_list(evidence)}"
        )
    likely = {"entity": likeliest_id(evidence), "time": next(iter(time_like(evidence)), None)}
    pairs = {f: "NAME" if (at := likely.get(f)) is None else layout.word(at) for f in missing}
    remedy = "give" if set(pairs.values()) == {"NAME"} else "going by the values, give"
    remedy += f" {options.columns_with(**pairs)}"
    if missing == ["entity"] and FILE_NAME in layout.labels and not evidence.is_many:
        whole = f"if the file is one entity, give {evidence.remedy('entity', FILE_NAME)}"
        remedy = f"{remedy}, or {whole}" if evidence.unused() else whole
    return UnreadableError(
        f"found no {' or '.join(missing)} column among {some_of(list(layout.names.values()))}; "
        + remedy
    )


def _likely_list(evidence: Evidence) -> str:
    """The list that the values of a table with no header suggest, if they suggest one."""
    evidence = replace(evidence, given={}, chosen={})
    chosen, labels = evidence.chosen, evidence.layout.labels[: evidence.layout.width]
    clocks = [label for label in labels if is_time_of_day(evidence.cells(label))]
    if moments := time_like(evidence):
        chosen["time"] = moments[0]
    elif clocks and (dates := date_like(evidence)):
        chosen |= {"date": dates[0], "time": clocks[0]}
    sizes = {
        label: parse_degrees(evidence.glance(label), "NS").abs()
        for label in evidence.unused()
        if evidence.mostly(label, r"^-?\d{1,3}[.,]\d+$")
    }
    pair = next((pair for pair in pairwise(labels) if sizes.keys() >= set(pair)), None)
    if pair is None or "time" not in chosen:
        return f", and name entity, time, lat and lon, in {evidence.options.flag('columns')}"
    is_lon = [(sizes[label] > 90).any() for label in pair]
    chosen["lat"], chosen["lon"] = pair[::-1] if is_lon[0] else pair
    if not evidence.is_many:
        chosen["entity"] = likeliest_id(evidence) or next(iter(evidence.unused()), FILE_NAME)
    fields = {label: field for field, label in chosen.items()}
    words = ",".join(fields.get(label, IGNORED) for label in labels).rstrip(",_")
    words += f",entity={FILE_NAME}" * (FILE_NAME in fields)
    doubt = "" if any(is_lon) else " if lat comes before lon"
    return f", as in {evidence.options.giving('columns', words)}{doubt}"
