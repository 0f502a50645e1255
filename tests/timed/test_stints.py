import numpy as np
import pytest

from slim_stream.timed.stints import LONGEST_STINT_HOURS, Activity, stints_of


def plain_stints(counts, start, hours):
    inside = [hour for hour in counts if start <= hour < start + hours]
    if sum(counts[hour] for hour in inside) <= 128 or hours == 1:
        return [[min(inside), max(inside)]] if inside else []
    half = hours // 2
    return plain_stints(counts, start, half) + plain_stints(counts, start + half, half)


@pytest.mark.parametrize("seed", range(10))
def test_a_block_is_halved_until_it_holds_few_records(seed):
    rng = np.random.default_rng(seed)
    hours = np.unique(rng.integers(-LONGEST_STINT_HOURS, LONGEST_STINT_HOURS, 60))
    records = rng.choice([1, 2, 40, 500], len(hours), p=[0.5, 0.35, 0.1, 0.05])
    counts, found = (
        dict(zip(hours, records, strict=True)),
        stints_of(Activity(entity=7, hour=hours, records=records)),
    )
    blocks = (plain_stints(counts, at, LONGEST_STINT_HOURS) for at in (-LONGEST_STINT_HOURS, 0))
    assert found.rows[:, 1:].tolist() == [stint for block in blocks for stint in block]
