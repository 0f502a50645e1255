"""Libraries that are too heavy for the plain install."""

import importlib
from typing import Any

from slim_stream.reading.table import UnreadableError


def geo_library(name: str, need: str) -> Any:
    try:
        return importlib.import_module(name)
    except ImportError:
        raise UnreadableError(
            f"{need} needs {name}; install slim-stream with its geo extra, "
            "as in pip install '.[geo]' from its folder"
        ) from None
