"""Decide which column holds which field, from ``--columns`` and the usual names."""

import re
from collections.abc import Mapping, Sequence
from functools import lru_cache

from slim_stream.reading.table import Table, UnreadableError

REQUIRED = ("entity", "time", "lat", "lon")

# For each field, groups of names from the surest to the vaguest. `date` completes a `time`
# that is only a time of day.
_USUAL_NAMES = {
    "entity": (
        "entity entityid",
        "userid uid vehicleid mmsi icao24 deviceid taxiid cabid driverid personid subscriberid "
        "individuallocalidentifier individualid animalid assetid trackerid carid busid truckid "
        "vesselid shipid accountid customerid advertisingid maid imei",
        "user username vehicle device taxi cab driver person individual animal",
        "id identifier",
        "trackid trajectoryid trajid tid tagid unitid objectid",
    ),
    "time": (
        "time timestamp",
        "datetime basedatetime trackedat ts epoch unixtime unixtimestamp utctime utctimestamp "
        "eventtime recordedat observedat checkintime gpstime fixtime timeposition",
        "createdat startedat localtime t",
    ),
    "date": ("date", "day"),
    "lat": ("lat latitude", "locationlat gpslat gpslatitude decimallatitude", "y"),
    "lon": ("lon lng long longitude", "locationlong gpslon gpslongitude decimallongitude", "x"),
    "accuracy_m": ("accuracym", "accuracy horizontalaccuracy radiusm"),
}
_RANKS = {
    name: (field, rank)
    for field, groups in _USUAL_NAMES.items()
    for rank, names in enumerate(groups)
    for name in names.split()
}
_LOOSE = 10  # added to the rank of a name that matches only without its unit or its parent
_UNIT = re.compile(r"\s*[(\[].*[)\]]$|[_ ](utc|local|iso|s|ms|us|ns|deg|degrees|dd|meters)$", re.I)
_OTHER_LENGTH = re.compile(r"\b(ft|feet|km|mi)\b", re.I)


def plain(name: str) -> str:
    """A name without case, spaces or punctuation."""
    return re.sub(r"[\W_]", "", name.casefold())


@lru_cache(4096)
def usual_field(name: str) -> tuple[str, int] | None:
    """The field that a name usually means, and a rank that is lower when that is surer."""
    if exact := _RANKS.get(plain(name)):
        return exact
    bare = _UNIT.sub("", name)
    for penalty, part in enumerate((bare, ".".join(bare.split(".")[-2:]), bare.split(".")[-1]), 1):
        if (loose := _RANKS.get(plain(part))) and not _OTHER_LENGTH.search(name):
            return loose[0], loose[1] + _LOOSE * penalty
    return None


def choose_columns(
    table: Table, spec: str | None, fields: Mapping[str, str], flag: str, needs_entity: bool
) -> dict[str, int]:
    """The position of each field. ``fields`` holds a service's own names, used where present."""
    header = table.header or []
    chosen = _from_spec(spec, table, flag) if spec else {}
    for field, name in fields.items():
        if field not in chosen and (at := _position(name, header)) is not None:
            chosen[field] = at
    if len(set(chosen.values())) < len(chosen):
        raise UnreadableError(f"one column is named for two fields; correct {flag}")
    for field in _USUAL_NAMES:
        if field not in chosen and (at := _usual_position(field, header, chosen, flag)) is not None:
            chosen[field] = at
    if "time" not in chosen and "date" in chosen:
        chosen["time"] = chosen.pop("date")

    missing = [f for f in REQUIRED if f not in chosen and (f != "entity" or needs_entity)]
    if missing and header:
        shown = ", ".join(map(printable, header[:20])) + ", ..." * (len(header) > 20)
        raise UnreadableError(
            f"found no {' or '.join(missing)} column among {shown}; "
            f"give {flag} {','.join(f'{field}=NAME' for field in missing)}"
        )
    if missing:
        lack = f", and {flag} names no {' or '.join(missing)}" if spec else ""
        example = "entity,time,lat,lon" if needs_entity else "lat,lon,_,time"
        raise UnreadableError(
            f"it has no header{lack}; list its {table.width} columns in order, "
            f"with _ for one to skip, as in {flag} {example}"
        )
    return chosen


