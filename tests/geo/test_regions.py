import math
from collections import Counter

import numpy as np
import pytest
import s2sphere

from slim_stream.geo.places import EARTH_RADIUS_KM, radius_m
from slim_stream.geo.records import Records
from slim_stream.geo.regions import MAX_CELLS, WHOLE, spread
from tests.support import plain

CENTRES = [(37.77, -122.42), (-33.9, 151.2), (90, 0), (-89.99, 20), (5, 180), (35.264, 45)]


def shares_of(record, level):
    return {
        cell: weight
        for _, cell, weight in spread(plain.table(Records, [record]), level).rows.tolist()
    }


def covering(lat, lon, radius, level):
    axis = s2sphere.LatLng.from_degrees(lat, lon).to_point()
    cap = s2sphere.Cap.from_axis_angle(axis, s2sphere.Angle(radius / 1000 / EARTH_RADIUS_KM))
    cells = s2sphere.RegionCoverer.get_simple_covering(cap, axis, level)
    return {plain.cell_number(cell) for cell in cells}


def area_shares(lat, lon, radius, level):
    """Each cell's share of the disc, counted on a square grid."""
    point = s2sphere.LatLng.from_degrees(lat, lon).to_point()
    axis = np.array([point[0], point[1], point[2]])
    plane = np.linalg.svd(axis[None])[2][1:] * radius / 1000 / EARTH_RADIUS_KM
    steps = np.linspace(-1, 1, 30)
    inside = [axis + (a, b) @ plane for a in steps for b in steps if math.hypot(a, b) <= 1]
    cells = Counter(s2sphere.CellId.from_point(s2sphere.Point(*p)).parent(level) for p in inside)
    return {plain.cell_number(cell): count / len(inside) for cell, count in cells.items()}


@pytest.mark.parametrize(("lat", "lon"), CENTRES)
@pytest.mark.parametrize(("accuracy_m", "level"), [(20, 12), (1500, 12), (150, 16), (200_000, 5)])
def test_a_region_is_shared_among_its_covering_by_area(lat, lon, accuracy_m, level):
    record = plain.record(0, 0, lat, lon, accuracy_m)
    shares, disc = shares_of(record, level), (lat, lon, radius_m(record[2]), level)
    assert set(shares) <= covering(*disc)
    assert sum(shares.values()) == WHOLE or len(shares) == MAX_CELLS
    for cell, share in area_shares(*disc).items():
        assert shares.get(cell, 0) / WHOLE == pytest.approx(share, abs=0.05)


def test_a_vast_region_keeps_few_cells_and_loses_the_rest_of_its_weight():
    shares = shares_of(plain.record(0, 0, 37.77, -122.42, 50_000), 16)
    assert list(shares.values()) == [1] * MAX_CELLS


@pytest.mark.parametrize(("lat", "lon"), CENTRES)
def test_a_point_is_whole_in_its_own_cell(lat, lon):
    record = plain.record(0, 0, lat, lon)
    assert shares_of(record, 24) == {plain.cell_of(record[2], 24): WHOLE}


def test_positions_count_through_a_long_table():
    record = plain.record(0, 0, 37.77, -122.42, 1500)
    shares = spread(plain.table(Records, [record] * 10_003), 12).rows
    assert np.bincount(shares[:, 0], shares[:, 2]).tolist() == [WHOLE] * 10_003
