"""Slow twins of the compiled kernels, on sets and dicts, written to read like the paper.

A record is (entity, time in milliseconds, packed place), and a history maps each bin
(window, cell) to its weight. Cells come from s2sphere. Only the distance between cells, the hash
and a region's shares are borrowed from the package, so that ties fall the same way; each is held
to an oracle of its own.
"""

import math
from collections import Counter, defaultdict
from functools import cache
from itertools import product

import numpy as np
import s2sphere
from scipy.special import lambertw

from slim_stream.geo.cells import cell_distance_km
from slim_stream.geo.places import EARTH_RADIUS_KM, pack_places, unpack_places
from slim_stream.geo.records import Records
from slim_stream.geo.regions import WHOLE, spread
from slim_stream.tables.compiled import mix

RIGHT_KEY = 1 << 62  # keys from here up are on the right side


def rows(tuples, width):
    return np.array(list(tuples), np.int64).reshape(-1, width)


def table(kind, tuples):
    return kind.wrap(rows(tuples, len(kind.COLUMNS)))


def tuples(table):
    return [tuple(row) for row in getattr(table, "rows", table).tolist()]


def record(entity, time_s, lat, lon, accuracy_m=math.nan):
    (place,) = pack_places(*np.array([[lat], [lon], [accuracy_m]], float)).tolist()
    return entity, round(time_s * 1000), place


def by_entity(records):
    grouped = defaultdict(list)
    for row in sorted(set(records)):
        grouped[row[0]].append(row)
    return dict(grouped)


# Cells


def s2_cell(lat, lon, level):
    return s2sphere.CellId.from_lat_lng(s2sphere.LatLng.from_degrees(lat, lon)).parent(level)


def cell_number(cell_id):
    face, i, j, _ = cell_id.to_face_ij_orientation()
    size = cell_id.get_size_ij()
    return face << 60 | i // size * size << 30 | j // size * size


@cache
def cell_of(place, level):
    lat, lon = unpack_places(np.array(place))
    return cell_number(s2_cell(float(lat), float(lon), level))


def border(cell_id, points):
    """Unit vectors along the four edges of a cell, so many an edge."""
    shape = s2sphere.Cell(cell_id)
    corners = np.array([[shape.get_vertex(k)[axis] for axis in range(3)] for k in range(4)])
    along = np.linspace(0, 1, points, endpoint=False)[:, None, None]
    chords = ((1 - along) * corners + along * np.roll(corners, -1, axis=0)).reshape(-1, 3)
    return chords / np.linalg.norm(chords, axis=1, keepdims=True)


def sampled_distance_km(first, second, points):
    gaps = border(first, points)[:, None] - border(second, points)
    return 2 * EARTH_RADIUS_KM * math.asin(min(1, np.linalg.norm(gaps, axis=2).min() / 2))


def fmix64(value):
    bits = value % 2**64
    for factor in (0xFF51AFD7ED558CCD, 0xC4CEB9FE1A85EC53):
        bits = (bits ^ bits >> 33) * factor % 2**64
    bits ^= bits >> 33
    return bits - 2**64 * (bits >= 2**63)


# Histories (section 2.3)


