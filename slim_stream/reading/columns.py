"""The usual names of columns, and the columns that ``--columns`` and the field names give."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache

from slim_stream.reading.table import Notify, UnreadableError

REQUIRED = ("entity", "time", "lat", "lon")
POINT_FIELDS = ("point", "latlon", "lonlat")  # one column for both lat and lon
PLACE_FIELDS = ("lat", "lon", *POINT_FIELDS)
IGNORED = "_"
VAGUE_ID = 3  # the rank of `id`, which may as well number rows or messages

# For each field, groups of names from the surest to the vaguest. `date` completes a `time`
# that is only a time of day.
_USUAL_NAMES = {
    "entity": (
        "entity entityid",
        "userid uid vehicleid mmsi icao24 deviceid taxiid cabid driverid personid subscriberid "
        "individuallocalidentifier individualid animalid assetid trackerid carid busid truckid "
        "vesselid shipid accountid customerid advertisingid maid imei "
        "vehiclevehicleid",
        "user username vehicle device taxi cab driver person individual animal",
        "id identifier",
        "trackid trajectoryid trajid tid tagid unitid objectid",
    ),
    "time": (
        "time timestamp",
        "datetime basedatetime trackedat ts epoch unixtime unixtimestamp utctime utctimestamp "
        "eventtime recordedat observedat checkintime gpstime fixtime timeposition tst",
        "createdat startedat localtime t",
    ),
    "date": ("date", "day"),
    "lat": ("lat latitude", "locationlat gpslat gpslatitude decimallatitude", "y", "northing"),
    "lon": (
        "lon lng long longitude",
        "locationlong gpslon gpslongitude decimallongitude",
        "x",
        "easting",
    ),
    "accuracy_m": ("accuracym", "accuracy horizontalaccuracy radiusm"),
}
_RANKS = {
    name: (field, rank)
    for field, groups in _USUAL_NAMES.items()
    for rank, names in enumerate(groups)
    for name in names.split()
}
_LOOSE = 10  # added to the rank of a name that matches only without its unit or its parent
# Times that are taken only if no other name will do.
_LAST_TIMES = (
    "timestampms",
    "fixtimestamp",
    "gpstimestamp",
    "devicetime",
    "rxtime",
    "tagblocktimestamp",
)
LAST_RESORT = 4 * _LOOSE
_UNIT = re.compile(
    r"\s*[(\[].*[)\]]$|[_ ](utc|local|iso|s|ms|us|ns|deg|degrees|dd|meters)$|(?<=..)[_ ]?e[567]$",
    re.I,
)
_OTHER_FIELDS = (*POINT_FIELDS, "ns", "ew")  # found by their values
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
    if (own := plain(bare.split(".")[-1])) in _LAST_TIMES:
        return "time", LAST_RESORT + _LAST_TIMES.index(own)
    return None


def sureness(name: str) -> int:
    """A usual name's rank without regard to its unit or its parent."""
    return (usual_field(name) or ("", _LOOSE - 1))[1] % _LOOSE


def field_of(word: str) -> str | None:
    """The field that a word of ``--columns`` stands for."""
    if word.lower() in _OTHER_FIELDS:
        return word.lower()
    return usual[0] if (usual := usual_field(word)) else None


def printable(name: str) -> str:
    """A column's name fit for a one-line message."""
    return " ".join("".join(c if c.isprintable() else " " for c in name[:60]).split()) or '""'


def some_of(names: Sequence[str]) -> str:
    return ", ".join(map(printable, names[:20])) + ", ..." * (len(names) > 20)


def split_spec(spec: str | None) -> tuple[list[str], list[tuple[str, str]]]:
    """The list that ``--columns`` starts with, and the pairs after it."""
    words = [word.strip() for word in spec.split(",")] if spec else []
    first = next((at for at, word in enumerate(words) if "=" in word), len(words))
    pairs = (word.partition("=") for word in words[first:] if word)
    listed = words[:first] if any(words[:first]) else []
    return listed, [(ours.strip(), theirs.strip()) for ours, _, theirs in pairs]


@dataclass(frozen=True)
class Layout:
    """A table's own columns, and then those that its path adds."""

    header: tuple[str, ...] | None
    width: int
    added: tuple[str, ...] = ()

    @cached_property
    def labels(self) -> list[str]:
        """A name of its own for each column."""
        if not self.header:
            return [*(f"column {at + 1}" for at in range(self.width)), *self.added]
        own: dict[str, None] = {}
        for at, name in enumerate(self.header):
            own[f"{name} ({at + 1})" if name in own else name] = None
        return [*own, *(name for name in self.added if name not in own)]

    @cached_property
    def names(self) -> dict[str, str]:
        """What each column is called, by its label. Those that start with @ have no name."""
        added = {name: name for name in self.labels[self.width :] if not name.startswith("@")}
        return dict(zip(self.labels, self.header or (), strict=False)) | added

    def find(self, word: str) -> str | None:
        """The label of a column, from its name or its position."""
        if word.isdecimal():
            return self.labels[int(word) - 1] if 0 < int(word) <= self.width else None
        if word in self.labels or word.startswith("@"):
            return word if word in self.labels else None
        return next((at for at, own in self.names.items() if plain(own) == plain(word) != ""), None)

    def word(self, label: str) -> str:
        """How to name a column in ``--columns``."""
        at = self.labels.index(label)
        is_spellable = printable(label) == label != IGNORED and not re.search(r",|^\d+$", label)
        is_alone = self.header and at < self.width and self.header.count(self.header[at]) == 1
        return label if at >= self.width or (is_spellable and is_alone) else str(at + 1)


