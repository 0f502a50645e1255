"""``link --report``: the dashboard's histogram and table as one file that needs no server."""

from pathlib import Path

from pydantic_core import to_json

from slim_stream.errors import SlimError
from slim_stream.messages import Link, Matching, Notice
from slim_stream.web.page import build_page

_COLUMNS = ("left", "right", "score", "probability", "since", "until", "key")


def write_report(
    path: Path | str, links: list[Link], matching: Matching, notices: list[Notice]
) -> None:
    rows = [[getattr(link, name) for name in _COLUMNS if hasattr(link, name)] for link in links]
    data = to_json({"rows": rows, "matching": matching, "notices": notices}, inf_nan_mode="null")
    page = build_page("report.html", ["report.js"], data.decode())
    try:
        Path(path).write_text(page.html, encoding="utf-8")
    except OSError as error:
        raise SlimError(
            f"cannot write the report {path}: {error.strerror}; choose another --report"
        ) from None
