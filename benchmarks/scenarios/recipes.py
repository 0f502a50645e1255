"""The three ways to come by a problem: read it, pair two services' accounts, or split one feed."""

from abc import ABC, abstractmethod
from dataclasses import KW_ONLY, dataclass
from enum import Enum

import numpy as np
import polars as pl

from benchmarks.scenarios.datasets import DataFolder
from benchmarks.scenarios.faults import Fault
from benchmarks.scenarios.identities import Ids, Lasting, named, true_pairs, true_spells
from benchmarks.scenarios.problem import Problem
from benchmarks.scenarios.splitting import Split

_LASTING = Lasting()


class Kind(Enum):
    REAL = "two real sources"
    FAULTY = "a split with added faults"
    SPLIT = "a split of one feed"


@dataclass(frozen=True)
class Scenario(ABC):
    name: str
    description: str
    _: KW_ONLY
    timed: bool = False  # the truth has since and until, and linking needs pairing="timed"

    @property
    def kind(self) -> Kind:
        return Kind.REAL

    @abstractmethod
    def build(self, data: DataFolder, seed: int) -> Problem:
        """The same seed gives the same problem. Two real sources give one whatever the seed."""


@dataclass(frozen=True)
class Stored(Scenario):
    """The folder of this name under two-sources/, unchanged."""

    def build(self, data: DataFolder, seed: int) -> Problem:
        return data.problem(self.name)


@dataclass(frozen=True)
class Accounts(Scenario):
    """Two data sets in which an equal entity is the same person."""

    left: str
    right: str

    def build(self, data: DataFolder, seed: int) -> Problem:
        sides = data.records(self.left), data.records(self.right)
        people = pl.Enum(pl.concat(side["entity"] for side in sides).unique().sort())
        mover = pl.col("entity").cast(people).to_physical().cast(pl.Int32)
        rng = np.random.default_rng(0)
        left, right = (
            named(side.with_columns(mover=mover).sort("mover", "time"), _LASTING, prefix, rng)
            for side, prefix in zip(sides, "LR", strict=True)
        )
        return Problem(_published(left), _published(right), true_pairs(left, right))


@dataclass(frozen=True)
class Service:
    """How one side reports its part of a split."""

    fault: Fault | None = None
    ids: Ids = _LASTING

    def report(self, feed: pl.DataFrame, prefix: str, rng: np.random.Generator) -> pl.DataFrame:
        if self.fault and feed.height:
            feed = self.fault.apply(feed, rng)
        return named(feed, self.ids, prefix, rng)


_FAITHFUL = Service()


@dataclass(frozen=True)
class Derived(Scenario):
    """One data set, split between two services."""

    split: Split
    left: Service = _FAITHFUL
    right: Service = _FAITHFUL

    @property
    def kind(self) -> Kind:
        return Kind.SPLIT if self.left == self.right == _FAITHFUL else Kind.FAULTY

    def build(self, data: DataFolder, seed: int) -> Problem:
        # A stream each, so that a fault on one side changes nothing else.
        for_split, for_left, for_right = np.random.default_rng(seed).spawn(3)
        left, right = self.split.feeds(data, for_split)
        left = self.left.report(left, "L", for_left)
        right = self.right.report(right, "R", for_right)
        truth = true_spells(left, right) if self.timed else true_pairs(left, right)
        return Problem(_published(left), _published(right), truth)


def _published(feed: pl.DataFrame) -> pl.DataFrame:
    """Without the mover, and in an order that does not give it away."""
    return feed.select("entity", "time", "lat", "lon").sort("time", "entity", maintain_order=True)
