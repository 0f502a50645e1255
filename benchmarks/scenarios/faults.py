"""What real services do to a feed's times and places.

A feed has the columns mover, time, lat and lon, and is ordered by mover and time.
"""

from dataclasses import dataclass
from typing import Protocol

import numpy as np
import polars as pl
from numpy.random import Generator
from scipy.spatial import KDTree

_DEGREE_M = 111_195


class Fault(Protocol):
    def apply(self, feed: pl.DataFrame, rng: Generator) -> pl.DataFrame: ...


def own_periods(feed: pl.DataFrame, length_s: int, rng: Generator) -> np.ndarray:
    """Cut each mover's time into periods, out of step with the others, and number them all."""
    mover, time = feed["mover"].to_numpy(), feed["time"].to_numpy()
    period = (time - rng.integers(length_s, size=mover.max() + 1)[mover]) // length_s
    begins = (np.diff(mover) != 0) | (np.diff(period) != 0)
    return np.concatenate([[0], begins.cumsum()])


def _moved(feed: pl.DataFrame, north_east_m: np.ndarray) -> pl.DataFrame:
    north, east = north_east_m.T / _DEGREE_M
    lat, lon = feed["lat"].to_numpy(), feed["lon"].to_numpy()
    return feed.with_columns(lat=lat + north, lon=lon + east / np.cos(np.radians(lat)))


@dataclass(frozen=True)
class Noise:
    """Each fix has an error of its own."""

    deviation_m: float  # on each axis

    def apply(self, feed: pl.DataFrame, rng: Generator) -> pl.DataFrame:
        return _moved(feed, rng.normal(scale=self.deviation_m, size=(feed.height, 2)))


@dataclass(frozen=True)
class Bursts:
    """Reports come in sessions, with silence between."""

    share: float  # of the time
    session_s: int = 1800

    def apply(self, feed: pl.DataFrame, rng: Generator) -> pl.DataFrame:
        session = own_periods(feed, self.session_s, rng)
        heard = rng.random(session[-1] + 1) < self.share
        return feed.filter(heard[session])


@dataclass(frozen=True)
class DefaultPlace:
    """One fixed point stands in for the fixes that failed."""

    share: float
    lat: float
    lon: float

    def apply(self, feed: pl.DataFrame, rng: Generator) -> pl.DataFrame:
        places = feed.select("lat", "lon").to_numpy(writable=True)
        places[rng.random(feed.height) < self.share] = self.lat, self.lon
        return feed.with_columns(lat=places[:, 0], lon=places[:, 1])


@dataclass(frozen=True)
class Glitches:
    """A wrong fix takes the place of a random record, so it looks plausible by itself."""

    share: float

    def apply(self, feed: pl.DataFrame, rng: Generator) -> pl.DataFrame:
        places = feed.select("lat", "lon").to_numpy()
        wrong = rng.random((feed.height, 1)) < self.share
        places = np.where(wrong, rng.permutation(places), places)
        return feed.with_columns(lat=places[:, 0], lon=places[:, 1])


@dataclass(frozen=True)
class Masts:
    """A phone network gives the serving mast's place. Masts stand where the traffic is."""

    count: int
    siting_m: float = 400  # the deviation of a mast from a place that was visited
    reception_m: float = 300  # the error with which the nearest mast is chosen

    def apply(self, feed: pl.DataFrame, rng: Generator) -> pl.DataFrame:
        masts = Noise(self.siting_m).apply(feed[rng.integers(feed.height, size=self.count)], rng)
        phones = Noise(self.reception_m).apply(feed, rng)
        flat = pl.col("lat"), pl.col("lon") * np.cos(np.radians(feed["lat"].median()))
        _, serving = KDTree(masts.select(flat).to_numpy()).query(phones.select(flat).to_numpy())
        return feed.with_columns(masts[serving].select("lat", "lon"))


@dataclass(frozen=True)
class Tracker:
    """A sensor follows each mover second by second, and neighbouring fixes share their error."""

    deviation_m: float  # on each axis
    drift_s: int = 120  # the error moves to a new value in this time

    def apply(self, feed: pl.DataFrame, rng: Generator) -> pl.DataFrame:
        return pl.concat(self._follow(track, rng) for track in feed.partition_by("mover"))

    def _follow(self, track: pl.DataFrame, rng: Generator) -> pl.DataFrame:
        seconds = track.select(
            pl.first("mover"), time=pl.int_range(pl.min("time"), pl.max("time") + 1)
        )
        fixes = track.drop("mover").unique("time", keep="first")
        path = seconds.join(fixes, on="time", how="left", maintain_order="left").with_columns(
            pl.col("lat", "lon").interpolate()
        )
        leg, into = np.divmod(np.arange(path.height), self.drift_s)
        errors = rng.normal(scale=self.deviation_m, size=(leg[-1] + 2, 2))
        progress = (into / self.drift_s)[:, None]
        return _moved(path, errors[leg] * (1 - progress) + errors[leg + 1] * progress)


@dataclass(frozen=True)
class WrongClock:
    ahead_s: int

    def apply(self, feed: pl.DataFrame, rng: Generator) -> pl.DataFrame:
        return feed.with_columns(time=feed["time"] + self.ahead_s)
