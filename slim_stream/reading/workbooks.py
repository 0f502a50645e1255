"""The sheets of Excel and OpenDocument workbooks, as the CSV that they would be saved as."""

import re
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from functools import reduce
from pathlib import Path

import polars as pl

from slim_stream.reading.capacity import memory_bytes
from slim_stream.reading.packing import Members
from slim_stream.reading.table import UnreadableError

OLD_WORKBOOK = b"\xd0\xcf\x11\xe0"

_EXTENT = re.compile(r'dimension ref="\w+:([A-Z]{1,3})(\d{1,7})"')
_CELL_BYTES = 32
_DAY_ZERO = r"^1899-12-3[01] "  # the date of a cell that holds only a time of day


def is_workbook(members: Collection[str]) -> bool:
    """Whether a zip archive with these files is one."""
    is_excel = "xl/workbook.xml" in members or "xl/workbook.bin" in members
    return is_excel or ("mimetype" in members and "content.xml" in members)


def check_extent(members: Members) -> None:
    """A sheet takes room for every cell up to its last, so one stray cell can exhaust memory."""
    for name, open_ in members.items():
        if name.startswith("xl/worksheets/") and (file := open_()):
            with file:
                last = _EXTENT.search(file.read(4096).decode("latin-1"))
            if last:
                width = reduce(lambda n, letter: n * 26 + ord(letter) - ord("A") + 1, last[1], 0)
                if width * int(last[2]) * _CELL_BYTES > memory_bytes():
                    raise UnreadableError(
                        f"a sheet reaches to cell {last[1]}{last[2]}, which is more than memory "
                        "holds; delete the cells beyond the table, or save the sheet as CSV"
                    )


class Workbook:
    def __init__(self, path: Path) -> None:
        import fastexcel

        with _explained():
            self._book = fastexcel.read_excel(path.read_bytes())

    def sheets(self) -> list[str]:
        """Those that are not empty."""
        names = self._book.sheet_names
        with _explained():
            return [
                name
                for name in names
                if len(names) == 1
                or self._book.load_sheet(name, header_row=None, n_rows=1).total_height
            ]

    def as_csv(self, name: str) -> bytes:
        with _explained():
            sheet = self._book.load_sheet(name, header_row=None, skip_rows=0, dtypes="string")
            cells = pl.DataFrame(sheet).select(pl.all().str.replace(_DAY_ZERO, ""))
        return cells.write_csv(separator="\t", include_header=False).encode() if len(cells) else b""


@contextmanager
def _explained() -> Iterator[None]:
    import fastexcel

    try:
        yield
    except fastexcel.FastExcelError:
        raise UnreadableError(
            "it is a workbook that is damaged or has a password; save the sheet as CSV"
        ) from None
