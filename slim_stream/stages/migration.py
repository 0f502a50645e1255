"""From an older format to this one: all that is derived is rebuilt from the stored records.

A migration is a run of rounds, so it is as safe against crashes and shard moves as any other work.
They take no input and, but for the last, publish nothing.

    salvage   only if the older release stopped in mid-round: keep that round's records, erasures
              and ids, and skip its other work
    reset     drop the derived tables, then go on as ``rebuild``
    rebuild   treat the next slice of the stored records as new
    publish   learn and score afresh, and publish what differs from the links that stood

So a new format needs code only where it changes a table in ``State.SOURCES``, the intake messages
or an embedded service's waiting requests. That code is in ``format_1.py`` and its like.
"""

from slim_stream.geo.records import Records
from slim_stream.stages import expiry, format_1
from slim_stream.stages.inbox import Inbox, Outbox
from slim_stream.stages.keeping import RecordChanges, keep_records
from slim_stream.stages.messages import Admitted, NewInput, Phase
from slim_stream.stages.report import Report
from slim_stream.stages.routing import MATCHER
from slim_stream.stages.state import Head, State
from slim_stream.tables import codec

ROUND_RECORDS = 1_000_000  # rebuilt in a round, by all shards together


def next_phase(state: State, report: Report) -> Phase | None:
    if state.is_outdated:
        return "reset"
    if report.rebuilt is None:
        return None
    return "rebuild" if report.rebuilt < 1 else "publish"


def salvage(state: State, inbox: Inbox, outbox: Outbox, window_ms: int) -> None:
    """In place of the history stage, in a round that an older release began."""
    inputs = inbox.read(NewInput)
    if inbox.format == 1:
        format_1.upgrade(state)
        inputs = list(map(format_1.new_input, inputs))
    else:
        expiry.move_horizon(state, inbox, window_ms)
    changes = keep_records(state, inputs, horizon_moved=False)  # the last round expires records
    ids = {key: changes.ids[key] for key in changes.added.firsts().tolist()}
    outbox.send(MATCHER, Admitted(ids, changes.dropped))


def reset(state: State) -> None:
    if state.head.format == 1:
        format_1.upgrade(state)
    state.drop_derived()
    kept = {name: getattr(state.head, name) for name in Head.SOURCES}
    state.head = Head(format=codec.FORMAT, rebuild_from=0, **kept)


def next_slice(state: State) -> RecordChanges:
    records, head = Records.blank(), state.head
    if head.rebuild_from is not None:
        size = max(1, ROUND_RECORDS // state.shards)
        records, head.rebuild_from = state.records.slice_from(head.rebuild_from, size)
    return RecordChanges(added=records)
