"""Input that no round has taken yet, with when and in what order it arrived."""

from collections import Counter
from dataclasses import dataclass, field

import numpy as np

from slim_stream.geo.records import Records
from slim_stream.geo.watermark import Witnesses
from slim_stream.matching.verdicts import Entry
from slim_stream.reading.messages import Parsed
from slim_stream.settings import Side
from slim_stream.stages.messages import Hinted, Refused
from slim_stream.stages.tables import EarlyRecords, Erasures, VerdictLog
from slim_stream.tables.arrays import Ints

_ITEM_BITS = 20  # a message or request holds fewer items than this can number


def positions(offsets: Ints, items: Ints) -> Ints:
    """Numbers that order the items of a log, from their message's offset and their index in it."""
    return offsets << _ITEM_BITS | items


@dataclass
class Cursors:
    """Where the input stands, by partition."""

    offsets: dict[str, int] = field(default_factory=dict)  # next to read
    topic_ids: dict[str, str] = field(default_factory=dict)  # of the topic that an offset counts in


@dataclass
class Arrivals:
    """Its tables are not sorted."""

    records: list[Records] = field(default_factory=list)
    ids: dict[int, str] = field(default_factory=dict)
    erasures: list[Erasures] = field(default_factory=list)
    early: list[EarlyRecords] = field(default_factory=list)
    verdicts: list[VerdictLog] = field(default_factory=list)
    verdict_ids: dict[int, str] = field(default_factory=dict)
    witnesses: list[Witnesses] = field(default_factory=list)
    refusals: list[Refused] = field(default_factory=list)
    times: list[tuple[float, int]] = field(default_factory=list)  # when how many records came
    count: int = 0  # of records
    cursors: Cursors | None = None  # None if the input was not looked at
    backlog: bool = False  # more is waiting than was taken
    is_blocked: bool = False  # more is there, but cannot be read yet
    lost: dict[Side, int] = field(default_factory=dict)  # messages deleted before they were read
    replaced: list[Side] = field(default_factory=list)  # whose topic is not the one last read
    tombstones: dict[Side, int] = field(default_factory=dict)
    hints: list[Hinted] = field(default_factory=list)
    held_by: str | None = None  # why some of the input could not be read yet

    def add(self, side: Side, parsed: Parsed, sent_ms: Ints, order: Ints, now_s: float) -> None:
        """``sent_ms`` and ``order`` give each parsed item's timestamp and position."""
        records, items = parsed.records, parsed.items
        arrived_ms = np.minimum(sent_ms[items], int(now_s * 1000))
        self.records.append(records)
        self.count += len(records)
        self.ids.update(parsed.ids)
        self.witnesses.append(Witnesses.among(records, arrived_ms))

        arrived_ms += parsed.offset_ms  # as was added to the records' times
        ahead = np.flatnonzero(records.time > arrived_ms)
        early = EarlyRecords(
            entity=records.entity[ahead],
            arrival=arrived_ms[ahead],
            position=order[items[ahead]],
            time=records.time[ahead],
        )
        self.early.append(early)
        at, erased = np.array(parsed.erasures, np.int64).reshape(-1, 2).T
        erased_ms = sent_ms[at] + parsed.offset_ms
        self.erasures.append(Erasures(entity=erased, arrival=erased_ms, position=order[at]))
        for index, verdict in parsed.verdicts:
            entry = Entry.of(verdict)
            self.verdicts.append(
                VerdictLog.wrap(np.array([[sent_ms[index], order[index], *entry]]))
            )
            self.verdict_ids |= {entry.left: verdict.left, entry.right: verdict.right}

        time_s = min(now_s, sent_ms[len(sent_ms) // 2] / 1000) if len(sent_ms) else now_s
        kinds = Counter((each.reason, each.detail) for each in parsed.refused)
        self.refusals += [(float(time_s), side, *kind, count) for kind, count in kinds.items()]
        self.times.append((float(time_s), len(records)))
        self.count_tombstones(side, parsed.deletions)
        self._add_hints([(side, *hint, parsed.reading) for hint in parsed.hints])

    def count_tombstones(self, side: Side, count: int) -> None:
        if count:
            self.tombstones[side] = self.tombstones.get(side, 0) + count

    def extend(self, later: "Arrivals") -> None:
        self.records += later.records
        self.count += later.count
        self.ids.update(later.ids)
        self.erasures += later.erasures
        self.early += later.early
        self.verdicts += later.verdicts
        self.verdict_ids |= later.verdict_ids
        self.witnesses += later.witnesses
        self.refusals += later.refusals
        self.times += later.times
        for side, count in later.tombstones.items():
            self.count_tombstones(side, count)
        self._add_hints(later.hints)

    def _add_hints(self, hints: list[Hinted]) -> None:
        self.hints = list({hint[:2]: hint for hint in self.hints + hints}.values())
