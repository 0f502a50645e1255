"""Refuse a source that cannot fit in memory, before polars ends the process over it."""

import os
import resource
from contextlib import suppress
from functools import cache
from pathlib import Path

from slim_stream.limits import MEMORY_BYTES_PER_ROW
from slim_stream.reading.table import UnreadableError

TOO_LARGE = "read a shorter period or fewer entities, or allow the process more memory"


@cache
def memory_bytes() -> int:
    """The least of the machine's memory, the container's and the process's address space."""
    bounds = [os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")]
    bounds.append(resource.getrlimit(resource.RLIMIT_AS)[0])
    with suppress(OSError, ValueError):  # no container, or no limit on it
        bounds.append(int(Path("/sys/fs/cgroup/memory.max").read_text()))
    return min(bound for bound in bounds if bound > 0)


def check_room(rows: int, text_bytes: int = 0) -> None:
    if rows * MEMORY_BYTES_PER_ROW + 2 * text_bytes > memory_bytes():
        raise UnreadableError(
            f"its first {rows:,} rows are more than {memory_bytes() / 1e9:.1f} GB of memory can "
            f"link; {TOO_LARGE}"
        )