def cell_counts(records, span_ms, level):
    """The weight of one entity's records in each (run of ``span_ms``, cell)."""
    counts = Counter()
    for row in records:
        _, time_ms, place = row
        if place & 63:
            for _, cell, weight in spread(table(Records, [row]), level).rows.tolist():
                counts[time_ms // span_ms, cell] += weight
        else:
            counts[time_ms // span_ms, cell_of(place, level)] += WHOLE
    return counts


def history(records, window_ms, level):
    counts = cell_counts(records, window_ms, level)
    return {bin_: min(weight, WHOLE) for bin_, weight in counts.items()}


# Signatures and bands (section 4)


def signature(records, query_ms, level):
    """The dominating cell of each query that holds a record."""
    counts = cell_counts(records, query_ms, level)
    dominating = {}
    for query, cell in sorted(counts, key=lambda bin_: (-counts[bin_], bin_)):
        dominating.setdefault(query, cell)
    return dominating


def rows_per_band(length, t):
    return max(1, round(length / math.exp(lambertw(-length * math.log(t)).real)))


def bands(dominating, rows_in_band):
    """Each band as the tuple of its (query, cell), with the placeholders left out."""
    found = defaultdict(list)
    for query, cell in sorted(dominating.items()):
        found[query // rows_in_band].append((query, cell))
    return {tuple(band) for band in found.values()}


# Candidates


def size_class(count):
    return max(bound for k in range(120) if (bound := int(2 ** (k / 3) + 1e-6)) <= count)


def visits(records, kinds):
    """Every (level, span, end of the time step, cell) that an entity is seen in."""
    return {
        (level, span_s, span_s and (time_ms // (span_s * 1000) + 1) * span_s, cell_of(place, level))
        for _, time_ms, place in records
        for level, span_s in kinds
    }


def visit_key(level, span_s, end_s, cell):
    def hashed(value):
        return mix((value + 2**63) % 2**64 - 2**63)

    kept = 2**30 - 2 ** (30 - level)
    salt = hashed(hashed(7 << 60 | kept << 30 | kept) + span_s * 1000)
    if span_s:
        salt = hashed(salt + end_s * 1000)
    return hashed(salt + cell) % 2**62 // 4 * 4


def visit_keys(records, plan):
    size = size_class(len(records))
    bound = 2**62 // size * min(size, plan.budget)
    return {key for visit in visits(records, plan.visits) if (key := visit_key(*visit)) < bound}


def vote_weight(records, plan):
    return int(4096 / math.sqrt(min(size_class(len(records)), plan.budget)))


def buckets(keys_of, limit):
    """The (left members, right members) of each bucket that is not hot."""
    members = defaultdict(lambda: ([], []))
    for entity, keys in keys_of.items():
        for key in keys:
            members[key][entity >= RIGHT_KEY].append(entity)
    return [(left, right) for left, right in members.values() if len(left) * len(right) <= limit]


def band_pairs(keys_of, limit):
    return {pair for left, right in buckets(keys_of, limit) for pair in product(left, right)}


def nominations(keys_of, weights, limit, plan):
    """(entity, partner) for each entity's best partners by rare visits."""
    votes = defaultdict(Counter)
    for left, right in buckets(keys_of, limit):
        for u, v in product(left, right):
            vote = int(65_536 / math.sqrt(len(left) * len(right))) + 1
            votes[u][v] += vote * weights[v]
            votes[v][u] += vote * weights[u]
    return {
        (entity, partner)
        for entity, tally in votes.items()
        for rank, partner in enumerate(
            sorted(tally, key=lambda other: (-tally[other], other))[: plan.partners]
        )
        if rank < 2 or tally[partner] >= plan.least_share * max(tally.values())
    }


# The score (section 3.1)


def proximity(distance_km, runaway_km, floor):
    room = 2 - min(distance_km / runaway_km, 2)
    return max(floor, math.log2(room) if room else -math.inf)


def idfs(histories):
    holders = Counter(bin_ for bins in histories.values() for bin_ in bins)
    return {bin_: math.log(len(histories) / count) for bin_, count in holders.items()}


def length_norm(bins, histories, b):
    return 1 - b + b * len(bins) / (sum(map(len, histories.values())) / len(histories))


def mutual_pairs(ours, theirs, level, furthest=False):
    """N, or N': take the nearest (furthest) pair of cells, strike both out, and repeat."""

    def rank(pair):
        remoteness = -1 if pair[0] == pair[1] else cell_distance_km(*pair, level)
        return -remoteness if furthest else remoteness, pair

    pairs, taken = sorted(product(ours, theirs), key=rank), []
    while pairs:
        e, i = pairs[0]
        taken.append((e, i))
        pairs = [pair for pair in pairs if pair[0] != e and pair[1] != i]
    return taken


def terms(u, v, left_idf, right_idf, level, runaway_km, floor, pairing="nearest and furthest"):
    """(P, min idf x share) of each pair of bins that algorithm 1 adds up for two histories."""

    def closeness(pair):
        return proximity(cell_distance_km(*pair, level), runaway_km, floor)

    found = []
    for w in {w for w, _ in u} & {w for w, _ in v}:
        ours, theirs = ([cell for window, cell in bins if window == w] for bins in (u, v))
        if pairing == "all":
            pairs = list(product(ours, theirs))
        else:
            pairs = mutual_pairs(ours, theirs, level)
        if pairing == "nearest and furthest":
            furthest = mutual_pairs(ours, theirs, level, furthest=True)
            pairs += [pair for pair in furthest if closeness(pair) < 0 and pair not in pairs]
        for e, i in pairs:
            share = min(u[w, e], v[w, i]) / WHOLE
            found.append((closeness((e, i)), min(left_idf[w, e], right_idf[w, i]) * share))
    return found


# Linkage (section 3.2)


def greedy_matching(edges):
    """From {(u, v): weight}: link the heaviest edge, drop its neighbours, and repeat."""
    remaining, matched = sorted(edges, key=lambda edge: (-edges[edge], edge)), []
    while remaining:
        u, v = remaining[0]
        matched.append((u, v))
        remaining = [edge for edge in remaining if edge[0] != u and edge[1] != v]
    return matched


def candidate_pairs(entities, settings, plan):
    every = {(u, v) for u, v in product(entities, entities) if u < RIGHT_KEY <= v}
    is_cheap = len(every) <= 4 * settings.bucket_limit
    if settings.candidates == "all" or (settings.candidates == "auto" and is_cheap):
        return every
    query_ms = round(settings.signature_step * 1000)
    length = round(settings.signature_horizon / settings.signature_step)
    band_rows = rows_per_band(length, settings.signature_similarity)
    bands_of = {
        entity: bands(signature(records, query_ms, settings.signature_level), band_rows)
        for entity, records in entities.items()
    }
    pairs = band_pairs(bands_of, settings.bucket_limit)
    if settings.candidates == "auto":
        keys_of = {entity: visit_keys(records, plan) for entity, records in entities.items()}
        weights = {entity: vote_weight(records, plan) for entity, records in entities.items()}
        nominated = nominations(keys_of, weights, settings.bucket_limit, plan)
        pairs |= {(min(pair), max(pair)) for pair in nominated}
    return pairs


def scores(records, settings, plan):
    """Algorithm 1 up to the graph: S(u, v) of every candidate pair."""
    entities = {entity: own for entity, own in by_entity(records).items() if len(own) > 5}
    left, right = sides = {}, {}
    for entity, own in entities.items():
        bins = history(own, round(settings.window * 1000), settings.level)
        sides[entity >= RIGHT_KEY][entity] = bins
    runaway_km, b = settings.max_speed * settings.window / 3600, settings.length_weight
    shape = (idfs(left), idfs(right), settings.level, runaway_km, settings.proximity_floor)
    return {
        (u, v): sum(p * idf for p, idf in terms(left[u], right[v], *shape))
        / (length_norm(left[u], left, b) * length_norm(right[v], right, b))
        for u, v in candidate_pairs(entities, settings, plan)
    }
