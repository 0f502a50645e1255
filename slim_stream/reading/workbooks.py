"""The sheets of Excel and OpenDocument workbooks, as the CSV that they would be saved as."""

from collections.abc import Collection, Iterator
from contextlib import contextmanager
from pathlib import Path

import polars as pl

from slim_stream.reading.table import UnreadableError

OLD_WORKBOOK = b"\xd0\xcf\x11\xe0"

_DAY_ZERO = r"^1899-12-3[01] "  # the date of a cell that holds only a time of day


def is_workbook(members: Collection[str]) -> bool:
    """Whether a zip archive with these files is one."""
    is_excel = "xl/workbook.xml" in members or "xl/workbook.bin" in members
    return is_excel or ("mimetype" in members and "content.xml" in members)


class Workbook:
    def __init__(self, path: Path) -> None:
        import fastexcel

        with _explained():
            self._book = fastexcel.read_excel(path.read_bytes())

    def sheets(self) -> list[str]:
        """Those that are not empty."""
        with _explained():
            return [
                name
                for name in self._book.sheet_names
                if self._book.load_sheet(name, header_row=None, n_rows=1).total_height
            ]

    def as_csv(self, name: str) -> bytes:
        with _explained():
            sheet = self._book.load_sheet(name, header_row=None, skip_rows=0, dtypes="string")
            cells = pl.DataFrame(sheet).select(pl.all().str.replace(_DAY_ZERO, ""))
        return cells.write_csv(separator="\t", include_header=False).encode()


@contextmanager
def _explained() -> Iterator[None]:
    import fastexcel

    try:
        yield
    except fastexcel.FastExcelError:
        raise UnreadableError(
            "it is a workbook that is damaged or has a password; save the sheet as CSV"
        ) from None
