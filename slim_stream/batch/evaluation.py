"""Timed links against true periods."""

import polars as pl

_PAIR = ["left", "right"]


def shared_hours(links: pl.DataFrame, truth: pl.DataFrame) -> tuple[float, float, float]:
    """The hours that are linked, that are true, and that are both.

    Records are not at hand, so an open end is put where the truth last knows either of its ids.
    """
    times = pl.concat([each[end] for each in (links, truth) for end in ("since", "until")])
    truth = _closed(truth, truth.clear(), times)
    links = _closed(links, truth, times)
    both = links.join(truth, on=_PAIR, suffix="_true").select(
        since=pl.max_horizontal("since", "since_true"),
        until=pl.min_horizontal("until", "until_true"),
    )
    return _hours(links), _hours(truth), _hours(both)


def _closed(links: pl.DataFrame, truth: pl.DataFrame, times: pl.Series) -> pl.DataFrame:
    for side in _PAIR:
        known = truth.group_by(side).agg(
            pl.min("since").alias(f"{side}_first"), pl.max("until").alias(f"{side}_last")
        )
        links = links.join(known, on=side, how="left")
    return links.select(
        *_PAIR,
        since=pl.coalesce("since", pl.max_horizontal("left_first", "right_first"), times.min()),
        until=pl.coalesce("until", pl.min_horizontal("left_last", "right_last"), times.max()),
    )


def _hours(periods: pl.DataFrame) -> float:
    return float((periods["until"] - periods["since"]).clip(0).sum()) / 3_600_000
