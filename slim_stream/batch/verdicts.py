"""``link --verdicts``."""

from pathlib import Path

from slim_stream.errors import SlimError
from slim_stream.matching.verdicts import Book, Entry, Verdicts, reason_against
from slim_stream.messages import Verdict
from slim_stream.reading.table import Notify
from slim_stream.reading.verdicts import read_verdicts


def load_verdicts(path: Path, is_timed: bool, notify: Notify) -> Verdicts:
    """A file has no order of arrival, so no row may replace another."""
    book, rows = Book(), dict[Entry, tuple[str, Verdict]]()
    for where, verdict in read_verdicts(path, is_timed, notify):
        entry = Entry.of(verdict)
        if old := book.objection(entry, may_replace=False):
            earlier, said = rows[old]
            raise SlimError(
                f"{path}: {where} contradicts {earlier}: {reason_against(entry, said)}; "
                "take one of them out"
            )
        book.enter(entry)
        rows[entry] = where, verdict
    return book.standing()
