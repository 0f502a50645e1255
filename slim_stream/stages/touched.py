"""The entities whose records changed in a round."""

from dataclasses import dataclass

import numpy as np

from slim_stream.geo.records import MIN_RECORDS
from slim_stream.stages.tables import Entities
from slim_stream.tables.arrays import Ints, Mask, among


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

    def including(self, others: Entities) -> "Touched":
        """With these entities too, as they are stored after the round."""
        others = others[~among(others.entity, self.keys)]
        keys = np.append(self.keys, others.entity)
        order = np.argsort(keys)
        counts = (self.records_before, self.records_after)
        return Touched(keys[order], *(np.append(each, others.records)[order] for each in counts))
