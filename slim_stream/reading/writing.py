"""Write links and records, whole or not at all."""

import os
import shutil
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO

import polars as pl

from slim_stream.errors import SlimError
from slim_stream.reading.formulas import escape_formulas

_RFC_3339 = "%Y-%m-%dT%H:%M:%S%.fZ"


def write_links(links: pl.DataFrame, destination: Path | None) -> None:
    """Links or true pairs as CSV, to a file or, given None, to standard output."""
    links = links.with_columns(escape_formulas(pl.col("left", "right").cast(pl.String)))
    text = links.write_csv(datetime_format=_RFC_3339)
    if destination is not None:
        with _replacing(destination) as file:
            file.write(text.encode())
    elif hasattr(sys.stdout, "buffer"):  # UTF-8 whatever the locale
        sys.stdout.flush()
        sys.stdout.buffer.write(text.encode())
        sys.stdout.buffer.flush()
    else:
        sys.stdout.write(text)


def write_records(frame: pl.DataFrame, path: Path) -> None:
    write_table(frame.with_columns(pl.col("time").cast(pl.Datetime("ms", "UTC"))), path)


def write_table(frame: pl.DataFrame, path: Path) -> None:
    """Rows about entities, as Parquet if the name ends so, and else as CSV with RFC 3339 times."""
    with _replacing(path) as file:
        if path.suffix.lower() == ".parquet":
            frame.write_parquet(file)
        else:
            frame = frame.with_columns(escape_formulas(pl.col("entity").cast(pl.String)))
            frame.write_csv(file, datetime_format=_RFC_3339)


@contextmanager
def _replacing(path: Path) -> Iterator[IO[bytes]]:
    """A file that takes the place of ``path`` once it is complete."""
    try:
        if path.exists() and not path.is_file():  # a pipe or a device cannot be replaced
            with path.open("wb") as file:
                yield file
            return
        target = path.resolve()
        draft = target.with_name(f".slim-{os.urandom(6).hex()}.tmp")
        try:
            with draft.open("xb") as file:
                if target.exists():
                    shutil.copymode(target, draft)
                yield file
                file.flush()
                os.fsync(file.fileno())
            draft.replace(target)
        finally:
            draft.unlink(missing_ok=True)
    except OSError as error:
        raise SlimError(
            f"cannot write {path}: {error.strerror or error}; "
            "name a file in a folder that exists, is writable and has room"
        ) from None
