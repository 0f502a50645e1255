"""Which files a folder, a pattern, a list or an archive stands for, and what their paths tell."""

import glob
import os
import re
from collections.abc import Iterable, Sequence
from fnmatch import fnmatchcase
from pathlib import Path, PurePosixPath
from urllib.parse import unquote

from slim_stream.reading.table import Expected, Notify, UnreadableError

FILE_NAME, BARE_NAME, FOLDER = "@file", "@name", "@folder"
SHAPEFILE = "a shapefile; convert it to GeoPackage, as in ogr2ogr out.gpkg in.shp"

_NOT_DATA = re.compile(r"_.*|(readme|licen[cs]e)(\..*)?|thumbs\.db|desktop\.ini|.*\.(md|pdf)", re.I)
_BOOKKEEPING = {"_temporary", "_spark_metadata", "_delta_log", "__MACOSX"}
_COMPRESSED = re.compile(r"\.(gz|zst|zstd|xz|bz2)$", re.I)
_WILDCARD = re.compile(r"[*?[]")


def files_in(folder: Path) -> dict[str, Path]:
    paths = (path for path in sorted(folder.rglob("*")) if path.is_file())
    return {path.relative_to(folder).as_posix(): path for path in paths}


def files_matching(pattern: Path) -> dict[str, Path] | None:
    """The files by their paths below the pattern's fixed start, or None if it is no pattern."""
    fixed = next((n for n, part in enumerate(pattern.parts) if _WILDCARD.search(part)), None)
    if fixed is None:
        return None
    if not (paths := sorted(map(Path, glob.glob(str(pattern), recursive=True)))):
        raise UnreadableError("no file has that name or fits it as a pattern; check the path")
    return files_below(Path(*pattern.parts[:fixed]), paths)


def files_listed(paths: Sequence[Path]) -> dict[str, Path]:
    """The files by their paths below the folder that they share."""
    whole = [Path(os.path.abspath(path)) for path in paths]
    return files_below(Path(os.path.commonpath([path.parent for path in whole])), whole)


def files_below(root: Path, paths: Iterable[Path]) -> dict[str, Path]:
    found = (file for path in paths for file in _files_of(path))
    return {file.relative_to(root).as_posix(): file for file in found}


def _files_of(path: Path) -> Iterable[Path]:
    if path.is_dir():
        return files_in(path).values()
    return [path] if path.exists() else (files_matching(path) or {"": path}).values()


def data_among(names: Iterable[str], expected: Expected, notify: Notify) -> list[str]:
    """The files that are not hidden, notes or indexes, and that are asked for."""
    paths = {name: PurePosixPath(name) for name in names}
    visible = [n for n, path in paths.items() if not any(p.startswith(".") for p in path.parts)]
    notes = dict.fromkeys(
        name
        for name in visible
        if _NOT_DATA.fullmatch(paths[name].name) or _BOOKKEEPING.intersection(paths[name].parts)
    )
    if notes:
        notify(f"skipped as not data: {_some(list(notes))}")
    chosen = asked_for([name for name in visible if name not in notes], expected, "file")
    if any(name.lower().endswith(".shx") for name in chosen):
        raise UnreadableError(f"it is {SHAPEFILE}")
    return chosen


def asked_for(names: list[str], expected: Expected, kind: str) -> list[str]:
    """Those that the part setting names. A pattern that starts with ! leaves its matches out."""
    if not expected.part or not names:
        return names
    if expected.part in names:
        return [expected.part]
    patterns = [pattern.strip().casefold() for pattern in expected.part.split(",")]
    wanted = [pattern for pattern in patterns if not pattern.startswith("!")] or ["*"]
    unwanted = [pattern[1:] for pattern in patterns if pattern.startswith("!")]

    def fits(name: str, patterns: list[str]) -> bool:
        forms = name.casefold(), name.casefold().rpartition("/")[2]
        return any(fnmatchcase(form, pattern) for form in forms for pattern in patterns)

    if chosen := [name for name in names if fits(name, wanted) and not fits(name, unwanted)]:
        return chosen
    raise UnreadableError(
        f"it has no {kind} like {expected.part!r}; give {expected.part_flag} one of {_some(names)}"
    )


def _some(names: Sequence[str]) -> str:
    return ", ".join(names[:5]) + " and more" * (len(names) > 5)


def path_columns(name: str, folders: Iterable[str] = ()) -> dict[str, str | None]:
    """What a path says of every row in its file: its name, its folders, and hive's KEY=VALUE.

    ``folders`` are further folders above it, which may be partitions too.
    """
    path = PurePosixPath(_COMPRESSED.sub("", name))
    columns: dict[str, str | None] = {}
    for folder in (*folders, *path.parent.parts):
        key, _, value = map(unquote, folder.partition("="))
        if key and value:
            columns[key] = None if value == "__HIVE_DEFAULT_PARTITION__" else value
    for depth, folder in enumerate(path.parent.parts, 1):
        columns[f"{FOLDER}{depth if depth > 1 else ''}"] = folder
    return columns | {BARE_NAME: path.stem, FILE_NAME: (path.parent / path.stem).as_posix()}
