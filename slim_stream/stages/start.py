"""What the matcher tells every shard when it starts a round."""

from dataclasses import dataclass, replace
from typing import Literal

import msgspec

from slim_stream.stages.mail import Mail, Step

# The rounds of a migration, in order. ``migration.py`` says what each does.
Phase = Literal["salvage", "reset", "rebuild", "publish"]


@dataclass(frozen=True)
class Start:
    paused: bool  # no input for an interval: take none, and make everything exact
    retention_s: float | None = None  # the matcher's, so that workers cannot disagree
    rewind_to_ms: int | None = None  # draw the watermark anew from the records held, up to this
    migration: Phase | None = None

    @classmethod
    def of(cls, mail: Mail) -> "Start":
        if mail.format == 1:
            return cls(paused=False, migration="salvage")
        start = msgspec.convert(mail.read(Step.START)["start"][0], cls)
        return replace(start, migration="salvage") if mail.is_outdated else start

    @property
    def takes_input(self) -> bool:
        return not self.paused and self.migration is None
