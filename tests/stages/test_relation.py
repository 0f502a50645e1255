import random

import numpy as np
import pytest

from slim_stream.errors import SlimError
from slim_stream.stages import codec, names, relation
from slim_stream.stages.pages import PIECE_BYTES, BlockCache, Pages


def commit(pages, store):
    for key, value in pages.take_writes().items():
        store.pop(key, None) if value is None else store.update({key: value})


@pytest.mark.parametrize("seed", range(8))
def test_a_relation_behaves_as_a_dictionary(seed, monkeypatch):
    monkeypatch.setattr(relation, "BLOCK_BYTES", 160)
    chance, store, plain = random.Random(seed), {}, {}
    for _ in range(60):
        pages = Pages(store.get, BlockCache(1000))
        table = relation.Relation(pages, "t", 3, 2)
        keys = sorted(
            {
                (chance.randrange(9), chance.randrange(-9, 9))
                for _ in range(chance.choice([1, 5, 60]))
            }
        )
        delta = [(*key, chance.randrange(12), chance.random() < 0.7) for key in keys]
        table.apply(np.array(delta, np.int64))
        for *key, value, live in delta:
            plain.update({tuple(key): value}) if live else plain.pop(tuple(key), None)
        if chance.random() < 0.1:
            table.compact()
        elif chance.random() < 0.2:
            table.purge(np.array([chance.randrange(9)]), chance.choice([(0, 1), (0, 2)]))

        rows = sorted([*key, value] for key, value in plain.items())
        assert table.scan().tolist() == rows
        sliced, first = [], 0
        while first is not None:
            some, first = table.slice_from(first, chance.randint(1, 40))
            sliced += some.tolist()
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
        assert table.select(np.array(ranges, np.int64).reshape(-1, 3)).tolist() == within
        assert table.values(np.array(keys))[:, 0].tolist() == [plain.get(key, 0) for key in keys]
        commit(pages, store)
        assert table.stored_bytes == sum(
            len(v) for k, v in store.items() if k.startswith(b"block/")
        )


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
    assert names.from_rows(names.to_rows(ids)) == ids
