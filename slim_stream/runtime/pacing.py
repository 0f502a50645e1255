"""When the matcher starts a round."""

import math

from slim_stream.settings import Settings
from slim_stream.stages.report import Report

ROUND_RECORDS = 1_000_000
SYNC_POLL_S = 0.05


def round_records(held: int) -> int:
    """The most that one round takes in, which bounds its memory."""
    return max(ROUND_RECORDS, held // 4)


class Pacer:
    """A round starts on a tick if input waits, and at once after one that left a backlog.

    When input has paused for an interval, one more round makes the links exact. Times are seconds
    on any steady clock.
    """

    def __init__(self, settings: Settings, now: float) -> None:
        self._settings, self._input_seen_at = settings, now
        self.due = True  # set on each tick

    def hurry(self) -> None:
        """Somebody is waiting: take what there is, or close the pause, without delay."""
        self.due, self._input_seen_at = True, -math.inf

    def wants_look(self, report: Report) -> bool:
        return self.due or report.backlog

    def next_round(self, report: Report, input_waits: bool, now: float) -> bool | None:
        """None for no round, else whether it closes a pause."""
        self.due = False
        if input_waits:
            self._input_seen_at = now
            return False
        # Ticks jitter, so the next one may come a little short of a whole interval later.
        quiet = now - self._input_seen_at > 0.8 * self._settings.match_interval
        return (
            True if report.migrating or (quiet and report.needs_closing(self._settings)) else None
        )
