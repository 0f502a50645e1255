"""``link --merged``: both sides' records under one id for each mover."""

from collections import Counter
from dataclasses import dataclass
from typing import Any

import numpy as np
import polars as pl

from slim_stream.batch.linkage import Linkage, Progress, link_records, usable
from slim_stream.batch.sources import Notify, linker, links_table, load_sources
from slim_stream.batch.timed import TimedLinkage
from slim_stream.geo.periods import OPEN
from slim_stream.geo.places import parse_points, points
from slim_stream.matching.verdicts import Verdicts
from slim_stream.settings import SIDES, LinkageSettings, Settings
from slim_stream.tables.arrays import HIGHEST, among

_STRAY_SHARE = 0.1  # of an id's records: so few outside its links are only their ragged ends
_ID = ["side", "entity"]


@dataclass(frozen=True)
class Movers:
    records: pl.DataFrame
    estimate: int | None  # of how many there truly are; unknown under timed pairing


def link_and_merge(
    left: Any,
    right: Any,
    settings: Settings,
    notify: Notify,
    progress: Progress,
    verdicts: Verdicts | None,
) -> tuple[Linkage | TimedLinkage, Movers]:
    link, frames = linker(settings, progress, verdicts), list[pl.DataFrame]()
    records, ids = load_sources(left, right, settings, notify, frames.append)
    kept = usable(records, settings, Counter())
    is_kept = records.time >= kept.time.min(initial=HIGHEST)
    is_kept &= ~among(points(records.place), parse_points(settings.ignore_places))
    linkage, estimate = link(records, ids), None

    if isinstance(linkage, Linkage):
        if (pairs := linkage.expected_pairs) is None:  # only probabilities tell of missed links
            progress("counting", 0)
            counting = LinkageSettings(method="likelihood")
            pairs = link_records(kept, ids, counting, verdicts=verdicts).expected_pairs
        estimate = len(kept.firsts()) - round(pairs or 0)
    progress("merging", 0)
    return linkage, Movers(merge(pl.concat(frames).filter(is_kept), links_table(linkage)), estimate)


def merge(records: pl.DataFrame, links: pl.DataFrame) -> pl.DataFrame:
    """``records`` has side, entity, time, lat and lon. The result has a mover too, and is by mover.

    Each id of one side, the *anchor*, has a mover. The other side's records follow the links.
    """
    lives = records.group_by(_ID).agg(first=pl.min("time"), last=pl.max("time")).sort(_ID)
    lives = lives.with_columns(own=np.arange(len(lives)))
    is_timed = "since" in links.columns
    anchor, other = sorted(SIDES, key=lambda side: -_usual_life(lives, side)) if is_timed else SIDES
    for side, name in ((anchor, "anchor"), (other, "own")):
        numbers = lives.filter(side=side).select(pl.col("entity").alias(side), **{name: "own"})
        links = links.join(numbers, on=side)
    records = records.join(lives.select(*_ID, "own"), on=_ID)
    if is_timed:
        records = _along_links(records, links, lives)
    else:
        followed = records.join(links.select("own", "anchor"), on="own", how="left")
        records = followed.with_columns(mover=pl.coalesce("anchor", "own"))
    return records.sort("mover", "time", *_ID, "lat", "lon").select(
        pl.format("mover-{}", pl.col("mover").rank("dense")).alias("mover"),
        *_ID,
        "time",
        "lat",
        "lon",
    )


def _usual_life(lives: pl.DataFrame, side: str) -> float:
    return lives.filter(side=side).select((pl.col("last") - pl.col("first")).mean()).item() or 0


def _along_links(records: pl.DataFrame, links: pl.DataFrame, lives: pl.DataFrame) -> pl.DataFrame:
    """Records outside their id's links are a mover of their own, unless they only stray a little.

    That an id is seen before or after all of its partner's mover is no sign that they parted.
    """
    links = links.select(
        "own",
        "anchor",
        since=pl.col("since").dt.epoch("ms").fill_null(-OPEN),
        until=pl.col("until").dt.epoch("ms").fill_null(OPEN),
    ).sort("since", "own")
    lives = lives.with_columns(mover=_renewals(links, lives))
    spans = lives.group_by("mover").agg(pl.min("first"), pl.max("last"))
    links = links.join(lives.select("mover", anchor="own"), on="anchor").join(spans, on="mover")
    # Each record looks to its id's last link that began before it, or else to the first.
    is_first = pl.col("since") == pl.col("since").min().over("own")
    links = links.with_columns(time=pl.when(is_first).then(-OPEN).otherwise("since")).sort("time")
    records = records.sort("time").join_asof(links, on="time", by="own", check_sortedness=False)

    is_linked = pl.col("time").is_between("since", "until")
    strays = ~is_linked & pl.col("time").is_between("first", "last")
    follows = is_linked | (strays.mean().over("own") <= _STRAY_SHARE)
    alone = pl.lit(lives["mover"]).gather(pl.col("own"))
    return records.with_columns(mover=pl.when(follows).then("mover").otherwise(alone))


def _renewals(links: pl.DataFrame, lives: pl.DataFrame) -> pl.Series:
    """Each id's mover. An anchor takes over that of one that had ended, and its partner with it."""
    movers, firsts, lasts = (lives[name].to_list() for name in ("own", "first", "last"))
    latest: dict[int, int] = {}  # each other id's anchor
    for own, anchor in links.select("own", "anchor").iter_rows():
        if own in latest and movers[anchor] == anchor:
            mover = latest[own]
            while movers[mover] != mover:
                mover = movers[mover]
            if lasts[mover] < firsts[anchor]:
                movers[anchor], lasts[mover] = mover, lasts[anchor]
        latest[own] = anchor
    found = np.array(movers, np.int64)
    while (found != found[found]).any():
        found = found[found]
    return pl.Series(found)
