"""What a scenario makes: two sides to link, and the answer."""

from dataclasses import dataclass
from pathlib import Path

import polars as pl

FILES = ("left.parquet", "right.parquet", "truth.csv")


@dataclass(frozen=True)
class Problem:
    left: pl.DataFrame  # entity, time (epoch seconds), lat, lon
    right: pl.DataFrame
    truth: pl.DataFrame  # left, right; where ids change, also since and until (RFC 3339)

    @property
    def timed(self) -> bool:
        return "since" in self.truth.columns

    def write(self, folder: Path) -> None:
        """The truth goes last, so a folder that has it is complete."""
        folder.mkdir(parents=True, exist_ok=True)
        left, right, truth = (folder / file for file in FILES)
        self.left.write_parquet(left)
        self.right.write_parquet(right)
        self.truth.write_csv(truth)
