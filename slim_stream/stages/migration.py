"""From an older format to this one: all that is derived is rebuilt from the stored records.

A migration is a run of rounds, so it is as safe against crashes and shard moves as any other work.
They take no input and, but for the last, publish nothing.

    salvage   only if the older release stopped in mid-round: keep that round's records, erasures
              and ids, and skip its other work
    reset     drop the derived tables, then go on as ``rebuild``
    rebuild   treat the next slice of the stored records as new
    publish   learn and score afresh, and publish what differs from the links that stood

So a new format needs code only where it changes a table in ``State.SOURCES``, the intake letters
or an embedded service's waiting requests. That code is in ``format_1.py`` and its like.
"""

from dataclasses import replace

import numpy as np

from slim_stream.linkage import rows as R
from slim_stream.linkage.records import ENTITY
from slim_stream.stages import codec, expiry, format_1
from slim_stream.stages.codec import Body
from slim_stream.stages.keeping import Kept, admit
from slim_stream.stages.mail import MATCHER, Mail, Step
from slim_stream.stages.report import Report
from slim_stream.stages.start import Phase, Start
from slim_stream.stages.state import Head, State

ROUND_RECORDS = 1_000_000  # rebuilt in a round, by all shards together


def next_phase(state: State, report: Report) -> Phase | None:
    if state.is_outdated:
        return "reset"
    if report.rebuilt is None:
        return None
    return "rebuild" if report.rebuilt < 1 else "publish"


def salvage(state: State, mail: Mail, step: Step) -> list[Body]:
    """A step after intake, in a round that an older release began."""
    letters: list[Body] = [{} for _ in range(1 if step == Step.SCORING else state.shards)]
    if step == Step.HISTORY:
        intake = mail.read(Step.INTAKE)
        arrived = R.distinct(R.stack(intake["records"], 3), 3)
        early = intake["early"]
        if mail.format == 1:
            early += [format_1.early(each) for each in (arrived, *state.records.slices())]
            state.head.horizon_ms = R.LOWEST  # wrong clocks may have set it
        else:
            expiry.move_horizon(state, Start.of(mail), intake)  # the last round expires records
        erasures = R.stack([format_1.erasures(each) for each in intake["erasures"]], 3)
        kept = admit(state, arrived, erasures, R.stack(early, 4), expired=False)
        ids = {key: entity for some in intake["ids"] for key, entity in some.items()}
        added = R.unique(kept.added[:, ENTITY]).tolist()
        letters[MATCHER] = {"ids": {key: ids[key] for key in added}, "refusals": kept.refusals}
    return letters


def reset(state: State) -> None:
    if state.head.format == 1:
        format_1.upgrade(state)
    state.drop_derived()
    kept = {name: getattr(state.head, name) for name in Head.SOURCES}
    state.head = replace(Head(**kept), format=codec.FORMAT, rebuild_from=0)


def next_slice(state: State) -> Kept:
    records, head = R.empty(3), state.head
    if head.rebuild_from is not None:
        size = max(1, ROUND_RECORDS // state.shards)
        records, head.rebuild_from = state.records.slice_from(head.rebuild_from, size)
    return Kept(added=records, removed=R.empty(3), erased=np.empty(0, np.int64))
