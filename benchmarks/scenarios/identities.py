"""The ids under which a side reports its movers, and the truth that follows from them."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np
import polars as pl
from numpy.random import Generator

from benchmarks.scenarios.faults import own_periods
from benchmarks.scenarios.splitting import FEWEST_RECORDS


class Ids(Protocol):
    def assign(self, feed: pl.DataFrame, rng: Generator) -> np.ndarray:
        """A small whole number for each record: equal numbers become one id."""


@dataclass(frozen=True)
class Lasting:
    """A mover keeps one id."""

    def assign(self, feed: pl.DataFrame, rng: Generator) -> np.ndarray:
        return feed["mover"].to_numpy()


@dataclass(frozen=True)
class Expiring:
    """An id is retired after a fixed time, and its mover gets one that was never used."""

    lifetime_s: int

    def assign(self, feed: pl.DataFrame, rng: Generator) -> np.ndarray:
        return own_periods(feed, self.lifetime_s, rng)


@dataclass(frozen=True)
class Rotating:
    """The ids last, but at each change of shift they all go to movers at random."""

    shift_s: int

    def assign(self, feed: pl.DataFrame, rng: Generator) -> np.ndarray:
        movers, seat = np.unique(feed["mover"].to_numpy(), return_inverse=True)
        clock = feed["time"].to_numpy() - rng.integers(self.shift_s)
        shifts, shift = np.unique(clock // self.shift_s, return_inverse=True)
        rota = rng.random((len(shifts), len(movers))).argsort(axis=1)
        return rota[shift, seat]


def named(feed: pl.DataFrame, ids: Ids, prefix: str, rng: Generator) -> pl.DataFrame:
    """Add ``entity``, an id that says nothing of the mover, and drop ids with too few records."""
    if feed.is_empty():
        return feed.with_columns(entity=pl.lit(prefix))
    number = ids.assign(feed, rng)
    sizes = np.bincount(number)
    names = pl.Series([f"{prefix}{n}" for n in rng.permutation(len(sizes))])
    return feed.with_columns(entity=names.gather(number)).filter(sizes[number] >= FEWEST_RECORDS)


def true_pairs(left: pl.DataFrame, right: pl.DataFrame) -> pl.DataFrame:
    """The ids of one mover, where each mover keeps its id."""
    pairs = _tenures(left, "left").join(_tenures(right, "right"), on="mover")
    return pairs.select("left", "right").sort("left", "right")


def true_spells(left: pl.DataFrame, right: pl.DataFrame) -> pl.DataFrame:
    """The ids of one mover, since and until when it carried both."""
    return (
        _tenures(left, "left")
        .join(_tenures(right, "right"), on="mover")
        .select(
            "left",
            "right",
            since=pl.max_horizontal("left_first", "right_first"),
            until=pl.min_horizontal("left_last", "right_last"),
        )
        .filter(pl.col("since") <= pl.col("until"))
        .sort("left", "since")
        .with_columns(pl.from_epoch(pl.col("since", "until")).dt.to_string("%FT%TZ"))
    )


def _tenures(feed: pl.DataFrame, side: str) -> pl.DataFrame:
    """A row for each unbroken time that a mover had an id, from its first record to its last."""
    mover, entity = pl.col("mover"), pl.col("entity")
    begins = ((mover != mover.shift()) | (entity != entity.shift())).fill_null(True)
    firsts = feed.filter(begins).select("mover", entity.alias(side), "time")
    lasts = feed.filter(begins.shift(-1, fill_value=True))["time"]
    return firsts.rename({"time": f"{side}_first"}).with_columns(lasts.alias(f"{side}_last"))
