import math
from itertools import product

import numpy as np
import pytest
import s2sphere

from slim_stream.geo.cells import cell_distance_km, leaf_cells, level_mask, outline
from slim_stream.geo.places import EARTH_RADIUS_KM
from slim_stream.geo.records import Records
from slim_stream.tables.compiled import mix
from tests.support import plain

CUBE_CORNER_LAT = math.degrees(math.atan(1 / math.sqrt(2)))
# The poles, the antimeridian, and the centres, edges and corners of the cube's faces.
SEAMS = list(
    product(
        [-90, -89.999999, -45, -CUBE_CORNER_LAT, 0, CUBE_CORNER_LAT, 45, 89.999999, 90],
        [-180, -179.999999, -135, -90, -45, 0, 45, 90, 135, 179.999999, 180],
    )
)


def anywhere(rng, count):
    lat = np.degrees(np.arcsin(rng.uniform(-1, 1, count)))
    return list(zip(lat.tolist(), rng.uniform(-180, 180, count).tolist(), strict=True))


def distance_km(first, second):
    return cell_distance_km(plain.cell_number(first), plain.cell_number(second), first.level())


@pytest.mark.parametrize("level", [1, 12, 24, 30])
def test_cells_are_those_of_s2(level):
    points = SEAMS + anywhere(np.random.default_rng(level), 500)
    records = [plain.record(0, 0, lat, lon) for lat, lon in points]
    cells = leaf_cells(plain.table(Records, records)) & level_mask(level)
    assert cells.tolist() == [plain.cell_of(place, level) for _, _, place in records]
    assert set(cells >> 60) == set(range(6))


@pytest.mark.parametrize("level", [1, 4, 12, 16, 24])
def test_distance_is_the_least_between_the_borders(level):
    rng, points = np.random.default_rng(level), 40
    side_deg = 90 / 2**level
    for lat, lon in SEAMS[::4] + anywhere(rng, 25):
        north, east = rng.normal(0, rng.choice([3 * side_deg, 90], p=[0.8, 0.2]), 2)
        first = plain.s2_cell(lat, lon, level)
        second = plain.s2_cell(np.clip(lat + north, -90, 90), lon + east, level)
        sampled = plain.sampled_distance_km(first, second, points)
        # The nearest point of an edge is at most this far from a sample, at a right angle.
        step_km = math.radians(side_deg) * EARTH_RADIUS_KM / points
        found = distance_km(first, second)
        assert found <= sampled * (1 + 1e-7) + 1e-9
        assert sampled <= math.hypot(found, step_km) * (1 + 1e-7)
        assert found == distance_km(second, first)


@pytest.mark.parametrize("level", [1, 12, 24])
def test_a_cell_touches_itself_and_its_neighbours_across_every_seam(level):
    for lat, lon in SEAMS:
        cell = plain.s2_cell(lat, lon, level)
        touching = [cell, *cell.get_all_neighbors(level)]
        assert {distance_km(cell, other) for other in touching} == {0}


def test_distance_between_small_cells_is_that_between_cities():
    london, paris = plain.s2_cell(51.5074, -0.1278, 20), plain.s2_cell(48.8566, 2.3522, 20)
    assert distance_km(london, paris) == pytest.approx(343.6, abs=0.1)


def test_an_outline_has_the_corners_of_the_cell():
    for lat, lon in anywhere(np.random.default_rng(0), 20):
        cell = plain.s2_cell(lat, lon, 12)
        drawn = [s2sphere.LatLng.from_degrees(*c) for c in outline(plain.cell_number(cell), 12)]
        vectors = [[corner.to_point()[axis] for axis in range(3)] for corner in drawn]
        assert np.allclose(vectors, plain.border(cell, 1), rtol=0, atol=1e-7)


def test_the_hash_is_the_murmur_finaliser():
    values = [0, 1, -1, *np.random.default_rng(0).integers(-(2**63), 2**63, 100).tolist()]
    assert [mix(value) for value in values] == [plain.fmix64(value) for value in values]
