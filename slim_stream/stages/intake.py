"""The intake step: hand what has arrived since the last round to the shards of its entities."""

from collections import Counter
from dataclasses import dataclass, field

import numpy as np

from slim_stream.linkage import retention
from slim_stream.linkage import rows as R
from slim_stream.linkage.records import ENTITY, Rows, side_of
from slim_stream.settings import Side
from slim_stream.stages import deltas
from slim_stream.stages.codec import Body
from slim_stream.stages.mail import MATCHER
from slim_stream.stages.parsing import Parsed
from slim_stream.stages.state import State

_LATENCY_SAMPLES = 100


@dataclass
class Arrivals:
    """Input that no round has taken yet."""

    records: list[Rows] = field(default_factory=list)
    ids: dict[int, str] = field(default_factory=dict)
    erasures: list[tuple[int, int]] = field(default_factory=list)  # entity, time
    refusals: list[tuple[float, Side, str, str, int]] = field(default_factory=list)  # as in Refusal
    times: list[tuple[float, int]] = field(default_factory=list)  # when how many records came
    offsets: dict[str, int] = field(default_factory=dict)  # where the input now stands
    count: int = 0  # of records
    backlog: bool = False  # more is waiting than was taken

    def add(self, side: Side, parsed: Parsed, time_s: float, erasure_times_ms: list[int]) -> None:
        self.records.append(parsed.records)
        self.count += len(parsed.records)
        self.ids.update(parsed.ids)
        self.erasures += zip((key for _, key in parsed.erasures), erasure_times_ms, strict=True)
        kinds = Counter((each.reason, each.detail) for each in parsed.refused)
        self.refusals += [(time_s, side, *kind, count) for kind, count in kinds.items()]
        self.times.append((time_s, len(parsed.records)))

    def extend(self, later: "Arrivals") -> None:
        self.records += later.records
        self.count += later.count
        self.ids.update(later.ids)
        self.erasures += later.erasures
        self.refusals += later.refusals
        self.times += later.times


def intake(state: State, arrivals: Arrivals) -> list[Body]:
    state.head.offsets |= arrivals.offsets
    arrived = R.stack(arrivals.records, 3)
    records = R.distinct(arrived, 3)
    erasures = np.array(arrivals.erasures, np.int64).reshape(-1, 2)
    witnesses = retention.witnesses(records)
    letters: list[Body] = []
    for some, erased in zip(
        deltas.routed(records, records[:, ENTITY], state.shards),
        deltas.routed(erasures, erasures[:, ENTITY], state.shards),
        strict=True,
    ):
        keys = some[R.group_starts(some, 1)[:-1], ENTITY].tolist()
        ids = {key: arrivals.ids[key] for key in keys}
        letters.append({"records": some, "ids": ids, "erasures": erased, "witnesses": witnesses})
    letters[MATCHER] |= {
        "offsets": state.head.offsets,
        "accepted": np.bincount(side_of(arrived[:, ENTITY]), minlength=2),
        "refusals": arrivals.refusals,
        "times": _coarsened(arrivals.times),
        "backlog": arrivals.backlog,
    }
    return letters


def _coarsened(times: list[tuple[float, int]]) -> list[tuple[float, int]]:
    size = len(times) // _LATENCY_SAMPLES + 1
    groups = [times[start : start + size] for start in range(0, len(times), size)]
    return [(min(time for time, _ in group), sum(count for _, count in group)) for group in groups]
