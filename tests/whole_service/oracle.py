"""Which records and verdicts the service should hold, as the docs tell it. It knows no rounds."""

from collections import defaultdict
from dataclasses import dataclass

from slim_stream.geo.watermark import horizon_ms
from tests.whole_service.world import Sighting


@dataclass(frozen=True)
class Erasure:
    side: str
    entity: str


@dataclass(frozen=True)
class Ruling:
    side: str  # whose topic it is sent to
    left: str
    right: str
    verdict: str
    since: int | None = None
    until: int | None = None

    @property
    def period(self):
        return self.since or 0, self.until or 2**62


class Oracle:
    def __init__(self):
        self.sent = []  # (timestamp, position, a Sighting, an Erasure or a Ruling)
        self._gone = 0  # so many of those were sent under an earlier retention
        self._carried, self._reached, self._floor_ms = set(), {}, -(2**62)

    def watermark_ms(self):
        reached = dict(self._reached)
        for sent_ms, _, item in self.sent[self._gone :]:
            if isinstance(item, Sighting):
                reached[item.entity] = max(reached.get(item.entity, 0), min(item.time, sent_ms))
        return sorted(reached.values())[-3] if len(reached) >= 3 else None

    def held(self, settings):
        horizon = horizon_ms(self.watermark_ms(), settings.retention, settings.window)
        cutoffs = self._cutoffs()
        seen = {item for *_, item in self.sent[self._gone :] if isinstance(item, Sighting)}
        return {
            each
            for each in seen | self._carried
            if each.time >= max(horizon, self._floor_ms) and each.time > cutoffs[each.entity]
        }

    def logged(self):
        """The verdicts that no erasure has followed."""
        said = []
        for *_, item in sorted(self.sent, key=lambda each: each[:2]):
            if isinstance(item, Ruling):
                said.append(item)
            elif isinstance(item, Erasure):
                said = [each for each in said if getattr(each, item.side) != item.entity]
        return said

    def verdicts(self):
        standing = []
        for new in self.logged():
            (since, until), ends = new.period, {new.left, new.right}
            own = [old for old in standing if {old.left, old.right} == ends]
            if new.verdict == "withdrawn":
                gone = [old for old in own if since <= old.period[0] and old.period[1] <= until]
                standing = [old for old in standing if old not in gone]
                continue
            rest = [old for old in standing if old not in own or old.period != new.period]
            if not any(
                old.verdict != new.verdict if old in own else old.verdict == new.verdict == "same"
                for old in rest
                if ends & {old.left, old.right}
                and since <= old.period[1]
                and old.period[0] <= until
            ):
                standing = [*rest, new]
        return standing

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
            if isinstance(item, Sighting) and arrival <= erased.get(item.entity, []):
                cutoffs[item.entity] = max(cutoffs[item.entity], item.time)
        return cutoffs
