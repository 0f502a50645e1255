"""Ids that do not stay with one mover: new ones now and then, or lasting ones that are swapped."""

import numpy as np
import polars as pl

from slim_stream.simulation.sightings import Sightings


def renewed(rng: np.random.Generator, seen: Sightings, every_s: float) -> np.ndarray:
    """An id's number for each sighting. Each mover changes its id at its own moments."""
    phases_s = rng.uniform(0, every_s, seen.individual.max(initial=0) + 1)
    periods = (seen.time_s + phases_s[seen.individual]) // every_s
    return np.unique(np.column_stack([seen.individual, periods]), axis=0, return_inverse=True)[1]


def swapped(rng: np.random.Generator, seen: Sightings, every_s: float) -> np.ndarray:
    """Likewise, where the ids are dealt out among the movers anew in each period."""
    movers, mover = np.unique(seen.individual, return_inverse=True)
    periods = (seen.time_s - seen.time_s.min()) // every_s
    periods, period = np.unique(periods, return_inverse=True)
    deals = rng.permuted(np.tile(np.arange(len(movers)), (len(periods), 1)), axis=1)
    return deals[period, mover]


def true_periods(left: pl.DataFrame, right: pl.DataFrame) -> pl.DataFrame:
    """Given each side's records in time order, with their ``mover``."""
    lefts, rights = (
        records.group_by("mover", run=pl.col("entity").rle_id().over("mover")).agg(
            pl.first("entity").alias(side), since=pl.min("time"), until=pl.max("time")
        )
        for side, records in (("left", left), ("right", right))
    )
    both = lefts.join(rights, on="mover", suffix="_too").select(
        "left",
        "right",
        pl.max_horizontal("since", "since_too").cast(pl.Datetime("ms", "UTC")),
        pl.min_horizontal("until", "until_too").cast(pl.Datetime("ms", "UTC")),
    )
    return both.filter(pl.col("since") <= pl.col("until")).sort("left", "since")
