import random

import numpy as np
import pytest

from slim_stream.candidates.nomination import Pairs
from slim_stream.errors import SlimError
from slim_stream.stages import names
from slim_stream.tables import codec, stored
from slim_stream.tables.delta import Delta
from slim_stream.tables.pages import PIECE_BYTES, BlockCache, Pages, new_blocks
from slim_stream.tables.table import Column, Ranges, Table, key, value


class EntitiesInKey(Table):
    first: Column = key(entity=True)
    second: Column = key(entity=True)
    third: Column = value()


class EntityInValue(Table):
    first: Column = key(entity=True)
    second: Column = key()
    third: Column = value(entity=True)


def commit(pages, store):
    for name, data in pages.take_writes().items():
        store.pop(name, None) if data is None else store.update({name: data})


@pytest.mark.parametrize("seed", range(8))
def test_a_stored_table_behaves_as_a_dictionary(seed, monkeypatch):
    monkeypatch.setattr(stored, "BLOCK_BYTES", 160)
    chance, store, plain = random.Random(seed), {}, {}
    kind = EntitiesInKey if seed % 2 else EntityInValue
    for _ in range(60):
        pages = Pages(store.get, BlockCache(1000))
        table = stored.StoredTable(pages, "t", kind)
        firsts = chance.choice([range(9), range(9), range(5), range(4, 9), range(7, 9)])
        keys = sorted(
            {
                (chance.choice(firsts), chance.randrange(-9, 9))
                for _ in range(chance.choice([1, 5, 60]))
            }
        )
        delta = [(*key, chance.randrange(12), chance.random() < 0.7) for key in keys]
        (table.pile if chance.random() < 0.1 else table.apply)(Delta(kind, np.array(delta)))
        for *at, third, live in delta:
            plain.update({tuple(at): third}) if live else plain.pop(tuple(at), None)
        if chance.random() < 0.1:
            table.compact()
        elif chance.random() < 0.2:
            table.purge(np.array([chance.randrange(9)]))

        rows = sorted([*key, value] for key, value in plain.items())
        assert table.scan().rows.tolist() == rows
        sliced, first = [], 0
        while first is not None:
            some, first = table.slice_from(first, chance.randint(1, 40))
            sliced += some.rows.tolist()
        assert sliced == rows
        ranges = [
            (first, low, low + chance.randrange(8))
            for first in range(10)
            for low in (-9, 1)
            if chance.random() < 0.5
        ]
        within = [
            row for row in rows if any(row[0] == a and b <= row[1] <= c for a, b, c in ranges)
        ]
        assert (
            table.select(Ranges.wrap(np.array(ranges, np.int64).reshape(-1, 3))).rows.tolist()
            == within
        )
        assert table.at(Pairs.wrap(np.array(keys))).third.tolist() == [
            plain.get(key, 0) for key in keys
        ]
        commit(pages, store)
        assert table.stored_bytes == sum(
            len(v) for k, v in store.items() if k.startswith(b"block/")
        )


def test_slices_that_go_on_in_order_are_written_about_once(monkeypatch):
    monkeypatch.setattr(stored, "BLOCK_BYTES", 320)
    store, written = {}, 0
    pages = Pages(store.get, BlockCache())
    table = stored.StoredTable(pages, "t", EntitiesInKey)
    for start in range(0, 3200, 100):
        firsts = np.arange(max(0, start - 5), start + 100)  # each overlaps the last a little
        table.put(EntitiesInKey(first=firsts, second=0, third=start))
        written += len(new_blocks(pages._writes))
        commit(pages, store)
    assert table.scan().third.tolist() == [min(3100, (n + 5) // 100 * 100) for n in range(3200)]
    assert len(table.runs()) == 1
    assert written <= 1.2 * 320


def test_a_large_value_is_stored_in_pieces_and_shrinks_again():
    store, noise = {}, np.random.default_rng(0).integers(0, 2**62, 300_000)
    pages = Pages(store.get, BlockCache())
    pages.put("model", {"noise": noise})
    commit(pages, store)
    assert max(map(len, store.values())) <= PIECE_BYTES
    assert np.array_equal(pages.get("model")["noise"], noise)
    pages.put("model", 1)
    commit(pages, store)
    assert (len(store), pages.get("model")) == (1, 1)


def test_a_newer_format_is_refused():
    with pytest.raises(SlimError, match="upgrade"):
        codec.decode(bytes([codec.FORMAT + 1]) + codec.encode({})[1:])


def test_ids_come_back_as_they_were():
    ids = dict(enumerate(["a", "12345678", "nul\0", "東京 タクシー/7", "ÿ" * 128]))
    assert names.from_table(names.to_table(ids)) == ids
