"""The two data sets that the experiments sample, real or simulated."""

from dataclasses import dataclass
from pathlib import Path

from benchmarks.paper.sampling import as_source, first_days, read_source
from slim_stream.simulation import simulate
from slim_stream.tables.arrays import Rows

CAB, CHECKINS = "cabs", "check-ins"


@dataclass(frozen=True)
class DataSet:
    name: str
    records: Rows
    entities: int  # drawn for each side

    def first_week(self) -> "DataSet":
        return DataSet(self.name, first_days(self.records, 7), self.entities)


@dataclass(frozen=True)
class Data:
    cab: DataSet
    checkins: DataSet


def read(folder: Path) -> Data:
    return Data(
        DataSet(CAB, read_source(folder / "cabspotting.parquet"), 265),
        DataSet(CHECKINS, read_source(folder / "gowalla.parquet"), 1200),
    )


def simulated() -> Data:
    """Small stand-ins: one side of a simulation is sampled twice, as a real data set is."""
    fleet = simulate("fleet", entities=70, records=3000, days=7)
    checkins = simulate("checkins", entities=700, records=24)
    return Data(
        DataSet(CAB, as_source(fleet.left), 40), DataSet(CHECKINS, as_source(checkins.left), 300)
    )
