"""Open a source by what it holds, whatever its name says, down to the tables in it."""

import os
import re
import shlex
import sys
from collections.abc import Callable, Generator, Iterable, Iterator, Mapping
from contextlib import AbstractContextManager, ExitStack, contextmanager
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import chain, count
from pathlib import Path, PurePosixPath
from tempfile import TemporaryDirectory
from typing import IO, Any

import polars as pl

from slim_stream.errors import SlimError
from slim_stream.limits import MAX_PACKING_DEPTH
from slim_stream.reading import frames, layers, listing, packing, workbooks
from slim_stream.reading.capacity import TOO_LARGE
from slim_stream.reading.decoding import text_pieces
from slim_stream.reading.delimited import read_delimited
from slim_stream.reading.table import Expected, Notify, Table, UnreadableError
from slim_stream.reading.text import read_text

PIECE_BYTES = 16_000_000
SAMPLE_BYTES, SAMPLE_ROWS = 2_000_000, 20_000

_GPX = re.compile(rb"(\xef\xbb\xbf)?(?>\s+|<\?[^>]*>|<!--[\s\S]*?-->)*<gpx\b")
_FOREIGN = {
    b"SQLite format": "a database but no GeoPackage; export the table as CSV",
    b"\x00\x00\x27\x0a": listing.SHAPEFILE,
    b"7z\xbc\xaf": "a 7z archive; unpack it",
    b"Rar!\x1a": "a RAR archive; unpack it",
}


@dataclass(frozen=True)
class Origin:
    """Where in a source a table is from."""

    shown: str  # for messages
    name: str = ""  # among the source's several files, sheets or layers; empty if it has one
    columns: Mapping[str, str | None] = field(default_factory=dict)  # what its path says
    remedy: str | None = None  # how to leave it out, if it is unlike the others

    def blaming(self) -> AbstractContextManager[None]:
        return blaming(self.shown, self.remedy)


_Found = Generator[tuple[Origin, Table], None, None]


@contextmanager
def blaming(name: object, remedy: str | None = None) -> Iterator[None]:
    """Turn a failure to read into one line that starts with the source's name."""
    try:
        yield
    except UnreadableError as error:
        told = f"{str(error).partition('; ')[0]}; {remedy}" if remedy else error
        raise SlimError(f"{name}: {told}") from None
    except OSError as error:
        raise SlimError(f"cannot read {name}: {error.strerror or error}; check the path") from None
    except MemoryError:
        raise SlimError(f"{name}: it does not fit in memory; {TOO_LARGE}") from None
    except (pl.exceptions.PolarsError, pl.exceptions.PanicException) as error:
        cause = str(error).partition("\n")[0]
        raise SlimError(f"cannot read {name}: {cause}; export it again") from None


def is_path(source: Any) -> bool:
    return isinstance(source, str | os.PathLike)


def is_standard_input(source: Any) -> bool:
    return is_path(source) and os.fspath(source) == "-" and not os.path.exists("-")


def check_one_pipe(*sources: Any) -> None:
    if sum(map(is_standard_input, sources)) > 1:
        raise SlimError("standard input can be only one of the sides; give a path for the other")


def name_of(source: Any, side: str) -> str:
    if is_path(source):
        return "standard input" if is_standard_input(source) else str(source)
    return f"the {side} {'list' if isinstance(source, list | tuple | Iterator) else 'table'}"


@contextmanager
def opened(source: Any, name: str, expected: Expected, notify: Notify) -> Iterator[_Found]:
    """A source's tables, in order. They can be read until the context ends."""
    with blaming(name), frames.any_zone(), ExitStack() as cleanup:
        found = _Opener(expected, notify, cleanup).source(source, Origin(name))
        cleanup.callback(found.close)
        yield found


def read_table(source: Any, name: str, expected: Expected, notify: Notify) -> Table:
    """All of a source whose parts have the same columns."""
    with opened(source, name, expected, notify) as found:
        tables = [replace(table, rows=table.rows.collect().lazy()) for _, table in found]
    if not tables:
        return frames.named_table(pl.LazyFrame())
    if any((table.header, table.width) != (tables[0].header, tables[0].width) for table in tables):
        raise UnreadableError("its files have different columns; give one file")
    return replace(tables[0], rows=pl.concat([t.rows for t in tables], how="diagonal_relaxed"))


