"""Where format 1 differs from the present one in what a migration cannot rebuild."""

import numpy as np

from slim_stream.geo.records import Records
from slim_stream.geo.watermark import Witnesses
from slim_stream.stages.arrivals import Arrivals
from slim_stream.stages.messages import NewInput
from slim_stream.stages.state import State
from slim_stream.stages.tables import Cutoffs, EarlyRecords, Erasures, Links
from slim_stream.tables.arrays import LOWEST, Rows, among
from slim_stream.tables.codec import Body
from slim_stream.tables.delta import Delta


def new_input(message: NewInput) -> NewInput:
    """From the intake of a round that was left unfinished."""
    if not len(message.records) + len(message.erasures):  # as any from a newer shard is
        return message
    erasures = _erasures(message.erasures.rows)
    ids = [message.format_1_ids[key] for key in message.records.firsts().tolist()]
    return NewInput(message.records, erasures, _early(message.records), ids)


def request(body: Body) -> Arrivals:
    """One that an embedded service had not yet taken."""
    records = Records.stack(map(Records.wrap, body["records"])).sorted()
    ((time_s, _),) = body["times"]
    return Arrivals(
        records=[records],
        ids=body["ids"],
        erasures=[_erasures(np.array(body["erasures"], np.int64).reshape(-1, 2))],
        early=[_early(records)],
        witnesses=[Witnesses.among(records, int(time_s * 1000))],
        refusals=body["refusals"],
        times=body["times"],
        count=body["count"],
    )


def links(state: State) -> Links:
    """The published links. In format 1, erasing a right id could bring back an overwritten one."""
    named, found = state.names.scan().firsts(), Links.blank()
    for run in state.links.runs():
        both_named = among(run.touched.left, named) & among(run.touched.right, named)
        found = run[both_named | ~run.stands].applied_to(found)
    newest_first = found[np.argsort(-found.version, kind="stable")]
    return newest_first[np.unique(newest_first.right, return_index=True)[1]].sorted()


def upgrade(state: State) -> None:
    """Doing it twice changes nothing."""
    state.early.put(EarlyRecords.stack(map(_early, state.records.slices())))
    state.links.apply(Delta.between(state.links.scan(), links(state)))
    state.head.horizon_ms = LOWEST  # wrong clocks may have set it


def _early(records: Records) -> EarlyRecords:
    """It kept no arrival times: its records count as having come before any erasure."""
    latest = records.last_of_each(Records.entity)
    return EarlyRecords(entity=latest.entity, arrival=LOWEST, position=0, time=latest.time)


def _erasures(rows: Rows) -> Erasures:
    """Its erasures had a time, and no position."""
    return Erasures.extending(Cutoffs.wrap(rows), 0)
