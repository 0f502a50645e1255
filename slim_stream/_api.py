"""The Python interface."""

import logging
from pathlib import Path
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    import polars as pl


def link(
    left: Any, right: Any, *, config: str | Path | None = None, **settings: Any
) -> "pl.DataFrame":
    """Link two sets of records once.

    ``left`` and ``right`` are paths, patterns, tables (pandas, GeoPandas, MovingPandas, polars or
    Arrow), or lists of them. Settings are named as the command's flags are, with underscores
    (``method="likelihood"``, ``max_speed=900``); ``SLIM_*`` variables and then the TOML file
    ``config`` supply the others.

    Returns a polars table with columns left, right, score and probability, best first. Under
    ``pairing="timed"`` it also has since and until, which is null while a link still holds. Notices
    go to the ``slim_stream`` logger. Raises SlimError for bad settings or input.
    """
    from slim_stream.batch.sources import link_sources, links_table
    from slim_stream.settings import load_settings

    log = logging.getLogger("slim_stream")
    linkage = link_sources(left, right, load_settings(settings, config), log.warning)
    for notice in linkage.notices:
        log.warning("%s", notice.message)
    return links_table(linkage)
