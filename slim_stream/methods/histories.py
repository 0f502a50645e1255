"""From records to all that is derived from one entity alone: its track and its buckets.

``link`` gives these functions whole histories, and the service the parts that changed.
"""

from dataclasses import dataclass

from slim_stream.candidates import memberships
from slim_stream.candidates.memberships import EVERYONE, FEW, Memberships
from slim_stream.candidates.signatures import Banding, Signatures, band_hashes, signatures
from slim_stream.geo.cells import leaf_cells
from slim_stream.geo.records import Records, Track, shifted_right
from slim_stream.methods import method_of
from slim_stream.methods.interface import Method, Work
from slim_stream.settings import LinkageSettings
from slim_stream.tables.arrays import Ints


@dataclass(frozen=True)
class Histories:
    """Of some entities, over some whole queries."""

    track: Track  # without document frequencies, which take everyone's
    signatures: Signatures
    leaf_cells: Ints  # of the records


@dataclass(frozen=True)
class HistoryBuilder:
    method: Method
    banding: Banding
    by_bands: bool  # otherwise every pair is a candidate, or pairing is timed
    by_visits: bool

    @classmethod
    def of(cls, settings: LinkageSettings) -> "HistoryBuilder":
        mode, fixed = settings.candidates, not settings.is_timed
        by_bands, by_visits = fixed and mode != "all", fixed and mode == "auto"
        return cls(method_of(settings), Banding.of(settings), by_bands, by_visits)

    def build(self, records: Records, work: Work) -> Histories:
        cells = leaf_cells(records)
        dominating = signatures(records, cells, self.banding) if self.by_bands else None
        track = self.method.build_track(records, cells, work)
        return Histories(track, Signatures.blank() if dominating is None else dominating, cells)

    def band_memberships(self, whole_bands: Signatures) -> Memberships:
        return memberships.band_memberships(band_hashes(whole_bands, self.banding))

    def common_memberships(self, entities: Ints) -> Memberships:
        """Of the one bucket that everyone joins, unless candidates come from bands alone."""
        if self.by_bands and not self.by_visits:
            return Memberships.blank()
        return memberships.everyone_memberships(entities, FEW if self.by_bands else EVERYONE)

    def visit_memberships(
        self, records: Records, cells: Ints, record_counts: Ints, right_shift_ms: int
    ) -> Memberships:
        """``record_counts`` are those of the whole history of each entity in ``records``."""
        records = shifted_right(records, right_shift_ms)
        classes = memberships.size_classes(record_counts)
        return memberships.visit_memberships(records, cells, classes, self.method.plan)