class _Opener:
    def __init__(self, expected: Expected, notify: Notify, cleanup: ExitStack) -> None:
        self._expected, self._notify, self._cleanup = expected, notify, cleanup
        self._size = SAMPLE_BYTES if expected.is_sample else PIECE_BYTES
        self._expansion = packing.Expansion()
        self._scratch: Path | None = None
        self._numbers = count()

    def source(self, source: Any, origin: Origin) -> _Found:
        if is_standard_input(source):
            origin = replace(origin, columns={listing.FILE_NAME: "stdin"})
            yield from self._content(self._chunks(sys.stdin.buffer), None, origin, self._expected)
        elif is_path(source):
            yield from self._path(Path(source).expanduser(), origin)
        elif frames.is_table(source) or not isinstance(source, list | tuple | Iterator):
            yield origin, frames.read_memory(source)
        elif all(map(is_path, items := list(source))):
            paths = [Path(item).expanduser() for item in items]
            yield from self._files(listing.files_listed(paths) if paths else {}, is_folder=False)
        elif all(map(frames.is_table, items)):
            for number, item in enumerate(items, 1):
                name = f"table {number}"
                yield (
                    Origin(origin.shown, name, {listing.FILE_NAME: name}),
                    frames.read_memory(item),
                )
        else:
            yield origin, frames.read_memory(items)

    def _path(self, path: Path, origin: Origin) -> _Found:
        if path.is_dir():
            return self._files(listing.files_in(path), is_folder=True)
        if not os.path.exists(path):
            listed = [Path(each).expanduser() for each in str(path).split(",") if each]
            if len(listed) > 1 and os.path.exists(listed[0]):
                return self._files(listing.files_listed(listed), is_folder=False)
            if (matches := listing.files_matching(path)) is not None:
                return self._files(matches, is_folder=False)
        origin = replace(origin, columns=listing.path_columns(path.name))
        return self._file(path, origin, self._expected)

    def _files(self, files: Mapping[str, Path], is_folder: bool) -> _Found:
        names = listing.data_among(files, self._expected, self._notify)
        remedies = self._remedies(names)
        for name in names:
            above = () if is_folder else files[name].parent.parts
            columns = listing.path_columns(name, above)
            origin = Origin(str(files[name]), name, columns, remedies.get(name))
            with origin.blaming():
                yield from self._file(files[name], origin, replace(self._expected, part=None))

    def _remedies(self, names: list[str]) -> dict[str, str]:
        """For each file whose suffix is not the usual one, how to read only those that have it."""
        suffixes = [PurePosixPath(name).suffix for name in names]
        usual = max(dict.fromkeys(suffixes), key=suffixes.count, default="")
        if not usual or not self._expected.part_flag:
            return {}
        remedy = f"to leave it out, give {self._expected.part_flag} {shlex.quote('*' + usual)}"
        return {name: remedy for name in names if not name.endswith(usual)}

    def _file(self, path: Path, origin: Origin, expected: Expected) -> _Found:
        with path.open("rb") as file:
            # A pipe can be opened only once.
            yield from self._content(
                self._chunks(file), path if path.is_file() else None, origin, expected
            )

    def _chunks(self, file: IO[bytes]) -> Iterator[bytes]:
        return iter(partial(file.read, self._size), b"")

    def _content(
        self,
        chunks: Iterator[bytes],
        path: Path | None,
        origin: Origin,
        expected: Expected,
        within: tuple[str, ...] = (),
    ) -> _Found:
        """``path`` is where the same bytes are on disk, and ``within`` what they were packed in."""
        if len(within) > MAX_PACKING_DEPTH:
            raise UnreadableError(
                f"it is packed more than {MAX_PACKING_DEPTH} times over; unpack it first"
            )
        first = next(chunks, b"")
        start, chunks = first[:4096], chain([first], chunks)
        is_outermost = set(within) <= {"tar"}

        def on_disk(suffix: str = "") -> Path:
            """GDAL goes by the suffix."""
            return path if path and not suffix else self._spool(path or chunks, suffix)

        if kind := packing.compression_of(start):
            inner = packing.decompressed(chunks, kind, self._size, self._expansion, is_outermost)
            yield from self._content(inner, None, origin, expected, (*within, kind))
        elif packing.is_tar(start):
            with packing.tar_members(on_disk(), self._expansion) as members:
                yield from self._members(members, origin, expected, (*within, "tar"))
        elif packing.is_zip(start):
            with packing.zip_members(path := on_disk(), self._expansion, is_outermost) as members:
                if workbooks.is_workbook(members):
                    workbooks.check_extent(members)
                    yield from self._sheets(path, origin, expected)
                else:
                    yield from self._members(members, origin, expected, (*within, "zip"))
        elif start.startswith(workbooks.OLD_WORKBOOK):
            yield from self._sheets(on_disk(), origin, expected)
        elif start.startswith(b"PAR1"):
            yield origin, frames.read_parquet(on_disk())
        elif start.startswith((b"ARROW1", b"\xff\xff\xff\xff")):
            yield origin, frames.read_arrow(on_disk(), is_stream=not start.startswith(b"ARROW1"))
        elif start.startswith(b"SQLite format") and start[68:70] == b"GP":
            path, most = on_disk(".gpkg"), SAMPLE_ROWS if expected.is_sample else None
            for part, name in _parts(layers.point_layers(path), "layer", origin, expected):
                yield part, layers.read_layer(path, name, most)
        elif _GPX.match(start):
            yield origin, layers.read_gpx(on_disk(".gpx"))
        elif _GPX.match(start.replace(b"\0", b"").lstrip(b"\xff\xfe")):  # GDAL reads no UTF-16
            pieces = text_pieces(chunks, expected, self._notify)
            undeclared = re.sub(rb"^<\?xml[^>]*>", b"", next(pieces))
            yield origin, layers.read_gpx(self._spool(chain([undeclared], pieces), ".gpx"))
        elif what := next((w for mark, w in _FOREIGN.items() if start.startswith(mark)), None):
            raise UnreadableError(f"it is {what}")
        else:
            pieces = text_pieces(chunks, expected, self._notify)
            yield from ((origin, table) for table in read_text(pieces, expected, self._notify))

    def _members(
        self, members: packing.Members, archive: Origin, expected: Expected, within: tuple[str, ...]
    ) -> _Found:
        """Like a folder's files, without the folders that hold them all. One alone is as a file."""
        tidy: dict[str, Callable[[], IO[bytes] | None]] = {
            PurePosixPath(name).as_posix().lstrip("/"): open_ for name, open_ in members.items()
        }
        inner = expected if len(tidy) == 1 else replace(expected, part=None)  # for its sheets
        outer = expected if len(tidy) > 1 else replace(expected, part=None)
        names = listing.data_among(sorted(tidy, key=PurePosixPath), outer, self._notify)
        remedies = {} if archive.name else self._remedies(names)
        shared = PurePosixPath(os.path.commonpath([os.path.dirname(n) for n in names] or [""]))
        for name in names:
            origin = replace(archive, shown=f"{archive.shown}/{name}")
            if len(names) > 1:
                own = (PurePosixPath(archive.name) / os.path.relpath(name, shared)).as_posix()
                columns = listing.path_columns(own, shared.parts)
                origin = Origin(origin.shown, own, columns, remedies.get(name, archive.remedy))
            if file := tidy[name]():
                with file, origin.blaming():
                    yield from self._content(self._chunks(file), None, origin, inner, within)

    def _sheets(self, path: Path, origin: Origin, expected: Expected) -> _Found:
        book = workbooks.Workbook(path)
        for part, name in _parts(book.sheets(), "sheet", origin, expected):
            for table in read_delimited(iter([book.as_csv(name)]), expected, self._notify):
                yield part, replace(table, unit="row")

    def _spool(self, content: Path | Iterable[bytes], suffix: str) -> Path:
        """A private, temporary copy or link, for the formats that are read out of order."""
        try:
            self._scratch = self._scratch or Path(self._cleanup.enter_context(TemporaryDirectory()))
            path = self._scratch / f"{next(self._numbers)}{suffix}"
            if isinstance(content, Path):
                path.symlink_to(content.absolute())
            else:
                with path.open("wb") as file:
                    file.writelines(content)
        except OSError as error:
            raise UnreadableError(
                f"a temporary copy of it failed ({error.strerror or error}); "
                "unpack it first, or set TMPDIR to a folder with room"
            ) from None
        return path


def _parts(
    names: list[str], kind: str, origin: Origin, expected: Expected
) -> Iterator[tuple[Origin, str]]:
    """The sheets or layers to read. Several are read together only if that is asked for."""
    if len(names) > 1 and not expected.part:
        remedy = (
            f"choose, as in {expected.part_flag} {shlex.quote(names[0])}, or '*' for all"
            if expected.part_flag and not origin.name
            else "save the one to read by itself"
        )
        raise UnreadableError(f"it has the {kind}s {', '.join(names[:10])}; {remedy}")
    names = listing.asked_for(names, expected, kind)
    for name in names:
        own = Origin(f"{origin.shown}, {kind} {name}", name, {listing.FILE_NAME: name})
        yield own if len(names) > 1 else origin, name
