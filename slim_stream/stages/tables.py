"""The tables that only the service has. ``state.py`` says which shard holds which."""

from slim_stream.candidates.nomination import Partners
from slim_stream.tables.table import Column, Table, key, value


class Entities(Table):
    entity: Column = key(entity=True)
    records: Column = value()
    track_size: Column = value()  # in rows


class TrackSizes(Table):
    entity: Column = key(entity=True)
    size: Column = value()


class Erasures(Table):
    """The latest of each entity. Like its cutoff, it outlives the entity and is not purged."""

    entity: Column = key()
    arrival: Column = value()  # the message's timestamp
    position: Column = value()  # which orders the items of one instant


class Cutoffs(Table):
    entity: Column = key()
    time: Column = value()  # records dated up to this are dropped


class EarlyRecords(Table):
    """Each record that is dated after its own arrival. ``erasure.py`` says why they matter."""

    entity: Column = key(entity=True)
    arrival: Column = key()
    position: Column = key()
    time: Column = key()


class Nominations(Partners):
    """Kept at both ends: the left scores the pair, and the right shares its track."""

    by: Column = key()  # the side of the end that nominates


class Holders(Table):
    """Who has each bin. The size of a bin's group is its document frequency."""

    window_and_side: Column = key()
    cell: Column = key()
    entity: Column = key(entity=True)
    weight: Column = value()


class Names(Table):
    """Ids in words of eight bytes, so that they are stored like everything else."""

    entity: Column = key(entity=True)
    position: Column = key()
    word: Column = value()


class VerdictLog(Table):
    """Every verdict as it was sent, the refused and the withdrawals too."""

    arrival: Column = key()
    position: Column = key()
    left: Column = key(entity=True)
    right: Column = key(entity=True)
    since: Column = key()
    until: Column = key()
    kind: Column = key()


class Links(Table):
    left: Column = key(entity=True)
    right: Column = value(entity=True)
    score_bits: Column = value()  # of a float
    probability_bits: Column = value()  # NaN where the method gives none
    version: Column = value()
