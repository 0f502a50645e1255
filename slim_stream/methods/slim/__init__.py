"""The paper's method: bins that two entities share, weighted by how rare they are."""

from slim_stream.candidates.memberships import Plan
from slim_stream.diagnostics.sample import Sample
from slim_stream.geo.records import Records, Track
from slim_stream.matching.graph import Edges
from slim_stream.messages import Notice
from slim_stream.methods.frequencies import Bins
from slim_stream.methods.interface import Method, Model, Work
from slim_stream.methods.slim.bins import bins_of
from slim_stream.methods.slim.fitness import misfits
from slim_stream.methods.slim.scorer import SlimScorer
from slim_stream.methods.slim.similarity import Similarity
from slim_stream.tables.arrays import Ints
from slim_stream.tables.table import Column, value


class SlimEdges(Edges):
    similarity: Column = value()  # before the length norms


class Slim(Method):
    plan = Plan(
        visits=((16, 900), (14, 900), (14, 1800), (17, 0)), budget=512, partners=4, least_share=0.0
    )
    edges = SlimEdges
    track = Bins
    counts_frequencies = True

    @property
    def tick_ms(self) -> int:
        return self.settings.window_ms

    def build_track(self, records: Records, leaf_cells: Ints, work: Work) -> Track:
        bins, dropped = bins_of(records, leaf_cells, self.tick_ms, self.settings.level)
        work["cells_dropped"] += dropped
        return bins

    def scorer(self, entity_counts: tuple[int, int], model: Model | None) -> SlimScorer:
        settings = self.settings
        similarity = Similarity.of(settings, entity_counts)
        return SlimScorer(similarity, self.tick_ms, settings.length_weight, settings.threshold)

    def warnings(self, samples: list[Sample]) -> list[Notice]:
        return misfits(samples, self.tick_ms, self.settings.max_speed)
