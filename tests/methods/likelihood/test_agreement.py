"""The agreement kernel against its definition."""

import numpy as np
import pytest

from slim_stream.geo.records import Records, split_sides
from slim_stream.methods.likelihood.learning import fit
from slim_stream.methods.likelihood.sample import observe
from slim_stream.methods.likelihood.sums import trace
from tests.support.lives import HOUR_S, START_S, rows, travel


def probes_of(left, right):
    """The distance of each probe to the other path, in metres by second, and the pair's sums."""
    tracks = rows(0, 0, *left), rows(1, 0, *right)
    records = Records.stack(tracks)
    model = fit([observe(records, tuple(map(len, split_sides(records))))])
    sums, _, probes = trace(model, *tracks, True)
    return dict(zip(probes.time_ms // 1000 - START_S, probes.distance_m, strict=True)), sums[0]


def plain_distance_m(time_s, place_km, other):
    """To the other track, drawn finely, from its first fix in reach to its last."""
    times_s = other[0]
    after = np.searchsorted(times_s, time_s)
    near = [*times_s[np.abs(times_s - time_s) <= 900], times_s[after - 1], times_s[after]]
    path_km = np.interp(np.arange(min(near), max(near) + 0.05, 0.1), *other)
    return 1000 * np.abs(path_km - place_km).min()


@pytest.mark.parametrize("seed", range(4))
def test_a_probe_measures_to_the_nearest_point_of_the_other_path(seed):
    rng = np.random.default_rng(seed)
    left, right = (travel(rng, 60, days=0.2, speed_kmh=20, area_km=8) for _ in range(2))
    left = left[0] // 14 * 14 + 1, left[1]
    right = right[0] // 14 * 14 + 8, right[1]
    left, right = ((t[first], p[first]) for t, p in (left, right) for first in [firsts(t)])
    found, _ = probes_of(left, right)
    assert len(found) > 40
    for own, other in ((left, right), (right, left)):
        for time_s, place_km in zip(*own, strict=True):
            if time_s in found:
                wanted = plain_distance_m(time_s, place_km, other)
                assert found[time_s] == pytest.approx(wanted, abs=4, rel=0.002)


def firsts(times_s):
    return np.unique(times_s, return_index=True)[1]


def test_a_track_covers_the_other_only_while_it_is_on_the_air():
    left_s = np.array([0, 1, 2, 7, 8]) * HOUR_S
    right_s = np.array([-1, 0.5, 1.5, 4, 5, 7.5, 9]) * HOUR_S
    _, sums = probes_of((left_s, 0j * left_s + 1), (right_s, 0j * right_s + 1))
    assert sums[-2:].tolist() == [3, 3]  # at hours 0, 1 and 8; and at 0.5, 1.5 and 7.5
