import numpy as np
import pytest

from slim_stream.linkage import retention
from slim_stream.linkage import rows as R
from slim_stream.stages import erasure, history
from slim_stream.stages.relation import Relation
from tests.whole_service.run import simulate


@pytest.mark.parametrize("seed", range(40))
def test_every_guarantee_holds(seed):
    assert simulate(seed)["commits"]


def purge_blocks_whatever_the_key(monkeypatch):
    monkeypatch.setattr(Relation, "purge", Relation._purge_blocks)


def let_event_time_run_ahead(monkeypatch):
    real = retention.witnesses
    monkeypatch.setattr(retention, "witnesses", lambda keys, times, _: real(keys, times, R.HIGHEST))


def erase_all_that_a_round_has_seen(monkeypatch):
    def keep_records(state, start, intake):
        arrived = R.stack(intake["records"], 3)
        erased = R.unique(R.stack(intake["erasures"], 3)[:, 0])
        seen = np.vstack([state.records.of(erased), arrived[R.among(arrived[:, 0], erased)]])
        with monkeypatch.context() as patch:
            dated = R.table(seen[:, 0], 0, 0, seen[:, 1])
            patch.setattr(erasure, "_arrived_before", lambda *_: dated)
            return real(state, start, intake)

    real = history.keep_records
    monkeypatch.setattr(history, "keep_records", keep_records)


@pytest.mark.parametrize(
    "plant",
    [purge_blocks_whatever_the_key, let_event_time_run_ahead, erase_all_that_a_round_has_seen],
)
def test_it_finds_a_planted_fault(monkeypatch, plant):
    plant(monkeypatch)
    with pytest.raises((AssertionError, KeyError)):
        for seed in range(100):
            simulate(seed)
