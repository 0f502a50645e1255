"""Two overlapping samples of one data set, drawn as in the paper's section 5.1."""

import math
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import numpy as np
import polars as pl
from numpy.typing import NDArray

from slim_stream.errors import SlimError
from slim_stream.geo.places import EARTH_RADIUS_KM, pack_places, unpack_places
from slim_stream.geo.records import ENTITY, MIN_RECORDS, PLACE, TIME, Records
from slim_stream.tables import rows as R
from slim_stream.tables.arrays import Ints, Rows
from slim_stream.tables.table import Ranges

DAY_MS = 86_400_000
NOBODY = -1
_RIGHT_SIDE = np.array([1 << 62, 0, 0])  # sets the side bit of a record's entity key

Points = NDArray[np.complex128]  # km east, and i times km north


@dataclass(frozen=True)
class Sample:
    """Sorted records of two sides. Each side numbers its entities from 0, in a random order."""

    left: Rows
    right: Rows
    partners: Ints  # for each right entity, the left entity that it really is, or NOBODY

    @property
    def shape(self) -> tuple[int, int]:
        return int(self.left[-1, ENTITY]) + 1, len(self.partners)

    @property
    def span_s(self) -> float:
        return float(np.ptp(self.left[:, TIME])) / 1000

    def both_sides(self) -> Records:
        return Records.wrap(np.concatenate([self.left, self.right + _RIGHT_SIDE]))

    @cached_property
    def points(self) -> tuple[Points, Points]:
        """Each side's places on a plane, which is true enough within one city."""
        middle = np.median(unpack_places(self.left[:, PLACE])[0])
        km, squeeze = math.radians(EARTH_RADIUS_KM), math.cos(math.radians(middle))
        places = (unpack_places(side[:, PLACE]) for side in (self.left, self.right))
        left, right = (km * (lon * squeeze + 1j * lat) for lat, lon in places)
        return left, right


def read_source(path: Path) -> Rows:
    """From Parquet with the columns entity, time (epoch seconds), lat and lon."""
    try:
        frame = pl.read_parquet(path, columns=["entity", "time", "lat", "lon"])
        return as_source(frame.with_columns(pl.col("time").cast(pl.Int64) * 1000))
    except (OSError, pl.exceptions.PolarsError) as error:
        reason = str(error).splitlines()[0]
        raise SlimError(
            f"cannot read {path} ({reason}); benchmarks/paper/README.md has the layout"
        ) from None


def as_source(frame: pl.DataFrame) -> Rows:
    """Sorted, distinct records from a frame whose times are in milliseconds."""
    entities = frame["entity"].rank("dense").to_numpy()
    places = pack_places(frame["lat"].to_numpy(), frame["lon"].to_numpy())
    return R.distinct(R.side_by_side(entities, frame["time"].to_numpy(), places), 3)


def first_days(source: Rows, days: float) -> Rows:
    return R.where(source, source[:, TIME] < source[:, TIME].min() + days * DAY_MS)


def mean_records(records: Rows) -> float:
    return len(records) / (len(R.group_starts(records, 1)) - 1)


def draw(
    source: Rows,
    entities: int,
    inclusion: tuple[float, float] = (0.5, 0.5),
    overlap: float = 0.5,
    seed: int = 0,
) -> Sample:
    """Each side keeps a record with its own probability, so both may hold the same record."""
    rng = np.random.default_rng(seed)
    usable = rng.permutation(np.flatnonzero(np.bincount(source[:, ENTITY]) >= 2 * MIN_RECORDS))
    apart = entities - math.floor(entities * overlap + 0.5)
    if len(usable) < entities + apart:
        raise SlimError(
            f"a data set has {len(usable)} entities with {2 * MIN_RECORDS} records or more, "
            f"and this experiment needs {entities + apart}"
        )
    left, lefts = _side(source, usable[:entities], inclusion[0], rng)
    right, rights = _side(source, usable[apart : apart + entities], inclusion[1], rng)
    numbers = {entity: number for number, entity in enumerate(lefts.tolist())}
    return Sample(
        left, right, np.array([numbers.get(entity, NOBODY) for entity in rights.tolist()])
    )


def _side(
    source: Rows, members: Ints, inclusion: float, rng: np.random.Generator
) -> tuple[Rows, Ints]:
    """A side's renumbered records, and the source's entity behind each number."""
    records = R.select(source, Ranges.whole(np.sort(members)).rows)
    records = R.where(records, rng.random(len(records)) < inclusion)
    counts = np.bincount(records[:, ENTITY])
    kept = rng.permutation(np.flatnonzero(counts >= MIN_RECORDS))
    positions, numbers = Records.wrap(records).spans(Ranges.whole(kept)).positions()
    return R.side_by_side(numbers, records[positions, TIME:]), kept