def given_columns(
    layout: Layout, spec: str | None, fields: Mapping[str, str], flag: str, notify: Notify
) -> dict[str, str | None]:
    """Each field's column, as far as the settings say; None for one to ignore.

    ``fields`` may hold the names of a service that the file is only replayed to, so a name that
    the file lacks is no error.
    """
    listed, pairs = split_spec(spec)
    by_list, by_pairs = _from_list(listed, layout, flag), _from_pairs(pairs, layout, flag)
    if any(len(dict(found)) < len(found) for found in (by_list, by_pairs)):
        raise UnreadableError(f"{flag} names a field twice; write _ for a column to skip")
    given: dict[str, str | None] = {
        field: label for field, label in by_list if label not in dict(by_pairs).values()
    }
    given |= by_pairs
    for field, name in fields.items():
        if field in given:
            continue
        label = name if name in layout.names else layout.find(name)
        if label is not None or name == IGNORED:
            given[field] = label
        elif field not in layout.names:
            notify(f"it has no column {name!r}, so the field names do not give its {field}")
    if given.get("lat") is not None and given["lat"] == given.get("lon"):
        given["point"] = given.pop("lat")
        del given["lon"]
    labels = [label for label in given.values() if label is not None]
    if len(set(labels)) < len(labels):
        raise UnreadableError(f"one column is named for two fields; correct {flag}")
    return given


def _past_the_end(field: str, position: int, layout: Layout, flag: str) -> UnreadableError:
    return UnreadableError(
        f"{flag} puts {field} in column {position}, but the columns are 1 to {layout.width}; "
        "correct it"
    )


def _from_pairs(
    pairs: Sequence[tuple[str, str]], layout: Layout, flag: str
) -> list[tuple[str, str | None]]:
    """``entity=uid,time=3,accuracy_m=_``: names, positions from 1, or nothing."""
    found = []
    for ours, theirs in pairs:
        if not (field := field_of(ours)) or not theirs:
            word = f"{ours}={theirs}".rstrip("=")
            raise UnreadableError(
                f"{flag} has {word!r}; "
                f"write FIELD=COLUMN with any of {', '.join([*_USUAL_NAMES, *_OTHER_FIELDS])}"
            )
        label = layout.find(theirs)
        if label is None and theirs.isdecimal():
            raise _past_the_end(field, int(theirs), layout, flag)
        if label is None and theirs != IGNORED:
            is_path = theirs.startswith("@") and layout.added
            known = list(layout.added if is_path else layout.names.values())
            raise UnreadableError(
                f"it has no column {theirs!r}; give {flag} "
                + (f"one of {some_of(known)}" if known else f"a position, as in {ours}=1")
            )
        found.append((field, label))
    return found


def _from_list(words: Sequence[str], layout: Layout, flag: str) -> list[tuple[str, str]]:
    """``entity,time,lon,lat``: the columns in order, unless a header says otherwise."""
    ranked = [(usual, at) for at, word in enumerate(words) if (usual := usual_field(word))]
    surest = {field: rank for (field, rank), _ in sorted(ranked, reverse=True)}
    pairs = [(field, at) for (field, rank), at in ranked if rank == surest[field]]
    if "lat" not in surest:
        pairs += [(word, at) for at, word in enumerate(words) if word in POINT_FIELDS]
    if layout.header:
        found = (None if word.isdecimal() else layout.find(word) for word in words)
        by_name = [label for label in found if label is not None]
        if len(by_name) == len(words):  # the file's own names
            if len(words) == len(REQUIRED) and all(REQUIRED[at] == field for field, at in pairs):
                return list(zip(REQUIRED, by_name, strict=True))
            return [(field, by_name[at]) for field, at in pairs]
        # A list meant for the other file, which has no header, must not scramble this one.
        own = {
            at: usual[0] for at, name in enumerate(layout.header) if (usual := usual_field(name))
        }
        if any(own.get(at, field) not in (field, "date") for field, at in pairs):
            return []
    for field, at in pairs:
        if at >= layout.width:
            raise _past_the_end(field, at + 1, layout, flag)
    return [(field, layout.labels[at]) for field, at in pairs]
