"""What people have said of pairs: which verdicts stand, and whether the linkage agreed."""

from collections import defaultdict
from collections.abc import Iterable, Mapping
from typing import NamedTuple

import numpy as np

from slim_stream.candidates.nomination import Pairs
from slim_stream.geo import periods
from slim_stream.geo.records import LEFT, RIGHT, entity_keys
from slim_stream.messages import Agreement, Verdict, VerdictKind
from slim_stream.tables.arrays import Ints, Mask, among, union
from slim_stream.tables.table import Column, Table, key, value

KINDS: tuple[VerdictKind, ...] = ("different", "same", "withdrawn")
DIFFERENT, SAME, WITHDRAWN = range(len(KINDS))


class Entry(NamedTuple):
    """A verdict by its entities' keys: a row of ``Verdicts``."""

    left: int
    right: int
    since: int
    until: int
    kind: int

    @classmethod
    def of(cls, verdict: Verdict) -> "Entry":
        left, right = entity_keys(LEFT, [verdict.left]), entity_keys(RIGHT, [verdict.right])
        period = periods.milliseconds(verdict.since, verdict.until)
        return cls(left.item(), right.item(), *period, KINDS.index(verdict.verdict))

    def named(self, ids: Mapping[int, str]) -> Verdict:
        return Verdict(
            left=ids[self.left],
            right=ids[self.right],
            verdict=KINDS[self.kind],
            since=periods.end(self.since),
            until=periods.end(self.until),
        )

    def has_pair_of(self, other: "Entry") -> bool:
        return (self.left, self.right) == (other.left, other.right)

    def replaces(self, old: "Entry") -> bool:
        if self.kind == WITHDRAWN:
            return self.has_pair_of(old) and self.since <= old.since and old.until <= self.until
        return self._replace(kind=old.kind) == old

    def contradicts(self, old: "Entry") -> bool:
        """Given that they share an entity."""
        if self.kind == WITHDRAWN or self.until < old.since or old.until < self.since:
            return False
        return self.kind != old.kind if self.has_pair_of(old) else self.kind == old.kind == SAME


class Verdicts(Table):
    """Those that stand, and so do not contradict each other."""

    left: Column = key(entity=True)
    right: Column = key(entity=True)
    since: Column = key()
    until: Column = key()
    kind: Column = value()

    @classmethod
    def of_entries(cls, entries: Iterable[Entry]) -> "Verdicts":
        return cls.wrap(np.array(sorted(entries), np.int64).reshape(-1, len(cls.COLUMNS)))

    def pairs(self, kind: int) -> Pairs:
        return Pairs(left=self.left, right=self.right)[self.kind == kind].distinct()

    def entities(self) -> Ints:
        return union(self.left, self.right)

    def between(self, entities: Ints) -> "Verdicts":
        """Those with both ends among the sorted entities."""
        return self[among(self.left, entities) & among(self.right, entities)]

    def agreement(self, judged: "Verdicts", is_linked: Mask) -> Agreement:
        """``is_linked`` says which of the judged pairs would be links with no verdict at all."""
        agreed = int((is_linked == (judged.kind == SAME)).sum())
        same = int((self.kind == SAME).sum())
        return Agreement(
            same=same,
            different=len(self) - same,
            waiting=len(self) - len(judged),
            agreed=agreed,
            share_agreed=agreed / len(judged) if len(judged) else None,
        )


class Book:
    """Verdicts, taken in the order in which they were given."""

    def __init__(self) -> None:
        self._of_entity: dict[int, set[Entry]] = defaultdict(set)

    def objection(self, new: Entry, may_replace: bool = True) -> Entry | None:
        """A standing verdict that this one contradicts."""
        near = (old for end in (new.left, new.right) for old in self._of_entity.get(end, ()))
        against = (old for old in near if new.contradicts(old))
        return min(
            (old for old in against if not (may_replace and new.replaces(old))), default=None
        )

    def enter(self, new: Entry) -> None:
        """One to which there is no objection."""
        for end in (new.left, new.right):
            own = self._of_entity[end]
            own -= {old for old in own if new.replaces(old)}
            if new.kind != WITHDRAWN:
                own.add(new)

    def standing(self) -> Verdicts:
        return Verdicts.of_entries(set().union(*self._of_entity.values()))


def reason_against(new: Entry, old: Verdict) -> str:
    """It names ids, so it is for the one who asked and not for a log."""
    when = " at that time" if old.since or old.until else ""
    said = "the same" if old.verdict == "same" else "different"
    rule = "" if new.has_pair_of(Entry.of(old)) else ", and an id has one partner at a time"
    return f"{old.left!r} and {old.right!r} are already said to be {said}{when}{rule}"
