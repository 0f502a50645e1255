"""When the matcher starts a round."""

import time

from slim_stream.settings import Settings
from slim_stream.stages.report import Report

ROUND_RECORDS = 1_000_000  # the most that one round takes in, which bounds memory


class Pacer:
    """A round starts on a tick if input waits, and at once after one that left a backlog.

    When input has paused for an interval, one more round makes the links exact.
    """

    def __init__(self, settings: Settings) -> None:
        self._settings = settings
        self._input_seen_at = time.monotonic()
        self.due = True  # set on each tick

    def wants_look(self, report: Report) -> bool:
        return self.due or report.backlog

    def next_round(self, report: Report, lag: int) -> bool | None:
        """None for no round, else whether it closes a pause."""
        self.due = False
        if lag:
            self._input_seen_at = time.monotonic()
            return False
        # Ticks jitter, so the next one may come a little short of a whole interval later.
        quiet = time.monotonic() - self._input_seen_at > 0.8 * self._settings.match_interval
        return True if quiet and report.needs_closing(self._settings) else None
