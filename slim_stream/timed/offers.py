"""The hours in which a pair is scored."""

import numpy as np

from slim_stream.geo.records import SIDE_BIT, side_of
from slim_stream.tables.arrays import Ints
from slim_stream.tables.table import Column, Ranges, Table, key, value
from slim_stream.timed.stints import Nominees

_SCATTER = 0x2545F4914F6CDD1D


class Couples(Table):
    """Pairs under a key of one column, which leaves the second column of a table to time."""

    pair: Column = key()
    left: Column = value(entity=True)
    right: Column = value(entity=True)

    @classmethod
    def joining(cls, one: Ints, other: Ints) -> "Couples":
        """In the order given."""
        left, right = np.minimum(one, other), np.maximum(one, other)
        return cls(pair=left * _SCATTER + right & (1 << SIDE_BIT) - 1, left=left, right=right)

    def called(self, pairs: Ints) -> "Couples":
        """A row for each of these keys, which are all here."""
        return self[np.searchsorted(self.pair, pairs)]


class Offers(Table):
    """A nomination, widened to show how the pair meets and parts.

    It is sorted by its end, so that those which reach the present are found without the rest.
    """

    pair: Column = key()
    last_hour: Column = key()
    first_hour: Column = key()
    left: Column = key(entity=True)
    right: Column = key(entity=True)
    by: Column = key()  # the side that nominates

    @classmethod
    def made_by(cls, nominees: Nominees) -> "Offers":
        """In the order given."""
        couples = Couples.joining(nominees.entity, nominees.partner)
        margin = 1 + (nominees.last_hour - nominees.first_hour) // 2
        return cls(
            pair=couples.pair,
            last_hour=nominees.last_hour + margin,
            first_hour=nominees.first_hour - margin,
            left=couples.left,
            right=couples.right,
            by=side_of(nominees.entity),
        )

    def couples(self) -> Couples:
        return Couples(pair=self.pair, left=self.left, right=self.right).distinct()

    def hours(self) -> Ranges:
        return Ranges(first=self.pair, low=self.first_hour, high=self.last_hour).coalesced()
