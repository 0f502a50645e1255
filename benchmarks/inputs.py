"""The record sets that benchmarks run on."""

import sys
from dataclasses import dataclass
from pathlib import Path

import polars as pl

from benchmarks.scenarios import SCENARIOS, DataFolder, UnusableDataError
from slim_stream.reading import write_links
from slim_stream.simulation import simulate

OUT = Path(__file__).parent / "out"

# Records a vehicle a side in each cab scenario, for a simulated fleet of the same size.
_CAB_RECORDS = {"cab-paper": 10_400, "cab-2000": 2100, "cab-400": 420}


@dataclass(frozen=True)
class Input:
    name: str
    folder: Path

    @property
    def files(self) -> tuple[Path, Path]:
        return self.folder / "left.parquet", self.folder / "right.parquet"

    def frames(self) -> tuple[pl.DataFrame, pl.DataFrame]:
        """In time order, with times in milliseconds."""
        time = pl.col("time") * pl.when(pl.col("time") < 1e11).then(1000).otherwise(1)
        left, right = (pl.read_parquet(path).with_columns(time).sort("time") for path in self.files)
        return left, right

    def truth(self) -> set[tuple[str, str]]:
        return set(pl.read_csv(self.folder / "truth.csv", infer_schema=False).iter_rows())

    def f1(self, links: set[tuple[str, str]]) -> float:
        truth = self.truth()
        return 2 * len(links & truth) / (len(links) + len(truth))


def cabs(name: str, data: Path | None) -> Input:
    """Cut from the real traces in the data folder (or its parent); with none, simulated."""
    if data is None:
        return simulated(
            f"simulated-{name}", "fleet", entities=265, records=_CAB_RECORDS[name], days=24
        )
    folder = OUT / "inputs" / name
    if not (folder / "truth.csv").exists():
        try:
            SCENARIOS[name].build(DataFolder(data), seed=0).write(folder)
        except UnusableDataError as error:
            sys.exit(f"cannot make {name}: {error}")
    return Input(name, folder)


def check_ins(entities: int) -> Input:
    return simulated(f"check-ins-{entities}", "checkins", entities=entities)


def simulated(name: str, shape: str, **size: int) -> Input:
    made = Input(name, OUT / "inputs" / name)
    if not (made.folder / "truth.csv").exists():
        world = simulate(shape, **size)
        made.folder.mkdir(parents=True, exist_ok=True)
        for frame, path in zip((world.left, world.right), made.files, strict=True):
            frame.write_parquet(path)
        write_links(world.truth, made.folder / "truth.csv")
    return made
