"""Two feeds out of one, as in section 5.1 of the paper: choose movers, then thin their records."""

import math
from dataclasses import dataclass

import numpy as np
import polars as pl
from numpy.random import Generator

from benchmarks.scenarios.datasets import DataFolder, UnusableDataError

HOUR = 3600
DAY = 24 * HOUR
FEWEST_RECORDS = 6  # of an id on a side: the paper leaves out those with fewer


@dataclass(frozen=True)
class Split:
    data_set: str
    movers: int  # on each side
    left_share: float  # of a mover's records
    right_share: float
    common: float = 0.5  # the share of a side's movers that the other has too
    independent: bool = False  # may a record be on both sides, as in the paper?
    hours: tuple[float, float] | None = None  # the period used, from the data set's first record
    stay_s: int | None = None  # each mover is seen only this long, somewhere in that period

    def feeds(self, data: DataFolder, rng: Generator) -> tuple[pl.DataFrame, pl.DataFrame]:
        """The left and the right feed: mover, time, lat and lon, ordered by mover and time."""
        world = data.movements(self.data_set)
        on_left, on_right = self._cast(world, rng)
        world = self._in_view(world, rng)
        lot = pl.Series(rng.random(world.height, np.float32))
        if self.independent:
            to_right = pl.Series(rng.random(world.height, np.float32)) < self.right_share
        else:
            to_right = (lot >= self.left_share) & (lot < self.left_share + self.right_share)
        return (
            world.filter(lot < self.left_share, pl.col("mover").is_in(on_left)),
            world.filter(to_right, pl.col("mover").is_in(on_right)),
        )

    def _cast(self, world: pl.DataFrame, rng: Generator) -> tuple[list[int], list[int]]:
        """Each side's movers: the two ends of one random line, which overlap in its middle."""
        sizes = np.bincount(world["mover"].to_numpy())
        eligible = np.flatnonzero(sizes >= 2 * FEWEST_RECORDS)
        needed = self.movers + math.floor(self.movers * (1 - self.common))
        if len(eligible) < needed:
            raise UnusableDataError(
                f"{self.data_set} has {len(eligible)} entities with {2 * FEWEST_RECORDS} records "
                f"or more, and {needed} are needed"
            )
        line = rng.choice(eligible, needed, replace=False).tolist()
        return line[: self.movers], line[-self.movers :]

    def _in_view(self, world: pl.DataFrame, rng: Generator) -> pl.DataFrame:
        if self.hours is None:
            return world
        opens, closes = (round(hour * HOUR) for hour in self.hours)
        elapsed = world["time"] - world["time"].min()
        if self.stay_s is None:
            return world.filter(elapsed >= opens, elapsed < closes)
        mover = world["mover"].to_numpy()
        arrival = rng.integers(opens, closes - self.stay_s, mover.max() + 1, endpoint=True)
        return world.filter((elapsed - pl.Series(arrival[mover])).is_between(0, self.stay_s))
