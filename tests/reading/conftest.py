import pytest

from slim_stream.reading import read_records
from slim_stream.settings import Settings


class Reader:
    """Saves text or bytes as a file and reads it, keeping the notices."""

    def __init__(self, folder):
        self.folder = folder
        self.notices = []

    def save(self, content, name="records.csv"):
        path = self.folder / name
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return path

    def __call__(self, source, side="left", **settings):
        self.notices.clear()
        source = self.save(source) if isinstance(source, str | bytes) else source
        return read_records(source, side, Settings(**settings), self.notices.append)

    def times(self, *cells, **settings):
        rows = "".join(f"a\t{cell}\t1.5\t2.5\n" for cell in cells)
        return self("entity\ttime\tlat\tlon\n" + rows, **settings)["time"].to_list()

    @property
    def said(self):
        return "\n".join(self.notices)


@pytest.fixture
def read(tmp_path):
    return Reader(tmp_path)
