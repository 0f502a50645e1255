"""How a sample of a topic is read, and the settings that would read it. No I/O."""

import shlex
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import islice
from typing import Any

import numpy as np

from slim_stream.geo.places import unpack_places
from slim_stream.reading.advice import Adviser, candidates, spell_fields
from slim_stream.reading.columns import REQUIRED
from slim_stream.reading.framing import Schemas, opened, schema_id
from slim_stream.reading.items import Fault, value_of
from slim_stream.reading.keys import read_key
from slim_stream.reading.messages import Parsed
from slim_stream.reading.paths import MISSING, find, leaves
from slim_stream.reading.splitting import is_feed_message, split_all
from slim_stream.reading.systems import ALL_EAST
from slim_stream.reading.topics import TopicParser
from slim_stream.reading.unwrapping import Unwrapper
from slim_stream.settings import KEY, RECORD_FIELDS, Settings, Side

_ROWS = 2000
_LISTED = 40
_ENOUGH_TO_REPEAT = 20  # rows, among which some entity is expected twice


@dataclass(frozen=True)
class Sample:
    values: list[bytes]
    keys: list[bytes | None]
    tombstones: int
    schemas: Schemas


def describe_topic(
    sample: Sample, side: Side, settings: Settings, now_ms: int
) -> tuple[list[str], bool]:
    """Lines to show, and whether the settings in the last of them read any record."""

    def parse(settings: Settings) -> Parsed:
        return TopicParser(side, settings).parse(
            sample.values, sample.keys, sample.schemas, now_ms
        )[0]

    given = getattr(settings, f"{side}_fields")
    rows = list(islice(_rows(sample, given), _ROWS))
    choices = _choices(rows, sample)
    fields = _fields(given, rows, choices)
    proposed = settings.model_copy(update={f"{side}_fields": fields})
    assumed = []
    adviser = Adviser(side, fields)
    for name, value, cause, note in (
        ("timezone", "UTC", adviser.no_zone, "times name no zone; if they are local, replace UTC"),
        ("time_format", "day-first", adviser.no_order, "if the month is first, give month-first"),
        ("crs", ALL_EAST, adviser.past_180, "longitudes run from 0 to 360"),
    ):
        if any(each.detail == cause for each in parse(proposed).refused):
            proposed = proposed.model_copy(update={f"{side}_{name}": value})
            assumed.append(f"assumed: {note}")

    parsed, lines = parse(proposed), [_forms(sample)]
    if proposed != settings:
        lines += _outcome("as set now", parse(settings))
    lines += _outcome("with the settings below", parsed)
    lines += _by_field(fields, rows, choices, parsed)
    lines += assumed + [f"warning: {message}" for _, message in parsed.hints]
    if not len(parsed.records):
        paths = dict.fromkeys(path for row in rows for path, _ in leaves(row))
        return lines + [f"paths: {', '.join(islice(paths, _LISTED))}"] * bool(paths), False
    return [*lines, f"settings: {shlex.join(_flags(side, proposed)) or 'none are needed'}"], True


def _rows(sample: Sample, given: dict[str, str]) -> Iterator[dict[str, Any]]:
    unwrapper = Unwrapper(given, for_file=True)
    for item in split_all([opened(value, sample.schemas) for value in sample.values])[0]:
        if isinstance(value := value_of(item), dict):
            yield from (row for row in unwrapper.rows(value) if isinstance(row, dict))


def _choices(rows: list[dict[str, Any]], sample: Sample) -> dict[str, list[str]]:
    """For each field, the paths that suit it in most rows, the likeliest first."""
    counts = Counter(
        (field, path) for row in rows for field, paths in candidates(row).items() for path in paths
    )
    typical = {path: None for _, path in counts}
    for row in reversed(rows):
        typical |= {path: each for path, each in leaves(row) if path in typical and each}
    choices = {}
    ranked = candidates(typical)
    for field in dict.fromkeys(field for field, _ in counts):
        paths = ranked.get(field) or [path for each, path in counts if each == field]
        most = max(counts[field, path] for path in paths)
        choices[field] = [path for path in paths if counts[field, path] >= 0.9 * most]

    def is_a_counter(path: str) -> bool:
        return _ENOUGH_TO_REPEAT <= len(rows) == len({repr(find(row, path)) for row in rows})

    named = choices.get("entity", [])
    keyed = _key_paths(sample)
    repeats = len(set(sample.keys)) < len(sample.keys)
    counters = [path for path in named if is_a_counter(path)]
    others = [path for path in named if path not in counters]
    choices["entity"] = others + (keyed + counters if repeats else counters + keyed)
    return choices


