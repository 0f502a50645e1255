"""Service-wide totals, and when they call for more than incremental work.

Every shard gets the same totals in a round, so all reach the same verdict without asking.
"""

from dataclasses import dataclass

import numpy as np

from slim_stream.linkage import rows as R
from slim_stream.linkage.records import Ints
from slim_stream.stages.mail import Mail, Step
from slim_stream.stages.state import State

IDF_DRIFT = 0.01  # of an entity count, while records flow
SURVEY_AFTER_FLOWING = 0.5  # share of the records changed since the data was last looked over
SURVEY_AFTER_PAUSED = 0.03


@dataclass(frozen=True)
class Census:
    paused: bool  # no input for an interval: make everything exact
    records: list[int]
    records_in_play: list[int]
    entities: list[int]
    changes: int
    erased: Ints
    expired: bool


def census(mail: Mail) -> Census:
    letters = mail.read(Step.HISTORY)
    shares = letters["census"]
    return Census(
        paused=mail.read(Step.START)["paused"][0],
        erased=R.unique(np.concatenate(letters["erased"])),
        expired=any(letters["expired"]),
        **{name: np.sum([share[name] for share in shares], axis=0).tolist() for name in shares[0]},
    )


def renew(state: State, now: Census) -> tuple[bool, bool]:
    """Whether to survey the data afresh, and whether every sum must then be taken again."""
    head = state.head
    head.changes_since_survey += now.changes
    share = SURVEY_AFTER_PAUSED if now.paused else SURVEY_AFTER_FLOWING
    survey = head.changes_since_survey > share * head.surveyed_records
    survey |= state.learns and len(now.erased) > 0 and now.changes > 0  # a model knows places
    if survey:
        head.surveyed_records, head.changes_since_survey = sum(now.records_in_play), 0

    drift = 0 if now.paused else IDF_DRIFT
    counts = zip(now.entities, head.scored_entities, strict=True)
    drifted = any(abs(count - scored) > drift * scored for count, scored in counts)
    if drifted:
        head.scored_entities = now.entities
    return survey, drifted if state.settings.method == "slim" else survey and state.learns
