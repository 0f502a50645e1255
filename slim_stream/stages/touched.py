"""The entities whose records changed in a round."""

from dataclasses import dataclass

from slim_stream.geo.records import MIN_RECORDS
from slim_stream.tables.arrays import Ints, Mask


@dataclass(frozen=True)
class Touched:
    keys: Ints
    records_before: Ints
    records_after: Ints

    @property
    def took_part(self) -> Mask:
        return self.records_before >= MIN_RECORDS

    @property
    def takes_part(self) -> Mask:
        return self.records_after >= MIN_RECORDS

    @property
    def flipped(self) -> Mask:
        """It has just begun or ceased to take part."""
        return self.took_part != self.takes_part
