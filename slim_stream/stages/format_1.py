"""Where format 1 differs from the present one in what a migration cannot rebuild."""

import numpy as np

from slim_stream.linkage import retention
from slim_stream.linkage import rows as R
from slim_stream.linkage.records import ENTITY, TIME, Rows
from slim_stream.stages import deltas
from slim_stream.stages.arrivals import Arrivals
from slim_stream.stages.codec import Body
from slim_stream.stages.publishing import VERSION
from slim_stream.stages.state import State


def early(records: Rows) -> Rows:
    """It kept no arrival times: its sorted records count as having come before any erasure."""
    latest = retention.latest_records(records)
    return R.table(latest[:, ENTITY], R.LOWEST, 0, latest[:, TIME])


def erasures(rows: Rows) -> Rows:
    """Its erasures had no position."""
    return R.table(rows, 0) if rows.shape[1] == 2 else rows


def request(body: Body) -> Arrivals:
    """One that an embedded service had not yet taken."""
    records = R.sort(R.stack(body["records"], 3), 3)
    ((time_s, _),) = body["times"]
    return Arrivals(
        records=[records],
        ids=body["ids"],
        erasures=[erasures(np.array(body["erasures"], np.int64).reshape(-1, 2))],
        early=[early(records)],
        witnesses=[retention.witnesses(records[:, ENTITY], records[:, TIME], int(time_s * 1000))],
        refusals=body["refusals"],
        times=body["times"],
        count=body["count"],
    )


def links(state: State) -> Rows:
    """The published links. In format 1, erasing a right id could bring back an overwritten one."""
    named = R.unique(state.names.scan()[:, ENTITY])
    layers = [
        [R.where(run, (run[:, -1] == 0) | (R.among(run[:, 0], named) & R.among(run[:, 1], named)))]
        for run in state.links.runs()
    ]
    rows = deltas.folded(layers, state.links.width, state.links.keys, keep_deletes=False)
    newest_first = rows[np.argsort(-rows[:, VERSION], kind="stable")]
    return R.sort(newest_first[np.unique(newest_first[:, 1], return_index=True)[1]], 1)


def upgrade(state: State) -> None:
    state.early.apply(deltas.puts(R.stack([early(each) for each in state.records.slices()], 4)))
    state.links.apply(deltas.between(state.links.scan(), links(state), 1))
