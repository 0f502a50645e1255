"""Refuse a source that cannot fit in memory, before polars ends the process over it."""

import os
import resource
from contextlib import suppress
from functools import cache
from pathlib import Path

import polars as pl

from slim_stream.limits import MEMORY_BYTES_PER_ROW
from slim_stream.reading.table import UnreadableError

TOO_LARGE = "read a shorter period or fewer entities, or allow the process more memory"

_RESERVED_BYTES = 1_500_000_000  # of address space, for libraries and their threads' heaps
_VIEW_BYTES = 16  # that polars keeps for each cell of text


def text_bytes(frame: pl.DataFrame) -> int:
    text = (cells for cells in frame if cells.dtype == pl.String)
    return sum(int(cells.estimated_size()) + _VIEW_BYTES * len(cells) for cells in text)


@cache
def memory_bytes() -> int:
    """The least of the machine's memory, the container's and the process's address space."""
    bounds = [os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")]
    addresses = resource.getrlimit(resource.RLIMIT_AS)[0]
    bounds.append(max(addresses - _RESERVED_BYTES, addresses // 2))
    with suppress(OSError, ValueError):  # no container, or no limit on it
        bounds.append(int(Path("/sys/fs/cgroup/memory.max").read_text()))
    return min(bound for bound in bounds if bound > 0)


def check_room(rows: int, text: int = 0) -> None:
    if rows * MEMORY_BYTES_PER_ROW + 2 * text > memory_bytes():
        raise UnreadableError(
            f"its first {rows:,} rows are more than {memory_bytes() / 1e9:.1f} GB of memory can "
            f"link; {TOO_LARGE}"
        )
