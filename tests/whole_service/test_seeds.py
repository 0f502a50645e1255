import pytest

from slim_stream.geo.records import Records
from slim_stream.geo.watermark import Witnesses
from slim_stream.stages import erasure, history
from slim_stream.tables.arrays import HIGHEST, union
from slim_stream.tables.stored import StoredTable
from tests.whole_service.run import simulate


@pytest.mark.parametrize("seed", range(40))
def test_every_guarantee_holds(seed):
    assert simulate(seed)["commits"]


def purge_blocks_whatever_the_key(monkeypatch):
    def purge(table, entities):
        if table.kind.entity_columns():
            table._purge_blocks(entities)

    monkeypatch.setattr(StoredTable, "purge", purge)


def let_event_time_run_ahead(monkeypatch):
    real = Witnesses.among
    monkeypatch.setattr(Witnesses, "among", lambda records, _: real(records, HIGHEST))


def erase_all_that_a_round_has_seen(monkeypatch):
    def keep_records(state, inputs, *rest):
        arrived = Records.stack(each.records for each in inputs).sorted()
        erased = union(*(each.erasures.entity for each in inputs))
        seen = Records.stack([state.records.of(erased), arrived.of(erased)])
        with monkeypatch.context() as patch:
            patch.setattr(erasure, "_arrived_before", lambda *_: seen)
            return real(state, inputs, *rest)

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
