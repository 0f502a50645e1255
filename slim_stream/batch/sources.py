"""From two files or tables to their linkage."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import polars as pl

from slim_stream.batch.linkage import Linkage, Progress, link_records
from slim_stream.batch.timed import TimedLinkage, link_in_time
from slim_stream.geo.places import pack_places
from slim_stream.geo.records import Records, entity_keys
from slim_stream.matching.verdicts import Verdicts
from slim_stream.methods import method_of
from slim_stream.methods.model_file import read_model
from slim_stream.reading import read_records, read_sides
from slim_stream.settings import SIDES, Settings, Side

Notify = Callable[[str], None]
Keep = Callable[[pl.DataFrame], None]  # is shown each side's records, with its clock offset added

_TYPES = pl.Schema(
    dict.fromkeys(("left", "right"), pl.String())
    | dict.fromkeys(("score", "probability"), pl.Float64())
    | dict.fromkeys(("since", "until"), pl.Datetime("ms", "UTC"))
    | {"confirmed": pl.Boolean()}
)


def load_sources(
    left: Any, right: Any, settings: Settings, notify: Notify, keep: Keep = lambda frame: None
) -> tuple[Records, dict[int, str]]:
    """Both sides' records, unsorted and with their clock offsets added, and the id of each key."""
    with ThreadPoolExecutor(1) as aside:
        aside.submit(Records.zeros(2).sorted)  # numba starts up while polars reads
        packing = [
            aside.submit(_pack, frame, side, settings, keep)
            for side, frame in zip(SIDES, read_sides(left, right, settings, notify), strict=True)
        ]
    (lefts, left_ids), (rights, right_ids) = (each.result() for each in packing)
    return Records.stack([lefts, rights]), left_ids | right_ids


def load_alone(source: Any, settings: Settings, notify: Notify) -> tuple[Records, dict[int, str]]:
    """Likewise, as the left side."""
    return _pack(read_records(source, "left", settings, notify), "left", settings, lambda _: None)


def _pack(
    frame: pl.DataFrame, side: Side, settings: Settings, keep: Keep
) -> tuple[Records, dict[int, str]]:
    names = frame["entity"].unique().to_list()
    keys = entity_keys(SIDES.index(side), names)
    codes = frame["entity"].cast(pl.Enum(names)).to_physical().to_numpy()
    accuracy = frame["accuracy_m"].to_numpy() if "accuracy_m" in frame.columns else None
    times = frame["time"].to_numpy() + settings.offset_ms(side)
    places = pack_places(frame["lat"].to_numpy(), frame["lon"].to_numpy(), accuracy)
    records = Records(entity=keys.take(codes), time=times, place=places)
    keep(frame.select(pl.lit(side).alias("side"), "entity", pl.Series("time", times), "lat", "lon"))
    return records, dict(zip(keys.tolist(), names, strict=True))


def link_sources(
    left: Any,
    right: Any,
    settings: Settings,
    notify: Notify,
    progress: Progress = lambda doing, share: None,
    verdicts: Verdicts | None = None,
) -> Linkage | TimedLinkage:
    return linker(settings, progress, verdicts)(*load_sources(left, right, settings, notify))


def linker(
    settings: Settings, progress: Progress, verdicts: Verdicts | None
) -> Callable[[Records, dict[int, str]], Linkage | TimedLinkage]:
    """It refuses a bad model, or settings that do not go together, before anything is read."""
    method_of(settings)
    model, link = read_model(settings), link_in_time if settings.is_timed else link_records
    progress("reading", 0)
    return lambda records, ids: link(records, ids, settings, model, progress, verdicts)


def links_table(linkage: Linkage | TimedLinkage) -> pl.DataFrame:
    columns = linkage.columns()
    return pl.DataFrame(columns, {name: _TYPES[name] for name in columns})