def _key_paths(sample: Sample) -> list[str]:
    keys = [key for key in set(sample.keys) if key]
    values = [read_key(key, sample.schemas) for key in keys]
    if any(isinstance(value, Fault) for value in values):
        is_integer = {len(key) for key in keys} in ({4}, {8})
        return ["@key:int" if is_integer else "@key"]
    if values and isinstance(values[0], dict) and len(values[0]) > 1:
        return [f"@key.{path}" for path in candidates(values[0]).get("entity", values[0])]
    return ["@key"] * bool(values)


def _fields(
    given: dict[str, str], rows: list[dict[str, Any]], choices: dict[str, list[str]]
) -> dict[str, str]:
    """What was given stays if it leads anywhere."""
    fields = {}
    for field in RECORD_FIELDS:
        path, found = given.get(field), choices.get(field)
        if path and (KEY.fullmatch(path) or any(find(row, path) is not MISSING for row in rows)):
            fields[field] = path
        elif found and found[0] != field:
            fields[field] = found[0]
        elif path and not found:
            fields[field] = path
    return fields


def _forms(sample: Sample) -> str:
    def form(value: bytes) -> str:
        if (number := schema_id(value)) is not None:
            return f"under schema {number}"
        return "GTFS-realtime" if is_feed_message(value) else "taken for JSON"

    counts = Counter(map(form, sample.values)) + Counter(tombstones=sample.tombstones)
    kinds = ", ".join(f"{count:,} {name}" for name, count in counts.most_common(10))
    return f"sampled {counts.total():,} messages: {kinds}"


def _outcome(title: str, parsed: Parsed) -> list[str]:
    refusals = Counter((each.reason, each.detail) for each in parsed.refused)
    return [
        f"{title}: {len(parsed.records):,} records of {len(parsed.ids):,} entities, "
        f"{len(parsed.erasures):,} erasures, {len(parsed.refused):,} refused"
        + (f", {len(parsed.verdicts):,} verdicts" if parsed.verdicts else ""),
        *(f"  {n:,} {reason}: {detail}" for (reason, detail), n in refusals.most_common(10)),
    ]


def _by_field(
    fields: dict[str, str],
    rows: list[dict[str, Any]],
    choices: dict[str, list[str]],
    parsed: Parsed,
) -> Iterator[str]:
    examples = {}
    if len(records := parsed.records):
        lat, lon = unpack_places(records.place[:1])
        examples = {
            "entity": parsed.ids[int(records.entity[0])],
            "time": f"{np.datetime64(int(records.time[0]) - parsed.offset_ms, 'ms')}Z",
            "lat": f"{lat[0]:.6f}",
            "lon": f"{lon[0]:.6f}",
        }
    for field in RECORD_FIELDS:
        path = fields.get(field, field)
        is_there = KEY.fullmatch(path) or any(find(row, path) is not MISSING for row in rows)
        if not is_there and field not in examples:
            yield f"  {field}: {'not found' if field in REQUIRED else 'none'}"
            continue
        example = f", such as {examples[field]}" if field in examples else ""
        others = [other for other in choices.get(field, []) if other != path][:3]
        yield f"  {field}: from {path}{example}" + f"; or else {', '.join(others)}" * bool(others)


def _flags(side: Side, settings: Settings) -> Iterator[str]:
    if topic := getattr(settings, f"{side}_topic"):
        yield from (f"--{side}-topic", topic)
    if settings.schema_registry:
        yield from ("--schema-registry", settings.schema_registry)
    if fields := getattr(settings, f"{side}_fields"):
        yield from (f"--{side}-fields", spell_fields(fields))
    for name in ("timezone", "time_format", "crs"):
        if value := getattr(settings, f"{side}_{name}") or getattr(settings, name):
            yield from (f"--{side}-{name.replace('_', '-')}", value)
