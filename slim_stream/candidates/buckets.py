"""Buckets: who has joined each, and which of them are of use."""

import numpy as np

from slim_stream.candidates.memberships import EVERYONE, FEW, Memberships, kind_of
from slim_stream.geo.records import side_of
from slim_stream.tables.table import Column, Table, key, value

CHEAP_PAIRS = 4  # times the bucket limit: up to so many pairs, all are scored


class Buckets(Table):
    """Memberships, sorted the other way. A bucket's left members come before its right ones."""

    bucket: Column = key()
    member: Column = key(entity=True)
    weight: Column = value()

    @classmethod
    def of_memberships(cls, memberships: Memberships) -> "Buckets":
        """In the order given."""
        return cls(bucket=memberships.bucket, member=memberships.entity, weight=memberships.weight)

    def bounds(self) -> "Bounds":
        groups = self.groups(by=Buckets.bucket)
        rights = groups.sums(side_of(self.member))
        return Bounds(start=groups.start, first_right=groups.stop - rights, stop=groups.stop)

    def usable(self, limit: int) -> tuple["Buckets", int]:
        """Those with both sides in them and at most ``limit`` pairs, and how many had more."""
        bounds = self.bounds()
        kinds = kind_of(self.bucket[bounds.start])
        hot = (bounds.pairs > np.where(kinds == FEW, CHEAP_PAIRS * limit, limit)) & (
            kinds != EVERYONE
        )
        kept = np.repeat((bounds.pairs > 0) & ~hot, bounds.stop - bounds.start)
        return self[kept], int(np.count_nonzero(hot & (kinds != FEW)))


class Bounds(Table):
    """Where each bucket's members lie."""

    start: Column = key()
    first_right: Column = value()
    stop: Column = value()

    @property
    def pairs(self) -> np.ndarray:
        return (self.first_right - self.start) * (self.stop - self.first_right)
