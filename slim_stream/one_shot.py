"""From two files or tables to their linkage."""

from collections.abc import Callable
from typing import Any

import numpy as np
import polars as pl

from slim_stream.files import read_records
from slim_stream.linkage import rows as R
from slim_stream.linkage.batch import Linkage, Progress, link_records
from slim_stream.linkage.records import Rows, entity_keys, pack_places
from slim_stream.model_file import read_model
from slim_stream.settings import SIDES, Settings

Notify = Callable[[str], None]


def load_sources(
    left: Any, right: Any, settings: Settings, notify: Notify
) -> tuple[Rows, dict[int, str]]:
    """Both sides' records, unsorted and with their clock offsets added, and the id of each key."""
    parts, ids = [], dict[int, str]()
    for number, (side, source) in enumerate(zip(SIDES, (left, right), strict=True)):
        frame = read_records(source, side, settings, notify)
        names = frame["entity"].unique().to_list()
        keys = entity_keys(number, names)
        ids.update(zip(keys.tolist(), names, strict=True))
        codes = frame["entity"].cast(pl.Enum(names)).to_physical().to_numpy()
        accuracy = frame["accuracy_m"].to_numpy() if "accuracy_m" in frame.columns else None
        times = frame["time"].to_numpy() + settings.offset_ms(side)
        places = pack_places(frame["lat"].to_numpy(), frame["lon"].to_numpy(), accuracy)
        parts.append(R.table(keys[codes.astype(np.intp)], times, places))
    return R.stack(parts, 3), ids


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
