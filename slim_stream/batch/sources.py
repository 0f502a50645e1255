"""From two files or tables to their linkage."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import polars as pl

from slim_stream.batch.linkage import Linkage, Progress, link_records
from slim_stream.geo.places import pack_places
from slim_stream.geo.records import Records, entity_keys
from slim_stream.methods.model_file import read_model
from slim_stream.reading import read_sides
from slim_stream.settings import SIDES, Settings, Side

Notify = Callable[[str], None]


def load_sources(
    left: Any, right: Any, settings: Settings, notify: Notify
) -> tuple[Records, dict[int, str]]:
    """Both sides' records, unsorted and with their clock offsets added, and the id of each key."""
    with ThreadPoolExecutor(1) as aside:
        aside.submit(Records.zeros(2).sorted)  # numba starts up while polars reads
        packing = [
            aside.submit(_pack, frame, side, settings)
            for side, frame in zip(SIDES, read_sides(left, right, settings, notify), strict=True)
        ]
    (lefts, left_ids), (rights, right_ids) = (each.result() for each in packing)
    return Records.stack([lefts, rights]), left_ids | right_ids


def _pack(frame: pl.DataFrame, side: Side, settings: Settings) -> tuple[Records, dict[int, str]]:
    names = frame["entity"].unique().to_list()
    keys = entity_keys(SIDES.index(side), names)
    codes = frame["entity"].cast(pl.Enum(names)).to_physical().to_numpy()
    accuracy = frame["accuracy_m"].to_numpy() if "accuracy_m" in frame.columns else None
    times = frame["time"].to_numpy() + settings.offset_ms(side)
    places = pack_places(frame["lat"].to_numpy(), frame["lon"].to_numpy(), accuracy)
    records = Records(entity=keys.take(codes), time=times, place=places)
    return records, dict(zip(keys.tolist(), names, strict=True))


def link_sources(
    left: Any,
    right: Any,
    settings: Settings,
    notify: Notify,
    progress: Progress = lambda doing, share: None,
) -> Linkage:
    model = read_model(settings)
    progress("reading", 0)
    return link_records(*load_sources(left, right, settings, notify), settings, model, progress)


def links_table(linkage: Linkage) -> pl.DataFrame:
    schema = {"left": pl.String, "right": pl.String, "score": pl.Float64, "probability": pl.Float64}
    return pl.DataFrame(linkage.columns(), schema)
