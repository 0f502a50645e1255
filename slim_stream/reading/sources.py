"""Open a file by what it holds, whatever its name says, or take a table that is in memory."""

import io
import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import polars as pl

from slim_stream.errors import SlimError
from slim_stream.reading.decoding import decompress, to_utf8
from slim_stream.reading.delimited import read_delimited
from slim_stream.reading.json_text import is_json, read_json
from slim_stream.reading.table import Expected, Notify, Table, UnreadableError, named_table

_PARQUET, _ARROW = b"PAR1", b"ARROW1"
_NOT_DATA = re.compile(r"_.*|(readme|licen[cs]e)(\..*)?|thumbs\.db|desktop\.ini|.*\.(md|pdf)", re.I)


@contextmanager
def blaming(name: object) -> Iterator[None]:
    """Turn a failure to read into one line that starts with the source's name."""
    try:
        yield
    except UnreadableError as error:
        raise SlimError(f"{name}: {error}") from None
    except OSError as error:
        raise SlimError(f"cannot read {name}: {error.strerror or error}; check the path") from None
    except pl.exceptions.PolarsError as error:
        cause = str(error).partition("\n")[0]
        raise SlimError(f"cannot read {name}: {cause}; export it again") from None


def read_file(path: Path, expected: Expected, notify: Notify) -> Table:
    if path.is_file():  # a pipe can be opened only once
        with path.open("rb") as file:
            if file.read(len(_PARQUET)) == _PARQUET:
                return named_table(pl.scan_parquet(path, glob=False))
    data = decompress(path.read_bytes())
    if data.startswith(_PARQUET):
        return named_table(pl.scan_parquet(io.BytesIO(data)))
    if data.startswith(_ARROW):
        return named_table(pl.read_ipc(io.BytesIO(data)).lazy())
    data = to_utf8(data, expected.encoding, notify)
    return read_json(data, expected) if is_json(data) else read_delimited(data, expected, notify)


def data_files(folder: Path, notify: Notify) -> list[Path]:
    """The files at any depth that are not hidden, notes or indexes, relative to the folder."""
    files = (path.relative_to(folder) for path in sorted(folder.rglob("*")) if path.is_file())
    visible = [file for file in files if not any(part.startswith(".") for part in file.parts)]
    if notes := [file.as_posix() for file in visible if _NOT_DATA.fullmatch(file.name)]:
        notify(f"skipped as not data: {', '.join(notes[:5])}{' and more' * (len(notes) > 5)}")
    return [file for file in visible if not _NOT_DATA.fullmatch(file.name)]


def read_memory(source: Any) -> Table:
    if isinstance(source, pl.DataFrame | pl.LazyFrame):
        return named_table(source.lazy())
    if hasattr(source, "iloc") and hasattr(source, "columns"):
        return _from_pandas(source)
    if hasattr(source, "__arrow_c_stream__"):
        return named_table(pl.DataFrame(source).lazy())
    raise UnreadableError(
        f"a {type(source).__name__} is not a table; give a path or a pandas, polars or Arrow table"
    )


def _from_pandas(frame: Any) -> Table:
    if levels := [name for name in frame.index.names if name and name not in frame.columns]:
        frame = frame.reset_index(levels)
    if not frame.columns.is_unique:
        raise UnreadableError("two columns have the same name; drop or rename one")
    columns: dict[str, Any] = {}
    for name, column in frame.items():
        try:
            columns[str(name)] = pl.from_pandas(column)
        except (ImportError, TypeError, ValueError, OverflowError, NotImplementedError):
            # Mixed types, or no pyarrow: go by how the values print.
            cells = zip(column, column.isna(), strict=True)
            columns[str(name)] = pl.Series(
                [None if no else str(x) for x, no in cells], dtype=pl.String
            )
    return named_table(pl.LazyFrame(columns))
