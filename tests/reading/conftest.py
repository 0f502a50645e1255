import re
import shlex

import polars as pl
import pytest

from slim_stream.errors import SlimError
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

    def refusal(self, source, **settings):
        """The one line that stops a command with two files."""
        with pytest.raises(SlimError) as caught:
            self.paired(source, **settings)
        assert "\n" not in str(caught.value)
        return str(caught.value)

    def paired(self, source, **settings):
        self.notices.clear()
        source = self.save(source) if isinstance(source, str | bytes) else source
        return read_records(source, "left", Settings(**settings), self.notices.append, True)

    def as_advised(self, source, message, choice=0, **settings):
        """Read again with a flag that a message printed, as a shell would pass it."""
        remedies = re.findall(r"--(left-[a-z-]+) ('[^']*'|\S*[^\s,;])", message.partition("; ")[2])
        name, value = remedies[choice]
        return self.paired(source, **settings | {name.replace("-", "_"): shlex.split(value)[0]})

    @property
    def said(self):
        return "\n".join(self.notices)


@pytest.fixture
def read(tmp_path):
    return Reader(tmp_path)


@pytest.fixture
def fleet():
    """Three vans, far apart, seen in turn for eight minutes."""
    return pl.DataFrame(
        [
            (f"van{n}", 1_700_000_000_000 + 61_000 * step + 7000 * n, 48 + n + step / 64, 9.5 + n)
            for step in range(8)
            for n in range(3)
        ],
        ["entity", "time", "lat", "lon"],
        orient="row",
    )
