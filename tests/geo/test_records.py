import math

import numpy as np
import pytest

from slim_stream.geo.places import lat_lon, pack_places, radius_m, unpack_places
from slim_stream.geo.records import LEFT, RIGHT, entity_keys, side_of, split_sides
from slim_stream.limits import MAX_ACCURACY_M
from slim_stream.tables.table import Keys
from tests.support import plain


def test_places_keep_a_microdegree_everywhere():
    rng = np.random.default_rng(0)
    lat = np.append(rng.uniform(-90, 90, 300), [-90, 90, 0])
    lon = np.append(rng.uniform(-180, 180, 300), [-180, 180, 0])
    places = pack_places(lat, lon, rng.uniform(0, MAX_ACCURACY_M, len(lat)))
    unpacked = np.column_stack(unpack_places(places))
    assert np.abs(unpacked - np.column_stack([lat, lon])).max() <= 0.5001e-6
    assert [lat_lon(place) for place in places.tolist()] == plain.tuples(unpacked)


def test_a_radius_is_kept_to_a_third_of_an_octave():
    for accuracy_m in np.geomspace(1, MAX_ACCURACY_M, 100):
        *_, place = plain.record(0, 0, 48.1, 11.6, accuracy_m)
        assert abs(math.log2(radius_m(place) / accuracy_m)) <= 1 / 6 + 1e-9


@pytest.mark.parametrize("accuracy_m", [math.nan, 0, 0.99])
def test_no_accuracy_or_under_a_metre_is_a_point(accuracy_m):
    *_, place = plain.record(0, 0, 48.1, 11.6, accuracy_m)
    assert radius_m(place) == 0
    assert place == pack_places(np.array([48.1]), np.array([11.6]))[0]


def test_keys_tell_ids_and_sides_apart_and_sort_left_first():
    ids = ["7", "007", "", "é", *map(str, range(100, 200))]
    left, right = entity_keys(LEFT, ids), entity_keys(RIGHT, ids)
    assert len({*left.tolist(), *right.tolist()}) == 2 * len(ids)
    assert left.min() >= 0
    assert set(side_of(left)) == {LEFT} and set(side_of(right)) == {RIGHT}
    sides = split_sides(Keys(first=np.append(right, left)).sorted())
    assert [side.first.tolist() for side in sides] == [sorted(left), sorted(right)]
