"""Everything a shard stores. docs/formats.md describes it for whoever must migrate it."""

from collections import Counter
from dataclasses import dataclass, field
from typing import Any, ClassVar

import msgspec

from slim_stream.linkage import rows as R
from slim_stream.linkage.likelihood import Model
from slim_stream.linkage.methods import LikelihoodScorer, Scorer, SlimScorer, layout_of
from slim_stream.linkage.records import Ints
from slim_stream.settings import LinkageSettings
from slim_stream.stages import codec
from slim_stream.stages.arrivals import Cursors
from slim_stream.stages.pages import Pages
from slim_stream.stages.relation import Relation


@dataclass
class Head:
    """A shard's few scalars. Pairs of numbers are (left, right)."""

    # The fields that a migration keeps.
    SOURCES: ClassVar = (
        *("round", "step", "offsets", "topic_ids", "forgettings"),
        *("witnesses", "watermark_ms", "retention_s", "floor_ms"),
    )

    format: int = 1  # of the derived tables; format 1 did not say
    round: int = 0  # of the last step taken
    step: int = 0
    offsets: dict[str, int] = field(default_factory=dict)  # next to read, by input partition
    topic_ids: dict[str, str] = field(default_factory=dict)  # likewise
    forgettings: int = 0  # rounds after which a copy of the store must give up its old values
    rebuild_from: int | None = None  # in a migration: the next entity key
    witnesses: list[list[int]] = field(default_factory=list)
    watermark_ms: int | None = None
    retention_s: float | None = 0  # in force; 0 until a round has said
    horizon_ms: int = R.LOWEST
    floor_ms: int = R.LOWEST  # of the horizon, since erasures before it have been forgotten
    records: list[int] = field(default_factory=lambda: [0, 0])  # held here
    records_in_play: list[int] = field(default_factory=lambda: [0, 0])  # of entities taking part
    entities: list[int] = field(default_factory=lambda: [0, 0])  # taking part here
    hot_buckets: int = 0
    candidates: int = 0
    # The same on every shard:
    scored_entities: list[int] = field(default_factory=lambda: [0, 0])  # the counts in the idf
    surveyed_records: int = 0  # in play when the data was last looked over as a whole
    surveyed_entities: int = 0
    changes_since_survey: int = 0


class State:
    # The tables that a migration keeps, and from which it rebuilds the rest.
    SOURCES = ("records", "erased", "erasures", "early", "names", "links")

    def __init__(
        self, pages: Pages, settings: LinkageSettings, shard: int, shards: int, model: Model | None
    ) -> None:
        self.pages, self.settings, self.shard, self.shards = pages, settings, shard, shards
        self.layout = layout_of(settings)
        self.head = msgspec.convert(pages.get("head") or {"format": codec.FORMAT}, Head)
        self.work: Counter[str] = Counter()  # since the driver last took it; not stored
        self.learns = settings.method == "likelihood" and model is None
        learned = pages.get("model") if self.learns and not self.is_outdated else None
        self.model = Model.from_arrays(learned) if learned else model
        self._entity_columns: dict[Relation, tuple[int, ...]] = {}

        track, sums = self.layout.track_width, self.layout.sum_width
        # By entity.
        self.records = self._relation("records", 3, 3, 0)  # entity, time, place
        self.entities = self._relation("entities", 3, 1, 0)  # entity: records, track size
        self.cutoffs = self._relation("erased", 2, 1)  # entity: time up to which records go
        self.erasures = self._relation("erasures", 3, 1)  # entity: its latest's arrival, position
        self.early = self._relation("early", 4, 4, 0)  # entity, arrival, position, time
        self.signatures = self._relation("signatures", 3, 2, 0)  # entity, query: cell
        self.memberships = self._relation("memberships", 3, 2, 0)  # entity, key: weight
        self.neighbours = self._relation("neighbours", 3, 2, 1)  # copies of its entities' buckets
        self.nominations = self._relation("nominations", 3, 3, 0, 1)  # entity, partner, by side
        # By bucket.
        self.buckets = self._relation("buckets", 3, 2, 1)  # key, entity: weight
        self.holders = self._relation("holders", 4, 3, 2)  # window and side, cell, entity: weight
        # By left entity. Tracks are those of this shard's entities and of their right partners.
        self.tracks = self._relation("tracks", track, 3, 0)
        self.sizes = self._relation("sizes", 2, 1, 0)  # entity: rows in its track
        self.pairs = self._relation("pairs", 2, 2, 0, 1)  # entity, partner; both ways round
        self.sums = self._relation("sums", 2 + sums, 2, 0, 1)  # left, right: sums
        # On shard 0 alone.
        self.roster = self._relation("roster", 2, 1, 0)  # entity: track size
        self.names = self._relation("names", 3, 2, 0)  # entity, position: 8 bytes of its id
        self.edges = self._relation("edges", 2 + sums, 2, 0, 1)
        self.links = self._relation("links", 5, 1, 0, 1)  # left: right, score, probability, version

    @property
    def cursors(self) -> Cursors:
        return Cursors(self.head.offsets, self.head.topic_ids)

    @property
    def is_outdated(self) -> bool:
        """Until it is migrated, only the tables in SOURCES can be read."""
        return self.head.format < codec.FORMAT

    def drop_derived(self) -> None:
        for relation in self._entity_columns:
            if relation.name not in self.SOURCES:
                relation.clear()
        if self.learns:
            self.model = None
            self.pages.put("model", None)

    def scorer(self) -> Scorer | None:
        """None until there is a model to score with."""
        if self.settings.method == "slim":
            left, right = self.head.scored_entities
            return SlimScorer(self.settings, (left, right))
        return LikelihoodScorer(self.settings, self.model) if self.model else None

    def adopt(self, model: dict[str, Any]) -> None:
        self.model = Model.from_arrays(model)
        self.pages.put("model", model)

    def tidy(self, erased: Ints, expired: bool) -> None:
        """Deleted rows linger in older runs: get rid of those that must not."""
        self.head.forgettings += expired or len(erased) > 0
        for relation, columns in self._entity_columns.items():
            if expired:
                relation.compact()
            elif len(erased) and columns:
                relation.purge(erased, columns)

    def stored_bytes(self) -> Counter[str]:
        parts = {
            "history": (
                *(self.records, self.entities, self.signatures, self.tracks),
                *(self.cutoffs, self.erasures, self.early),
            ),
            "buckets": (self.memberships, self.neighbours, self.buckets, self.holders),
            "pairs": (self.nominations, self.sizes, self.pairs, self.sums),
            "match": (self.roster, self.names, self.edges, self.links),
        }
        return Counter({part: sum(r.stored_bytes for r in held) for part, held in parts.items()})

    def _relation(self, name: str, width: int, keys: int, *entity_columns: int) -> Relation:
        relation = Relation(self.pages, name, width, keys)
        self._entity_columns[relation] = entity_columns
        return relation