def printable(name: str) -> str:
    """A column's name fit for a one-line message."""
    return " ".join("".join(c if c.isprintable() else " " for c in name[:60]).split()) or '""'


def _usual_position(
    field: str, header: Sequence[str], taken: Mapping[str, int], flag: str
) -> int | None:
    ranked = sorted(
        (usual[1], at)
        for at, name in enumerate(header)
        if (usual := usual_field(name)) and usual[0] == field and at not in taken.values()
    )
    if len(ranked) > 1 and ranked[0][0] == ranked[1][0]:
        first, second = (at for _, at in ranked[:2])
        names = [printable(header[at]) for at in (first, second)]
        raise UnreadableError(
            f"both {names[0]} and {names[1]} could be the {field}; choose one, "
            f"as in {flag} {field}={first + 1 if names[0] == names[1] else names[0]}"
        )
    return ranked[0][1] if ranked else None


def _position(name: str, header: Sequence[str]) -> int | None:
    if name in header:
        return header.index(name)
    return next((at for at, own in enumerate(header) if plain(own) == plain(name) != ""), None)


def _from_spec(spec: str, table: Table, flag: str) -> dict[str, int]:
    words = [word.strip() for word in spec.split(",")]
    pairs = _from_pairs(words, table, flag) if "=" in spec else _from_list(words, table.header)
    chosen = dict(pairs)
    if len(chosen) < len(pairs):
        raise UnreadableError(f"{flag} names a field twice; write _ for a column to skip")
    for field, at in pairs:
        if not 0 <= at < table.width:
            raise UnreadableError(
                f"{flag} puts {field} in column {at + 1}, but the columns are 1 to {table.width}; "
                "correct it"
            )
    return chosen


def _from_pairs(words: Sequence[str], table: Table, flag: str) -> list[tuple[str, int]]:
    """``entity=uid,time=3``: names, or positions from 1."""
    pairs = []
    for word in filter(None, words):
        ours, _, theirs = (part.strip() for part in word.partition("="))
        usual = usual_field(ours)
        if not usual or not theirs:
            raise UnreadableError(
                f"{flag} has {word!r}; write FIELD=COLUMN with any of {', '.join(_USUAL_NAMES)}"
            )
        at = int(theirs) - 1 if theirs.isdecimal() else _position(theirs, table.header or [])
        if at is None:
            known = ", ".join(map(printable, table.header[:20])) if table.header else None
            raise UnreadableError(
                f"it has no column {theirs!r}; give {flag} "
                + (f"one of {known}" if known else f"a position, as in {ours}=1")
            )
        pairs.append((usual[0], at))
    return pairs


def _from_list(words: Sequence[str], header: Sequence[str] | None) -> list[tuple[str, int]]:
    """``entity,time,lon,lat``: the columns in order, unless a header says otherwise."""
    ranked = [(usual, at) for at, word in enumerate(words) if (usual := usual_field(word))]
    surest = {field: rank for (field, rank), _ in sorted(ranked, reverse=True)}
    pairs = [(field, at) for (field, rank), at in ranked if rank == surest[field]]
    if not header:
        return pairs

    by_name = [at for word in words if (at := _position(word, header)) is not None]
    if len(by_name) == len(words):  # the file's own names
        if len(words) == len(REQUIRED) and all(REQUIRED[at] == field for field, at in pairs):
            return list(zip(REQUIRED, by_name, strict=True))
        return [(field, by_name[at]) for field, at in pairs]
    # A list meant for the other file, which has no header, must not scramble this one.
    own = {at: usual[0] for at, name in enumerate(header) if (usual := usual_field(name))}
    if any(own.get(at, field) not in (field, "date") for field, at in pairs):
        return []
    return pairs
