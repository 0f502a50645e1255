"""Whom the linker picks out of a file, given a sample of their movements."""

from dataclasses import dataclass

import numpy as np
import polars as pl

from slim_stream.batch.linkage import link_records
from slim_stream.batch.safeguards import Safeguard
from slim_stream.geo.records import MIN_RECORDS, SIDE_BIT, Records
from slim_stream.settings import LinkageSettings
from slim_stream.tables.arrays import Ints, Mask, unique

_LATER_SHARE = 0.2  # of the records
_PLACES = 4  # in a turn: two are looked for, one is in the sample alone and one in the file alone


@dataclass(frozen=True)
class HeldApart:
    """A file, and for each of its entities a sample that it no longer holds."""

    records: Records
    is_sample: Mask
    is_shared: Mask

    @classmethod
    def of(
        cls, records: Records, size: int, is_later: bool, rng: np.random.Generator
    ) -> "HeldApart":
        """The sample is scattered over the whole period, or over a last stretch that is cut off."""
        is_cut = is_later & (records.time > np.quantile(records.time, 1 - _LATER_SHARE))
        is_drawn = is_cut if is_later else ~is_cut
        entities, ranks = records.groups(by=Records.entity), np.empty(len(records), np.int64)
        numbers = entities.spread(np.arange(len(entities)))
        order = np.argsort(2 * numbers + ~is_drawn + rng.random(len(records)))
        ranks[order] = np.arange(len(records)) - entities.spread(entities.start)
        is_sample = (ranks < size) & entities.spread(entities.sums(is_drawn) >= size)
        return cls(records, is_sample, ~is_cut)

    @property
    def can_be_tested(self) -> Mask:
        """By entity: it has a sample, and records enough besides."""
        entities = self.records.groups(by=Records.entity)
        rest = entities.sums(self.is_shared & ~self.is_sample)
        return (entities.sums(self.is_sample) > 0) & (rest >= MIN_RECORDS)

    def try_half(self, half: int, safeguard: Safeguard, rng: np.random.Generator) -> pl.DataFrame:
        """A row for each entity looked for: is_guessed, and any true link's score and probability.

        Each side gets strangers too. Without them, the last few could be linked by elimination.
        """
        records, entities = self.records, self.records.groups(by=Records.entity)
        keys, can_be_tested = records.firsts(), self.can_be_tested
        turns = np.where(can_be_tested, can_be_tested.cumsum(), (~can_be_tested).cumsum())
        places = (turns + 2 * half) % _PLACES
        is_sought, is_stranger = can_be_tested & (places < 2), places == 2
        in_sample = self.is_sample & entities.spread(is_sought | is_stranger)

        aliases = rng.integers(1 << SIDE_BIT, size=len(keys)) | 1 << SIDE_BIT
        sample = records[in_sample]
        sample.entity = aliases[np.searchsorted(keys, sample.entity)]
        shared = records[self.is_shared & ~in_sample & entities.spread(~is_stranger)]
        sought = pl.DataFrame({"key": keys[is_sought], "right": aliases[is_sought]})
        found = sought.join(
            matches(shared, sample, safeguard, rng), on=["key", "right"], how="left"
        )
        linked = pl.when("is_link").then(pl.col("score", "probability"))
        return found.select("key", linked, is_guessed=pl.col("is_link").is_not_null())


def matches(
    file: Records, other: Records, safeguard: Safeguard, rng: np.random.Generator
) -> pl.DataFrame:
    """Columns key (of the file's true entity), right, is_link, score and probability."""
    shared, owners = safeguard.released(file, rng)
    records = Records.stack([shared, safeguard.rounding(other.copy())])
    ids = {key: f"{key:019}" for key in unique(records.entity).tolist()}
    linkage = link_records(records, ids, LinkageSettings(method="likelihood"))
    edges, decision = linkage.decision.matched, linkage.decision
    pairs = linkage.roster.pairs(linkage.graph, edges)
    assert decision.probabilities is not None
    return pl.DataFrame(
        {
            "key": _owners_of(pairs.left, shared.entity, owners),
            "right": pairs.right,
            "is_link": decision.linked,
            "score": decision.scores[edges],
            "probability": decision.probabilities[edges],
        }
    )


def _owners_of(wanted: Ints, shared_keys: Ints, owners: Ints) -> Ints:
    distinct, firsts = np.unique(shared_keys, return_index=True)
    return owners[firsts[np.searchsorted(distinct, wanted)]]
