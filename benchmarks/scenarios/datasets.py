"""The public data sets: where each comes from, and how the data folder holds it.

Every Parquet file has a row a record, and the columns ``entity`` (text), ``time`` (whole epoch
seconds), ``lat`` and ``lon`` (degrees). Convert the publisher's columns and clean nothing: repeated
rows and bad fixes belong to the data. The counts say which part the published figures used.

cabspotting.parquet (536 entities, 11,219,955 records)
    San Francisco taxis: Piorkowski, Sarafijanovic-Djukic and Grossglauser, COMSNETS 2009. Published
    as a file a cab, whose name is the entity. benchmarks/paper/README.md says how to convert it.
tdrive.parquet (598 entities, 848,964 records)
    Beijing taxis: part of Microsoft Research's T-Drive sample. Published with local times, and with
    the longitude before the latitude. Keep the rows at 0, 0.
foursquare.parquet (4,969 entities, 185,984 records)
    Check-ins in the US, from a Foursquare set that appears to be that of Yang, Zhang and Qu. The
    entity is the user.
gowalla.parquet (7,115 entities, 138,957 records)
    Gowalla check-ins in New York: Cho, Myers and Leskovec, KDD 2011. The entity is the user.
    benchmarks/paper/README.md has a script that converts it.
cross-foursquare.parquet (2,970 entities, 44,915 records)
cross-twitter.parquet (1,228 entities, 53,337 records)
    Accounts matched by Zhang, Kong and Yu, WSDM 2014, republished with hashed ids in the
    ``whd14/SIMP`` repository. Give a person the same entity in both files, and leave the clocks be.

A folder under two-sources/ is a whole problem: left.parquet, right.parquet, and truth.csv with the
columns ``left`` and ``right``, a row a true pair. Give the two sides unrelated ids.

two-sources/timetable/ (933 and 933 entities, 560 true pairs)
    Austin's buses on 2015-06-07: data by Capital Metro, from the ``scascketta/CapMetrics``
    repository (MIT). An entity is a trip. Left are its live positions, and right are the places and
    scheduled times of its stops. Not every trip is on both sides.
two-sources/bus-duties/ (90 and 1,306 entities, 841 true pairs)
    The same source and day, but a left entity is a bus. truth.csv also has ``since`` and ``until``
    (RFC 3339, both included): when that bus ran that trip.
two-sources/icebergs/ (244 and 245 entities, 147 true pairs)
    Antarctic icebergs: Budge and Long, IEEE JSTARS 11(2), as kept in the
    ``movingpandas/movingpandas-examples`` repository. Left are the US National Ice Center's
    positions, and right are those from satellite scatterometers. A time is its date's midnight UTC.
"""

from pathlib import Path

import polars as pl

from benchmarks.scenarios.problem import FILES, Problem

_COLUMNS = {"entity": pl.String, "time": pl.Int64, "lat": pl.Float64, "lon": pl.Float64}


class UnusableDataError(Exception):
    """A data set is absent, or is not what a scenario needs. The message is one line."""


class DataFolder:
    def __init__(self, path: Path) -> None:
        """``path`` is the data folder, or holds it as data/."""
        self.path = path / "data" if (path / "data").is_dir() else path
        self._movements: dict[str, pl.DataFrame] = {}

    def records(self, name: str) -> pl.DataFrame:
        """A data set as it is stored."""
        path = self._find(f"{name}.parquet")
        try:
            return pl.read_parquet(path, columns=list(_COLUMNS)).cast(_COLUMNS)
        except pl.exceptions.PolarsError as error:
            raise UnusableDataError(
                f"{path} is not a Parquet file with the columns {', '.join(_COLUMNS)}"
            ) from error

    def movements(self, name: str) -> pl.DataFrame:
        """A data set ready to be split: no row twice, and a number, ``mover``, for each entity.

        Rows are ordered by mover and time, so that a sample does not depend on the file's order.
        """
        if name not in self._movements:
            records = self.records(name)
            numbered = pl.Enum(records["entity"].unique().sort())
            mover = pl.col("entity").cast(numbered).to_physical().cast(pl.Int32)
            rows = records.select(mover.alias("mover"), "time", "lat", "lon")
            self._movements[name] = rows.unique().sort(rows.columns)
        return self._movements[name]

    def problem(self, name: str) -> Problem:
        """One of the folders under two-sources/."""
        *sides, truth = (f"two-sources/{name}/{file}" for file in FILES)
        left, right = (self.records(side.removesuffix(".parquet")) for side in sides)
        return Problem(left, right, pl.read_csv(self._find(truth), infer_schema=False))

    def _find(self, file: str) -> Path:
        if not (self.path / file).is_file():
            raise UnusableDataError(f"{self.path} has no {file}")
        return self.path / file
