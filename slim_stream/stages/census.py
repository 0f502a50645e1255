"""Service-wide totals, and when they call for more than incremental work.

Every shard gets the same totals in a round, so all reach the same verdict without asking.
"""

from dataclasses import dataclass

import numpy as np

from slim_stream.linkage import rows as R
from slim_stream.linkage.records import Ints
from slim_stream.stages.mail import Mail, Step
from slim_stream.stages.start import Start
from slim_stream.stages.state import State

IDF_DRIFT = 0.01  # of an entity count, while records flow
# The data is looked over as a whole when this share of its records has changed since the last time.
SURVEY_WHEN_PAUSED = 0.03
SURVEY_WHEN_FLOWING = 0.5
SURVEY_WHEN_AMPLE = 3.0  # past so many records, more from the same entities teach little
AMPLE_RECORDS = 200_000


@dataclass(frozen=True)
class Census:
    paused: bool  # no input for an interval: make everything exact
    afresh: bool  # a migration ends: keep nothing that was learned or left behind on the way
    records: list[int]
    records_in_play: list[int]
    entities: list[int]
    changes: int
    removed: int  # records erased or expired
    erased: Ints
    expired: bool


def census(mail: Mail) -> Census:
    start, letters = Start.of(mail), mail.read(Step.HISTORY)
    shares = letters["census"]
    return Census(
        paused=start.paused,
        afresh=start.migration == "publish",
        erased=R.unique(np.concatenate(letters["erased"])),
        expired=any(letters["expired"]),
        **{name: np.sum([share[name] for share in shares], axis=0).tolist() for name in shares[0]},
    )


def renew(state: State, now: Census) -> tuple[bool, bool]:
    """Whether to survey the data afresh, and whether every sum must then be taken again."""
    head = state.head
    head.changes_since_survey += now.changes
    survey, drifted = _overdue(state, now.entities, now.paused)
    survey |= now.afresh or (state.learns and now.removed > 0)  # a model knows places
    if survey:
        head.surveyed_records, head.changes_since_survey = sum(now.records_in_play), 0
        head.surveyed_entities = sum(now.entities)
    if drifted:
        head.scored_entities = now.entities
    return survey, drifted or (survey and state.learns)


def pause_needs_shards(state: State, entities: list[int]) -> bool:
    """If not, the matcher's edges are exact as they stand."""
    return any(_overdue(state, entities, paused=True))


def _overdue(state: State, entities: list[int], paused: bool) -> tuple[bool, bool]:
    head = state.head
    same_entities = sum(entities) <= (1 + SURVEY_WHEN_FLOWING) * head.surveyed_entities
    ample = head.surveyed_records > AMPLE_RECORDS and same_entities
    flowing_share = SURVEY_WHEN_AMPLE if ample else SURVEY_WHEN_FLOWING
    share, drift = (SURVEY_WHEN_PAUSED, 0) if paused else (flowing_share, IDF_DRIFT)
    counts = zip(entities, head.scored_entities, strict=True)
    drifted = any(abs(count - scored) > drift * scored for count, scored in counts)
    survey = head.changes_since_survey > share * head.surveyed_records
    return survey, drifted and state.settings.method == "slim"
