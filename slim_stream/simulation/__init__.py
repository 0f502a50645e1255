"""Seeded linkage problems with known answers: dense fleets and sparse check-ins."""

import math
from dataclasses import dataclass
from typing import Literal

import numpy as np
import polars as pl

from slim_stream.errors import SlimError
from slim_stream.simulation import changing_ids, checkins, fleet
from slim_stream.simulation.sightings import Sightings

_START_S = 1_709_539_200  # Monday 2024-03-04, 08:00 UTC
_SHAPES = {"fleet": fleet, "checkins": checkins}


@dataclass(frozen=True)
class Simulation:
    """Each side's records in time order, and the true pairs as columns left and right.

    Where ids change, each pair has since and until too.
    """

    left: pl.DataFrame
    right: pl.DataFrame
    truth: pl.DataFrame


def simulate(
    shape: Literal["fleet", "checkins"],
    *,
    entities: int,
    records: int | None = None,
    days: float | None = None,
    overlap: float = 0.5,
    seed: int = 0,
    start_s: int = _START_S,
    new_ids_every: float | None = None,
    swap_ids_every: float | None = None,
) -> Simulation:
    """Two services that see ``entities`` each, a share ``overlap`` of them the same ones.

    ``records`` is the mean for one entity on one side. Times are whole seconds, written as
    milliseconds, within ``days`` of ``start_s``. The right side's ids change every so many seconds.
    """
    if shape not in _SHAPES:
        raise SlimError(f"there is no shape {shape!r}; use --shape {' or '.join(_SHAPES)}")
    world = _SHAPES[shape]
    days = world.DEFAULT_DAYS if days is None else days
    for flag, is_valid, remedy in (
        ("entities", entities >= 1, "at least 1"),
        ("records", records is None or records >= 1, "at least 1"),
        ("days", 0.001 <= days <= 36_500, "from 0.001 to 36500"),
        ("overlap", 0 <= overlap <= 1, "a share from 0 to 1"),
        ("seed", seed >= 0, "0 or more"),
        ("new-ids-every", new_ids_every is None or new_ids_every >= 1, "at least 1s"),
        ("swap-ids-every", swap_ids_every is None or swap_ids_every >= 1, "at least 1s"),
        ("swap-ids-every", not (new_ids_every and swap_ids_every), "this or --new-ids-every"),
    ):
        if not is_valid:
            raise SlimError(f"bad --{flag}: give {remedy}")

    # Individuals are numbered: those on the left alone, those on both sides, then the rest.
    shared = math.floor(entities * overlap + 0.5)
    individuals = np.arange(2 * entities - shared)
    is_seen = np.stack([individuals < entities, individuals >= entities - shared])
    rng = np.random.default_rng(seed)
    sides = world.observe(rng, is_seen, records, start_s, round(days * 86_400))

    ids = [_ids(rng, prefix, len(individuals)) for prefix in world.ID_PREFIXES]
    truth = pl.DataFrame({"left": ids[0], "right": ids[1]}).slice(entities - shared, shared)
    numbers = [side.individual for side in sides]
    if every_s := new_ids_every or swap_ids_every:
        change = changing_ids.renewed if new_ids_every else changing_ids.swapped
        numbers[1] = change(rng, sides[1], every_s)
        ids[1] = _ids(rng, world.ID_PREFIXES[1], int(numbers[1].max()) + 1)
    left, right = (_records(*side) for side in zip(sides, ids, numbers, strict=True))
    truth = changing_ids.true_periods(left, right) if every_s else truth.sort("left")
    return Simulation(left.drop("mover"), right.drop("mover"), truth)


def _ids(rng: np.random.Generator, prefix: str, count: int) -> pl.Series:
    """Distinct random numbers of equal width, so neither an id nor its rank tells anything."""
    lowest = 10 ** (len(str(count)) + 1)
    return prefix + pl.Series(lowest + rng.choice(9 * lowest, count, replace=False)).cast(pl.String)


def _records(sightings: Sightings, ids: pl.Series, numbers: np.ndarray) -> pl.DataFrame:
    id_rank = ids.rank("ordinal").to_numpy()
    order = np.argsort(sightings.time_s * (len(ids) + 1) + id_rank[numbers])
    return pl.DataFrame(
        {
            "entity": ids.gather(numbers[order]),
            "mover": sightings.individual[order],
            "time": sightings.time_s[order] * 1000,
            "lat": sightings.position[order].imag.round(6),
            "lon": sightings.position[order].real.round(6),
        }
    )
