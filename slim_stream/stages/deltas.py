"""Changes to a sorted table. A delta is its rows with one more column: 1 to set, 0 to delete.

A delta says what rows are, never how much to add, so applying one twice changes nothing.
"""

from collections.abc import Iterable

import numpy as np

from slim_stream.linkage import rows as R
from slim_stream.linkage.compiled import kernel
from slim_stream.linkage.records import Ints, Rows


def puts(rows: Rows) -> Rows:
    return R.table(rows, 1)


def deletes(rows: Rows) -> Rows:
    return R.table(rows, 0)


def live(delta: Rows) -> Rows:
    """The rows that a delta sets."""
    return folded([[delta]], delta.shape[1] - 1, 1, keep_deletes=False)


def folded(layers: list[list[Rows]], width: int, keys: int, keep_deletes: bool) -> Rows:
    """What deltas come to, oldest first and each given in pieces: a delta, or else plain rows."""
    stacked = R.stack([piece for layer in layers for piece in layer], width + 1)
    stops = np.cumsum([0] + [sum(map(len, layer)) for layer in layers])
    result = np.empty((len(stacked), width + keep_deletes), np.int64)
    return result[: _fold(stacked, stops[:-1].copy(), stops[1:], keys, result)]


def between(old: Rows, new: Rows, keys: int) -> Rows:
    """The least delta that turns one table into the other."""
    if not len(old) or not len(new):
        return puts(new) if len(new) else deletes(old)
    width = old.shape[1]
    return R.merge(deletes(R.without(old, new, width)), puts(R.without(new, old, width)), keys)


def applied(rows: Rows, delta: Rows, keys: int) -> Rows:
    if not len(delta):
        return rows
    gone = R.where(delta, delta[:, -1] == 0)
    return R.merge(R.without(rows, gone, keys) if len(gone) else rows, live(delta), keys)


def combined(deltas: Iterable[Rows], keys: int) -> Rows:
    """One sorted delta from several that share no key."""
    parts = list(deltas)
    return R.sort(R.stack(parts, parts[0].shape[1]), keys)


def shard_of(keys: Ints, shards: int) -> Ints:
    """Keys are hashes already, but for their two low bits."""
    return (keys >> 2) % shards


def routed(rows: Rows, keys: Ints, shards: int) -> list[Rows]:
    """The rows for each shard, in their order."""
    owners = shard_of(keys, shards)
    return [R.where(rows, owners == shard) for shard in range(shards)]


def counts_of(rows: Rows, firsts: Ints) -> Ints:
    """How many rows have each of these first columns."""
    return np.diff(R.spans(rows, R.whole(firsts)))[:, 0]


@kernel
def _fold(stacked: Rows, heads: Ints, stops: Ints, keys: int, result: Rows) -> int:
    out, flag = 0, stacked.shape[1] - 1
    while True:
        # The layer with the least row leads, and is copied until it meets the runner-up's.
        lead = rival = -1
        for layer in range(len(heads) - 1, -1, -1):
            if lead >= 0 and heads[layer] < stops[layer]:
                heads[layer] += R.compare(stacked, heads[layer], stacked, heads[lead], keys) == 0
            if heads[layer] == stops[layer]:
                continue
            row = heads[layer]
            if lead < 0 or R.compare(stacked, row, stacked, heads[lead], keys) < 0:
                lead, rival = layer, heads[lead] if lead >= 0 else -1
            elif rival < 0 or R.compare(stacked, row, stacked, rival, keys) < 0:
                rival = row
        if lead < 0:
            return out
        row = heads[lead]
        while row < stops[lead] and (
            rival < 0 or R.compare(stacked, row, stacked, rival, keys) < 0
        ):
            for column in range(result.shape[1]):
                result[out, column] = stacked[row, column]
            out += 1 if result.shape[1] > flag else stacked[row, flag]
            row += 1
        heads[lead] = row
