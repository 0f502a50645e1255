"""Buckets: who has joined each, and which of them are of use."""

import numpy as np

from slim_stream.candidates.memberships import EVERYONE, FEW, Memberships, kind_of
from slim_stream.geo.records import side_of
from slim_stream.tables.arrays import Mask
from slim_stream.tables.compiled import in_parallel
from slim_stream.tables.table import Column, Ranges, Table, key, value

CHEAP_PAIRS = 4  # times the bucket limit: up to so many pairs, all are scored
_MEMBERSHIPS_AT_ONCE = 300_000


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
        sizes = self.sizes()
        return self[np.repeat(sizes.are_usable(limit), sizes.lefts + sizes.rights)], sizes.hot(
            limit
        )

    def sizes(self) -> "BucketSizes":
        groups = self.groups(by=Buckets.bucket)
        rights = groups.sums(side_of(self.member))
        return BucketSizes(
            bucket=self.bucket[groups.start], lefts=groups.sizes - rights, rights=rights
        )


class BucketSizes(Table):
    bucket: Column = key()
    lefts: Column = value()
    rights: Column = value()

    def are_usable(self, limit: int) -> Mask:
        kinds, pairs = kind_of(self.bucket), self.lefts * self.rights
        is_cool = pairs <= np.where(kinds == FEW, CHEAP_PAIRS * limit, limit)
        return (pairs > 0) & (is_cool | (kinds == EVERYONE))

    def hot(self, limit: int) -> int:
        """How many have too many pairs, and are missed."""
        kinds = kind_of(self.bucket)
        return int(
            ((self.lefts * self.rights > limit) & (kinds != FEW) & (kinds != EVERYONE)).sum()
        )


class Bounds(Table):
    """Where each bucket's members lie."""

    start: Column = key()
    first_right: Column = value()
    stop: Column = value()


def usable_buckets(memberships: Memberships, limit: int) -> tuple[Buckets, int]:
    """A range of buckets at a time, which stays in the cache and drops lone members early."""
    runs = in_parallel(
        lambda at: Buckets.of_memberships(memberships[at : at + _MEMBERSHIPS_AT_ONCE]).sorted(),
        range(0, len(memberships), _MEMBERSHIPS_AT_ONCE),
    )
    cuts = np.sort(memberships.bucket[::1000])[:: _MEMBERSHIPS_AT_ONCE // 1000][1:]
    bounds = [[0, *run.spans(Ranges.whole(cuts)).start.tolist(), len(run)] for run in runs]

    def sift(part: int) -> tuple[Buckets, int]:
        some = (run[at[part] : at[part + 1]] for run, at in zip(runs, bounds, strict=True))
        return Buckets.stack(some).sorted().usable(limit)

    sifted = in_parallel(sift, range(len(cuts) + 1))
    return Buckets.stack(usable for usable, _ in sifted), sum(hot for _, hot in sifted)
