"""The paper's method: bins that two entities share, weighted by how rare they are.

Where the code reads the paper in one way, or departs from it:

- The threshold is the maximum of the expected F1. The paper's ``argmin`` is a misprint, since its
  introduction asks for the maximum.
- The cut is by the paper's recall, c2 (1 - F(s)), which is the share of all matches that are true
  and kept, and cuts slightly better. What is reported as recall is 1 - F(s).
- Proximity stops at a floor, not at minus infinity, or one bad fix would end a true pair.
- The distance between cells is between their areas, so neighbours are at 0 too. Identical cells
  are therefore paired first.
- The furthest pass skips pairs that the first pass took: with one bin a side, both take the same.
- Tree nodes count records (section 4), not cells (section 2.3). Bands then hold 92% of the paper's
  true cab pairs, against 66%.
- Windows and bands are fixed on the Unix epoch, so that a late record does not move them all.
- A band of placeholders alone is not hashed, or all idle entities would share its bucket.
- Bands are hashed to 60 bits. Fewer buckets only add collisions.
"""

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
