"""Which records the service should hold, as docs/guarantees.md tells it. It knows no rounds."""

from collections import defaultdict
from dataclasses import dataclass

from slim_stream.geo.watermark import horizon_ms


@dataclass(frozen=True)
class Erasure:
    side: str
    entity: str


class Oracle:
    def __init__(self):
        self.sent = []  # (timestamp, position, a Sighting or an Erasure)
        self._gone = 0  # so many of those were sent under an earlier retention
        self._carried, self._reached, self._floor_ms = set(), {}, -(2**62)

    def watermark_ms(self):
        reached = dict(self._reached)
        for sent_ms, _, item in self.sent[self._gone :]:
            if not isinstance(item, Erasure):
                reached[item.entity] = max(reached.get(item.entity, 0), min(item.time, sent_ms))
        return sorted(reached.values())[-3] if len(reached) >= 3 else None

    def held(self, settings):
        horizon = horizon_ms(self.watermark_ms(), settings.retention, settings.window)
        cutoffs = self._cutoffs()
        seen = {item for *_, item in self.sent[self._gone :] if not isinstance(item, Erasure)}
        return {
            each
            for each in seen | self._carried
            if each.time >= max(horizon, self._floor_ms) and each.time > cutoffs[each.entity]
        }

    def change_retention(self, old_settings, floor_ms, now_ms):
        """The watermark starts again from the records held."""
        limit_ms = min(now_ms, self.watermark_ms() or now_ms)
        self._carried, self._reached = self.held(old_settings), {}
        self._gone, self._floor_ms = len(self.sent), floor_ms
        for each in self._carried:
            reached_ms = min(each.time, limit_ms)
            self._reached[each.entity] = max(self._reached.get(each.entity, 0), reached_ms)

    def _cutoffs(self):
        erased, cutoffs = {}, defaultdict(int)
        for *arrival, item in self.sent:
            if isinstance(item, Erasure):
                erased[item.entity] = max(arrival, erased.get(item.entity, arrival))
                cutoffs[item.entity] = erased[item.entity][0]
        for *arrival, item in self.sent:
            if not isinstance(item, Erasure) and arrival <= erased.get(item.entity, []):
                cutoffs[item.entity] = max(cutoffs[item.entity], item.time)
        return cutoffs
