"""Small seeded record sets, crowded enough for ties, shared bins, alibis and regions."""

import math

import numpy as np

from slim_stream.geo.records import entity_keys
from tests.support import plain


def town(seed, people=9, visits=40, hours=12, regions=False):
    """Sorted, distinct records of both sides, and each key's id. Side ids differ by a letter."""
    rng = np.random.default_rng(seed)
    reach = rng.choice([0.005, 0.05, 0.3], (25, 1))
    venues = np.array([37.77, -122.42]) + reach * rng.normal(size=(25, 2))
    records, ids = set(), {}
    for person in range(people):
        count = int(rng.integers(4, visits))
        times_s = rng.integers(-3600, (hours - 1) * 3600, count).tolist()  # across the epoch
        places = rng.choice(rng.choice(venues, 4), count)
        for side, letter in enumerate("LR"):
            (key,) = entity_keys(side, [f"{letter}{person}"]).tolist()
            for time_s, (lat, lon) in zip(times_s, places, strict=True):
                accuracy_m = rng.choice([math.nan, 30, 1500]) if regions else math.nan
                if rng.random() < 0.7:
                    ids[key] = f"{letter}{person}"
                    records.add(plain.record(key, time_s + side, lat, lon, accuracy_m))
    return sorted(records), ids
